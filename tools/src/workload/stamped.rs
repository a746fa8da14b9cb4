//! Values that a reader can check without knowing who wrote them, or in which run.
//!
//! ```text
//! stamp (8), masked by a hash of the place | text that follows from the place, stamp and length
//! ```
//!
//! The mask keeps equal stamps from making values more compressible than they should be.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::stream;

const STAMP_BYTES: usize = 8;

/// The shortest value, which leaves some text to check the stamp by.
const SHORTEST: usize = 10;

/// What follows the stamp. Its characters have six random bits each.
#[derive(Clone, Copy)]
pub(crate) enum Text {
    Fresh,
    /// The value's second half repeats its first.
    Doubled,
}

/// Where a value belongs: no value is right for two places.
#[derive(Clone, Copy)]
pub(crate) struct Place(u64);

impl Place {
    pub(crate) fn new(instance: u64, key: &[u8], field: usize) -> Self {
        Self(xxh3_64_with_seed(key, instance << 32 | field as u64))
    }

    /// Fills `value`, which has ten bytes or more.
    pub(crate) fn fill(self, value: &mut [u8], stamp: u64, text: Text) {
        let len = value.len();
        let fresh = match text {
            Text::Fresh => len,
            Text::Doubled => len.div_ceil(2).max(SHORTEST),
        };
        let (first, second) = value.split_at_mut(fresh);
        stream(self.0, &[stamp, len as u64]).fill(first);
        first.iter_mut().for_each(|byte| *byte = b' ' + *byte % 64);
        first[..STAMP_BYTES].copy_from_slice(&(stamp ^ self.0).to_le_bytes());
        second.copy_from_slice(&first[..second.len()]);
    }

    /// The stamp of `value`, if it was made for this place and is whole.
    pub(crate) fn stamp_of(self, value: &[u8], text: Text) -> Option<u64> {
        let stamp = u64::from_le_bytes(*value.get(..SHORTEST)?.first_chunk()?) ^ self.0;
        let mut expected = vec![0; value.len()];
        self.fill(&mut expected, stamp, text);
        (value == expected).then_some(stamp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_right_only_when_whole_and_in_its_place() {
        for (text, len) in [(Text::Fresh, 100), (Text::Doubled, 43), (Text::Doubled, 10)] {
            let (place, mut value) = (Place::new(0, b"key", 0), vec![0; len]);
            place.fill(&mut value, 7, text);
            assert_eq!(place.stamp_of(&value, text), Some(7));
            assert_eq!(place.stamp_of(&value[..len - 1], text), None);
            for other in [(1, b"key", 0), (0, b"kez", 0), (0, b"key", 1)] {
                assert_eq!(Place::new(other.0, other.1, other.2).stamp_of(&value, text), None);
            }
            for at in 0..len {
                let mut damaged = value.clone();
                damaged[at] ^= 1;
                assert_eq!(place.stamp_of(&damaged, text), None, "byte {at} of {len}");
            }
        }
    }
}
