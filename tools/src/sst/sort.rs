//! Sorts more pairs than memory holds.
//!
//! Each memoryful is sorted and appended to one spill file as a run, and the runs are merged in one
//! pass. The file has no name, so it goes however the process ends. A pair in it is the lengths of
//! its key and value, as two little-endian `u32`, and then their bytes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The least and the most that a run reads ahead during the merge.
const READ_AHEAD: (usize, usize) = (4 << 10, 1 << 20);

pub(super) struct Sorter {
    memory: usize,
    dir: PathBuf,
    bytes: Vec<u8>,
    pairs: Vec<Pair>,
    spill: Option<File>,
    runs: Vec<Range<u64>>,
}

/// A key and then its value, in [`Sorter::bytes`].
struct Pair {
    start: usize,
    key_len: u32,
    value_len: u32,
}

impl Pair {
    fn split<'a>(&self, bytes: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let (key, rest) = bytes[self.start..].split_at(self.key_len as usize);
        (key, &rest[..self.value_len as usize])
    }
}

impl Sorter {
    /// Holds about `memory` bytes, and spills the rest into `dir`.
    pub(super) fn new(memory: usize, dir: &Path) -> Self {
        Self {
            memory,
            dir: dir.to_owned(),
            bytes: Vec::new(),
            pairs: Vec::new(),
            spill: None,
            runs: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let held = self.bytes.len() + size_of_val(&self.pairs[..]);
        if held > 0 && held + key.len() + value.len() + size_of::<Pair>() > self.memory {
            self.spill().with_context(|| self.failure())?;
        }
        self.pairs.push(Pair {
            start: self.bytes.len(),
            key_len: key.len().try_into()?,
            value_len: value.len().try_into()?,
        });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        Ok(())
    }

    /// Hands over every pair by ascending key. Of equal keys, the last one pushed comes first.
    pub(super) fn finish(
        mut self,
        mut consume: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.spill.is_some() {
            self.spill().with_context(|| self.failure())?;
            (self.bytes, self.pairs) = Default::default();
        }
        self.sort();
        match &self.spill {
            Some(file) => self.merge(file, consume),
            None => self
                .pairs
                .iter()
                .map(|pair| pair.split(&self.bytes))
                .try_for_each(|(key, value)| consume(key, value)),
        }
    }

    fn sort(&mut self) {
        // A pair with no bytes starts where the next one does; the length tells which came later.
        self.pairs.sort_unstable_by_key(|pair| {
            (pair.split(&self.bytes).0, Reverse((pair.start, pair.value_len)))
        });
    }

    fn spill(&mut self) -> io::Result<()> {
        self.sort();
        let file = match &mut self.spill {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.dir)?),
        };
        let mut out = BufWriter::with_capacity(READ_AHEAD.1, file);
        let start = out.stream_position()?;
        for pair in self.pairs.drain(..) {
            let (key, value) = pair.split(&self.bytes);
            for part in [&pair.key_len.to_le_bytes()[..], &pair.value_len.to_le_bytes(), key, value]
            {
                out.write_all(part)?;
            }
        }
        out.flush()?;
        self.runs.push(start..out.stream_position()?);
        self.bytes.clear();
        Ok(())
    }

    fn merge(
        &self,
        file: &File,
        mut consume: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let read_ahead = (self.memory / self.runs.len()).clamp(READ_AHEAD.0, READ_AHEAD.1);
        let open = |range: &Range<u64>| {
            BufReader::with_capacity(read_ahead, Run { file, rest: range.clone() })
        };
        let mut runs: Vec<_> = self.runs.iter().rev().map(open).collect();

        // Only keys wait in the heap, so that large values cost their size once, not once a run.
        let mut heads = BinaryHeap::new();
        for (run, source) in runs.iter_mut().enumerate() {
            let mut head = Head { key: Vec::new(), run, value_len: 0 };
            head.read(source).with_context(|| self.failure())?;
            heads.push(Reverse(head));
        }
        let mut value = Vec::new();
        while let Some(mut least) = heads.peek_mut() {
            let Reverse(head) = &mut *least;
            let source = &mut runs[head.run];
            value.resize(head.value_len, 0);
            source.read_exact(&mut value).with_context(|| self.failure())?;
            consume(&head.key, &value)?;
            if !head.read(source).with_context(|| self.failure())? {
                PeekMut::pop(least);
            }
        }
        Ok(())
    }

    fn failure(&self) -> String {
        format!("{}: cannot use a temporary file for sorting", self.dir.display())
    }
}

/// The next key of a run. Runs count from the newest, so that its pair comes first in a tie.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Vec<u8>,
    run: usize,
    value_len: usize,
}

impl Head {
    /// Reads up to the value; false at the end of the run.
    fn read(&mut self, source: &mut impl BufRead) -> io::Result<bool> {
        if source.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut lengths = [[0; 4]; 2];
        source.read_exact(lengths.as_flattened_mut())?;
        let [key_len, value_len] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        self.value_len = value_len;
        self.key.resize(key_len, 0);
        source.read_exact(&mut self.key).map(|()| true)
    }
}

struct Run<'a> {
    file: &'a File,
    rest: Range<u64>,
}

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.rest.end - self.rest.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..len], self.rest.start)?;
        self.rest.start += read as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_amount_of_memory_gives_ascending_keys_with_the_latest_first() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut bytes = |max| (0..random.usize(..max)).map(|_| random.u8(..4)).collect::<Vec<_>>();
        let pairs: Vec<_> = (0..3000).map(|_| (bytes(4), bytes(5))).collect();
        let mut expected: Vec<_> = pairs.iter().rev().cloned().collect();
        expected.sort_by(|a, b| a.0.cmp(&b.0));

        let dir = tempfile::tempdir().unwrap();
        for memory in [0, 5000, 1 << 20] {
            let mut sorter = Sorter::new(memory, dir.path());
            pairs.iter().for_each(|(key, value)| sorter.push(key, value).unwrap());
            assert!(sorter.bytes.len() <= memory.max(9));
            let mut sorted = Vec::new();
            let collect = |key: &[u8], value: &[u8]| {
                sorted.push((key.to_vec(), value.to_vec()));
                Ok(())
            };
            sorter.finish(collect).unwrap();
            assert!(sorted == expected, "with {memory} bytes");
        }
    }
}
