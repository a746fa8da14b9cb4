//! The bytes of a record in a segment, and of a change in the log.
//!
//! ```text
//! record: | head sum: u32 | value sum: u32 | value length: u32 | key length: u16 | key | value |
//! change: | 1 for a put, 0 for a deletion: u8 | key length: u16 | key | value |
//! ```
//!
//! The head sum covers all up to the value, and is seeded with the record's place, so that what an
//! earlier use of a segment left cannot pass for a record. The value has a sum of its own, so that a
//! damaged one harms no other key, and stays known as damaged when it is moved.
//!
//! Records lie end to end. Each write is padded with zeros to a whole number of pages.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::device::PAGE;
use crate::{Error, ErrorKind, Result, checksum};

pub(super) const HEADER_BYTES: usize = 14;
const HEAD_SUM_BYTES: usize = 4;

const MAX_KEY_BYTES: usize = u16::MAX as usize;
const MAX_VALUE_BYTES: usize = 4 << 20;

#[inline]
pub(super) fn size(key: &[u8], value: &[u8]) -> u64 {
    (HEADER_BYTES + key.len() + value.len()) as u64
}

pub(super) fn check_sizes(key: &[u8], value: &[u8]) -> Result<()> {
    let problem = match (key.len(), value.len()) {
        (key, _) if key > MAX_KEY_BYTES => {
            format!("a key of {key} bytes is too long: keep it under 64 KiB")
        }
        (_, value) if value > MAX_VALUE_BYTES => {
            format!("a value of {value} bytes is too large: 4 MiB is the most")
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(problem))
}

/// A stored record whose head is sound.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub bytes: &'a [u8],
    value_start: usize,
    value_sum: u32,
}

impl<'a> Record<'a> {
    /// Adds a record to `out`. It is not sound until [`seal`] has been told its place.
    pub(super) fn encode(out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
        out.put_u32_le(0);
        out.put_u32_le(xxh3_64(value) as u32);
        out.put_u32_le(value.len() as u32);
        out.put_u16_le(key.len() as u16);
        out.put_slice(key);
        out.put_slice(value);
    }

    /// The record that `bytes` start with, if all of it is there.
    #[inline]
    pub(super) fn decode(bytes: &'a [u8], place: Place) -> Option<Self> {
        let (sum, record) = Self::unchecked(bytes)?;
        checksum::passes(sum, record.head_sum(place)).then_some(record)
    }

    #[inline]
    fn unchecked(bytes: &'a [u8]) -> Option<(u32, Self)> {
        let mut header = bytes.get(..HEADER_BYTES)?;
        let (head_sum, value_sum) = (header.get_u32_le(), header.get_u32_le());
        let value_len = header.get_u32_le() as usize;
        let value_start = HEADER_BYTES + usize::from(header.get_u16_le());
        let bytes = bytes.get(..value_start + value_len)?;
        Some((head_sum, Self { bytes, value_start, value_sum }))
    }

    #[inline]
    pub(super) fn key(&self) -> &'a [u8] {
        &self.bytes[HEADER_BYTES..self.value_start]
    }

    /// `None` if it fails its checksum.
    #[inline]
    pub(super) fn value(&self) -> Option<&'a [u8]> {
        Some(&self.bytes[self.value_start..])
            .filter(|value| checksum::passes(self.value_sum, xxh3_64(value) as u32))
    }

    #[inline]
    fn head_sum(&self, place: Place) -> u32 {
        let seed = place.salt.wrapping_add(place.offset.into());
        // Never zero, which would let padding pass for an empty record.
        (xxh3_64_with_seed(&self.bytes[HEAD_SUM_BYTES..self.value_start], seed) as u32).max(1)
    }
}

/// Binds the encoded record in `bytes` to `place`.
pub(super) fn seal(bytes: &mut [u8], place: Place) {
    if let Some(sum) = Record::unchecked(bytes).map(|(_, record)| record.head_sum(place)) {
        bytes[..HEAD_SUM_BYTES].copy_from_slice(&sum.to_le_bytes());
    }
}

/// An offset in one use of one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub salt: u64,
    pub offset: u32,
}

/// The records in a stretch of a segment. It ends at the first thing that is no whole, sound record.
#[derive(Clone)]
pub(super) struct Chain<'a> {
    pub rest: &'a [u8],
    /// Where `rest` lies.
    pub place: Place,
}

impl<'a> Chain<'a> {
    /// The next sound record, whatever lies before it.
    pub(super) fn next_sound(&mut self) -> Option<(Place, Record<'a>)> {
        self.next().or_else(|| {
            self.skip_damage();
            self.next()
        })
    }

    pub(super) fn count_sound(mut self) -> usize {
        std::iter::from_fn(|| self.next_sound()).count()
    }

    /// Skips to the next sound record, or to the end. Returns false if that passed only zeros.
    pub(super) fn skip_damage(&mut self) -> bool {
        let mut passed = 0;
        while !self.rest.is_empty() && Record::decode(self.rest, self.place).is_none() {
            passed |= self.rest[0];
            self.skip_bytes(1);
        }
        passed != 0
    }

    fn skip_bytes(&mut self, count: usize) {
        self.rest = &self.rest[count..];
        self.place.offset += count as u32;
    }
}

impl<'a> Iterator for Chain<'a> {
    type Item = (Place, Record<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let record = Record::decode(self.rest, self.place).or_else(|| {
            let gap = (self.place.offset as usize).wrapping_neg() % PAGE;
            self.rest.get(..gap).filter(|padding| padding.iter().all(|&byte| byte == 0))?;
            self.skip_bytes(gap);
            Record::decode(self.rest, self.place)
        })?;
        let place = self.place;
        self.skip_bytes(record.bytes.len());
        Some((place, record))
    }
}

/// A put, or without a value a deletion.
#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    /// What goes before the key and the value.
    pub(super) fn header(&self) -> [u8; 3] {
        let [low, high] = (self.key.len() as u16).to_le_bytes();
        [self.value.is_some().into(), low, high]
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<Self> {
        let change = bytes.split_first_chunk().and_then(|(&[kind, low, high], rest)| {
            match (kind, rest.split_at_checked(u16::from_le_bytes([low, high]).into())?) {
                (0, (key, [])) => Some(Self { key, value: None }),
                (1, (key, value)) if value.len() <= MAX_VALUE_BYTES => {
                    Some(Self { key, value: Some(value) })
                }
                _ => None,
            }
        });
        change.ok_or_else(|| Error::new(ErrorKind::Corrupt, "holds a malformed change"))
    }
}
