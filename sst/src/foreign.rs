//! Files of other engines and formats, which are sound and must not be called damaged.
//!
//! | Known by | Files |
//! |---|---|
//! | Magic number | Pebble, LevelDB, RocksDB's plain and cuckoo tables, ToplingDB, TerarkDB, blob files |
//! | The shape of the last bytes | Badger, SlateDB, and any other format under RocksDB's or LevelDB's footer |
//! | Properties | YugabyteDB, whose footer is RocksDB's |

use crate::coding::{Handle, take_varint, u32_at};
use crate::properties::Properties;
use crate::{Error, Result};

/// What YugabyteDB's tables are called in errors.
pub const YUGABYTE: &str = "YugabyteDB's table format";

/// Refuses a table that has RocksDB's footer, and blocks that are laid out in another way.
pub fn check_properties(properties: &Properties) -> Result<()> {
    // Its index may have any number of levels, and leads into a second file.
    let signs = ["rocksdb.data.index.size", "rocksdb.block.based.table.index.num.levels"];
    match signs.iter().any(|name| properties.get(name).is_some()) {
        true => Err(Error::unsupported(YUGABYTE)),
        false => Ok(()),
    }
}

/// Names the format of a file of `size` bytes that ends in `tail`.
pub(crate) fn identify(tail: &[u8], size: u64) -> Option<String> {
    let (rest, magic) = tail.split_last_chunk()?;
    let word_from_end = |back| u32_at(tail, tail.len().checked_sub(back)?).ok();
    let name = match magic {
        // Pebble's footers differ in length, but all end with the version and the magic number.
        b"\xf0\x9f\xaa\xb3\xf0\x9f\xaa\xb3" => {
            return Some(format!("Pebble's table format (version {})", word_from_end(12)?));
        }
        [0xf0, 0x9f, 0xaa, 0xb3, 0xf0, 0x9f, 0xa6, _] => "Pebble's blob file format",
        b"SnglFast" | b"TarkFast" | b"AutoSort" | b"VecASort" | b"CSPPMemT" => {
            "a table format of ToplingDB"
        }
        _ => match u64::from_le_bytes(*magic) {
            0xdb47_7524_8b80_fb57 => "format version 0 (LevelDB)",
            0x8242_2296_63bf_9564 | 0x4f34_18eb_7a8f_13b8 => "RocksDB's plain table format",
            0x9267_89d0_c5f1_7873 => "RocksDB's cuckoo table format",
            0x1122_3344_5566_7788 => "the zip table format of ToplingDB or TerarkDB",
            _ if tail[..tail.len() - 4].ends_with(&0x2be0_a614_8e39_edc6_u64.to_le_bytes()) => {
                "Titan's blob file format"
            }
            _ if word_from_end(32) == Some(0x0024_8f37) => "RocksDB's blob file format",
            _ if is_badger(tail, size) == Some(true) => "Badger's table format",
            _ if is_slatedb(tail, size) == Some(true) => "SlateDB's table format",
            0 => return None,
            other if is_footer(rest, size) => {
                return Some(format!("an unknown table format (magic number {other:#018x})"));
            }
            _ => return None,
        },
    };
    Some(name.into())
}

/// `index size: u32 | checksum | checksum's size: u32`, big-endian. The checksum is a protocol
/// buffer of an algorithm, left out if it is CRC32C, and a sum.
fn is_badger(tail: &[u8], size: u64) -> Option<bool> {
    let (rest, len) = tail.split_last_chunk()?;
    let start = rest.len().checked_sub(u32::from_be_bytes(*len) as usize)?;
    let (rest, checksum) = rest.split_at(start);
    let mut sum = checksum.strip_prefix(&[0x08, 1]).unwrap_or(checksum).strip_prefix(&[0x10])?;
    take_varint(&mut sum).ok()?;
    let index_size = u32::from_be_bytes(*rest.last_chunk()?);
    Some(sum.is_empty() && (1..size).contains(&index_size.into()))
}

/// `description | its offset: u64 | version: u16`, big-endian. The description is a flatbuffer
/// with a checksum, and holds at most two keys of 64 KiB.
fn is_slatedb(tail: &[u8], size: u64) -> Option<bool> {
    let (rest, version) = tail.split_last_chunk()?;
    let (rest, offset) = rest.split_last_chunk()?;
    let offset = u64::from_be_bytes(*offset);
    // Runs of zeros are common in a table of ours that is cut short, and rare as a checksum.
    let is_checksum = rest.last_chunk::<4>()?.iter().filter(|&&byte| byte == 0).count() < 2;
    Some(
        matches!(version, [0, 1..=2])
            && is_checksum
            && offset > 0
            && (32..192 << 10).contains(&size.checked_sub(offset)?),
    )
}

/// Whether the bytes before a magic number are a footer of RocksDB's or of LevelDB's: two handles
/// and then zeros, where one of the two blocks ends at the footer, with or without a trailer.
fn is_footer(before_magic: &[u8], size: u64) -> bool {
    let has_handles = |mut handles: &[u8], footer_len: u64| {
        let blocks = [Handle::take(&mut handles), Handle::take(&mut handles)];
        let is_last = |block: &Handle| {
            let ends = [block.end(), block.offset.saturating_add(block.size)];
            block.size > 0 && ends.contains(&size.saturating_sub(footer_len))
        };
        handles.iter().all(|&byte| byte == 0) && blocks.iter().flatten().any(is_last)
    };
    before_magic.get(1..41).is_some_and(|handles| has_handles(handles, 53))
        || before_magic.last_chunk::<40>().is_some_and(|handles| has_handles(handles, 48))
}
