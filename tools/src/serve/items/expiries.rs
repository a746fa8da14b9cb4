//! The keys that expire next, so that a record store gets their room back without reading every record.

use std::collections::BTreeMap;

const MAX_BYTES: usize = 8 << 20;
/// Charged to each second for its node and its allocation.
const SECOND_OVERHEAD: usize = 64;

/// A key may have been given another expiry since it was listed.
#[derive(Default)]
pub(super) struct Expiries {
    /// For each date its keys, each after its length as a byte.
    seconds: BTreeMap<u32, Vec<u8>>,
    bytes: usize,
    /// No item that is not listed expires before this date. At first none is listed.
    pub first_unlisted: u32,
}

impl Expiries {
    /// If there is no room, the latest keys make way.
    pub(super) fn note(&mut self, key: &[u8], date: u32) {
        let keys = self.seconds.entry(date).or_default();
        self.bytes += 1 + key.len() + if keys.is_empty() { SECOND_OVERHEAD } else { 0 };
        keys.push(key.len() as u8);
        keys.extend_from_slice(key);
        while self.bytes > MAX_BYTES
            && let Some((date, keys)) = self.seconds.pop_last()
        {
            self.bytes -= keys.len() + SECOND_OVERHEAD;
            self.first_unlisted = self.first_unlisted.min(date);
        }
    }

    pub(super) fn has_due(&self, now: u32) -> bool {
        self.seconds.first_key_value().is_some_and(|(&date, _)| date <= now)
    }

    /// The keys of the first date, if it has come, for [`keys`].
    pub(super) fn take_due(&mut self, now: u32) -> Option<Vec<u8>> {
        let keys = self.seconds.first_entry().filter(|first| *first.key() <= now)?.remove();
        self.bytes -= keys.len() + SECOND_OVERHEAD;
        Some(keys)
    }
}

pub(super) fn keys(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = *list.split_off_first()?;
        list.split_off(..usize::from(length))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_its_limit_it_keeps_the_earliest_keys_and_knows_where_they_end() {
        let mut expiries = Expiries { first_unlisted: u32::MAX, ..Expiries::default() };
        (1..=100_000).rev().for_each(|date| expiries.note(&[date as u8; 191], date));
        assert_eq!(expiries.first_unlisted as usize, MAX_BYTES / 256 + 1);
        assert!(expiries.take_due(0).is_none());
        assert!(keys(&expiries.take_due(5).unwrap()).eq([&[1; 191]]));
    }
}
