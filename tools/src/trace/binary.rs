//! Binary traces: their records, and the formats whose records are all alike.

use std::fmt;
use std::io::{Cursor, Read};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::source::Reader;
use super::steps::{Request, Steps, Visit};

const BUFFER_BYTES: usize = 64 << 10;

/// Lends out a stream piece by piece, and counts records for messages.
pub(super) struct Records<'a> {
    reader: Reader,
    name: &'a str,
    buffer: Vec<u8>,
    position: usize,
    number: u64,
}

impl<'a> Records<'a> {
    pub(super) fn new(reader: Reader, name: &'a str) -> Self {
        Self { reader, name, buffer: Vec::new(), position: 0, number: 0 }
    }

    /// The start of the next record, or `None` at the end.
    #[inline]
    pub(super) fn next<const N: usize>(&mut self) -> Result<Option<[u8; N]>> {
        self.number += 1;
        if self.position == self.buffer.len() && !self.fill(1)? {
            return Ok(None);
        }
        Ok(self.more(N)?.first_chunk().copied())
    }

    /// Further bytes of the current record.
    #[inline]
    pub(super) fn more(&mut self, bytes: usize) -> Result<&[u8]> {
        if self.buffer.len() - self.position < bytes && !self.fill(bytes)? {
            return Err(self.error("is cut short: the file is incomplete, or in another format"));
        }
        self.position += bytes;
        Ok(&self.buffer[self.position - bytes..self.position])
    }

    /// The records in what is left, which is compressed with zstd.
    pub(super) fn decompressed(mut self) -> Result<Self> {
        let rest = Cursor::new(self.buffer.split_off(self.position)).chain(self.reader);
        Ok(Self::new(Box::new(zstd::Decoder::new(rest)?), self.name))
    }

    /// Reads as `NAME: record N PROBLEM`.
    pub(super) fn error(&self, problem: impl fmt::Display) -> anyhow::Error {
        anyhow!("{}: record {} {problem}", self.name, self.number)
    }

    pub(super) fn name(&self) -> &str {
        self.name
    }

    /// Says whether that many bytes are at hand afterwards.
    #[cold]
    fn fill(&mut self, bytes: usize) -> Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.position));
        let wanted = bytes.max(BUFFER_BYTES) as u64;
        let read = self.reader.by_ref().take(wanted).read_to_end(&mut self.buffer);
        read.with_context(|| format!("{}: is damaged or incomplete", self.name))?;
        Ok(self.buffer.len() >= bytes)
    }
}

/// The `N` bytes of a record that start `at`.
#[inline]
pub(super) fn field<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|byte| record[at + byte])
}

pub(super) fn read_ids<const N: usize, Id: Into<u128>>(
    mut records: Records,
    decode: impl Fn([u8; N]) -> Id,
    steps: &mut Steps<impl Visit>,
) -> Result<()> {
    while let Some(id) = records.next()? {
        steps.block(decode(id).into(), None, Request::default())?;
    }
    Ok(())
}

/// A record of libCacheSim's `oracleGeneral`.
pub(super) struct OracleRecord {
    pub(super) seconds: u32,
    id: u64,
    pub(super) bytes: u32,
    pub(super) next_access: i64,
}

impl OracleRecord {
    #[inline]
    pub(super) fn decode(record: &[u8; 24]) -> Self {
        Self {
            seconds: u32::from_le_bytes(field(record, 0)),
            id: u64::from_le_bytes(field(record, 4)),
            bytes: u32::from_le_bytes(field(record, 12)),
            next_access: i64::from_le_bytes(field(record, 16)),
        }
    }
}

pub(super) fn read_oracle_general(
    mut records: Records,
    steps: &mut Steps<impl Visit>,
) -> Result<()> {
    while let Some(record) = records.next()? {
        let OracleRecord { seconds, id, bytes, .. } = OracleRecord::decode(&record);
        let time = Some(Duration::from_secs(seconds.into()));
        steps.block(id.into(), Some(bytes.into()), Request { time, ..Request::default() })?;
    }
    Ok(())
}
