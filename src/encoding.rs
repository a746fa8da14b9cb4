//! The encoding of superblock and manifest records: the one place that knows `bincode`.
//!
//! Fields follow each other in order. Integers are little-endian at their full width, and a list is
//! a `u64` count and its items.

use bincode::config::{self, Config};
pub(crate) use bincode::{Decode, Encode};

/// Keeps a damaged count from reserving all of memory.
pub(crate) const MAX_RECORD_BYTES: usize = 64 << 20;

const fn layout() -> impl Config {
    config::standard().with_fixed_int_encoding().with_limit::<MAX_RECORD_BYTES>()
}

pub(crate) fn encode(record: &impl Encode) -> Vec<u8> {
    // Writing to a vector cannot fail, and an empty record would fail to decode.
    bincode::encode_to_vec(record, layout()).unwrap_or_default()
}

/// `None` unless `bytes` are exactly one record.
pub(crate) fn decode<T: Decode<()>>(bytes: &[u8]) -> Option<T> {
    let (record, length) = bincode::decode_from_slice(bytes, layout()).ok()?;
    (length == bytes.len()).then_some(record)
}

#[cfg(test)]
mod tests {
    use super::*;

    type Record = (u32, Vec<u16>, bool);
    const GOLDEN: [u8; 17] = [4, 3, 2, 1, 2, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 1, 1];

    #[test]
    fn records_keep_their_bytes() {
        let record: Record = (0x0102_0304, vec![7, 256], true);
        assert_eq!(encode(&record), GOLDEN);
        assert_eq!(decode(&GOLDEN), Some(record));
    }

    #[test]
    fn short_long_and_boastful_records_are_refused() {
        assert_eq!(decode::<Record>(&GOLDEN[..16]), None);
        assert_eq!(decode::<Record>(&[&GOLDEN[..], &[0]].concat()), None);
        assert_eq!(decode::<Vec<u64>>(&[0xff; 16]), None);
    }
}
