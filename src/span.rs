//! The keys that a scan covers.

use std::ops::{Bound, RangeBounds};

use nvtier_sst::key::{Order, shared_len};

/// From `low` up to but not including `high`. Every kind of bound can be put that way, since the
/// key after any key is that key and a zero.
#[derive(Clone, Debug, Default)]
pub(crate) struct Span {
    pub low: Vec<u8>,
    pub high: Option<Vec<u8>>,
}

impl Span {
    pub(crate) fn of<K: AsRef<[u8]>>(bounds: impl RangeBounds<K>) -> Self {
        let after = |key: &K| [key.as_ref(), &[0]].concat();
        let low = match bounds.start_bound() {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => Vec::new(),
        };
        let high = match bounds.end_bound() {
            Bound::Included(key) => Some(after(key)),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        Self { low, high }
    }

    pub(crate) fn prefixed(prefix: &[u8]) -> Self {
        let high = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut high = prefix[..=last].to_vec();
            high[last] += 1;
            high
        });
        Self { low: prefix.to_vec(), high }
    }

    #[inline]
    pub(crate) fn starts_by(&self, key: &[u8]) -> bool {
        Order::Bytewise.compare(&self.low, key).is_le()
    }

    #[inline]
    pub(crate) fn ends_after(&self, key: &[u8]) -> bool {
        self.high.as_ref().is_none_or(|high| Order::Bytewise.compare(key, high).is_lt())
    }

    /// Bytes that all of its keys start with.
    pub(crate) fn prefix(&self) -> &[u8] {
        let Some(high) = &self.high else { return &[] };
        let shared = shared_len(&self.low, high);
        match (&self.low[shared..], &high[shared..]) {
            ([low, rest @ ..], [high]) if low.checked_add(1) == Some(*high) => {
                &self.low[..shared + 1 + rest.iter().take_while(|&&byte| byte == u8::MAX).count()]
            }
            _ => &self.low[..shared],
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        vec(prop::sample::select(&[0, 1, 254, 255][..]), 0..4)
    }

    proptest! {
        #[test]
        fn every_key_of_a_span_has_its_prefix(low in key(), high in key(), keys in vec(key(), 50)) {
            let span = Span::of(low..high);
            for key in keys.iter().filter(|key| span.starts_by(key) && span.ends_after(key)) {
                prop_assert!(key.starts_with(span.prefix()));
            }
        }

        #[test]
        fn the_span_of_a_prefix_gives_it_back(prefix in key()) {
            let span = Span::prefixed(&prefix);
            prop_assert!(span.high.is_none() || span.prefix() == prefix);
        }
    }
}
