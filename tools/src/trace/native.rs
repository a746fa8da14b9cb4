//! The `nvtier` format. Numbers are little-endian.
//!
//! ```text
//! file:    "nvtierTR" | version u32 | a zstd frame of records, with its checksum
//! record:  flags u8 | microseconds since the last record u32 | key u128
//!          | bytes in DRAM u32 | bytes on NVM u32
//! flags:   bits 0-1 read, insert, remove or inherit | bit 2 mutable | bit 3 in the warm-up
//! ```
//!
//! Records have one size, which is quick to write. A block's key and sizes recur together, so zstd
//! spends one match on them.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use nvtier::{Access, AccessKind, Key};

use super::binary::{Records, field};
use super::steps::{Step, Steps, Visit};

pub(super) const MAGIC: &[u8; 8] = b"nvtierTR";
const VERSION: u32 = 1;
pub(super) const RECORD_BYTES: usize = 29;

const KINDS: [AccessKind; 4] =
    [AccessKind::Read, AccessKind::Insert, AccessKind::Remove, AccessKind::Inherit];
const KIND: u8 = 0b11;
const MUTABLE: u8 = 1 << 2;
const WARM_UP: u8 = 1 << 3;

/// Starts a file. Records go to the encoder, which must be finished.
pub(super) fn start<W: Write>(mut out: W) -> io::Result<zstd::Encoder<'static, W>> {
    out.write_all(&[MAGIC.as_slice(), &VERSION.to_le_bytes()].concat())?;
    let mut encoder = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
    encoder.include_checksum(true)?;
    Ok(encoder)
}

pub(super) fn encode(access: &Access, micros: u32, measured: bool, out: &mut Vec<u8>) {
    let kind = KINDS.iter().position(|&kind| kind == access.kind).expect("every kind has a code");
    let mutable = if access.key.is_mutable() { MUTABLE } else { 0 };
    out.push(kind as u8 | mutable | if measured { 0 } else { WARM_UP });
    out.extend(micros.to_le_bytes());
    out.extend(access.key.id().to_le_bytes());
    out.extend(access.block_bytes.to_le_bytes());
    out.extend(access.stored_bytes.to_le_bytes());
}

pub(super) fn read(mut file: Records, steps: &mut Steps<impl Visit>) -> Result<()> {
    let header = file.next::<12>()?.unwrap_or_default();
    let (name, version) = (file.name(), u32::from_le_bytes(field(&header, MAGIC.len())));
    ensure!(version == VERSION, "{name}: is a trace of version {version}; use a newer nvtier");

    let (mut records, mut time) = (file.decompressed()?, Duration::ZERO);
    while let Some(record) = records.next::<RECORD_BYTES>()? {
        let (flags, id) = (record[0], u128::from_le_bytes(field(&record, 5)));
        if flags & !(KIND | MUTABLE | WARM_UP) != 0 {
            return Err(records.error("has unknown flags: the file is damaged"));
        }
        let number = |at| u32::from_le_bytes(field(&record, at));
        time = time.saturating_add(Duration::from_micros(number(1).into()));
        let key = if flags & MUTABLE == 0 { Key::immutable(id) } else { Key::mutable(id) };
        let kind = KINDS[usize::from(flags & KIND)];
        let access = Access::new(kind, key, number(21) as usize, number(25) as usize);
        steps.take(Step { access, time: Some(time), measured: flags & WARM_UP == 0 })?;
    }
    Ok(())
}
