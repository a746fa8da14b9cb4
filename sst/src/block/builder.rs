//! Writing a block.

use crate::coding::put_varint;
use crate::key::shared_len;

/// Builds blocks, one after another, in the same buffers.
///
/// The caller adds keys in order and keeps a block under 4 GiB.
#[derive(Clone, Debug)]
pub struct BlockBuilder {
    bytes: Vec<u8>,
    restarts: Vec<u32>,
    restart_interval: usize,
    entries: usize,
    last_key: Vec<u8>,
}

impl BlockBuilder {
    /// A builder that stores every `restart_interval`th key whole.
    pub fn new(restart_interval: usize) -> Self {
        let restart_interval = restart_interval.max(1);
        Self {
            bytes: Vec::new(),
            restarts: vec![0],
            restart_interval,
            entries: 0,
            last_key: Vec::new(),
        }
    }

    /// Appends an entry.
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.add_key(key, true, Some(value.len()));
        self.bytes.extend_from_slice(value);
    }

    /// Appends an entry up to its value. Returns whether the key shares a prefix, and the buffer
    /// for the value.
    pub(crate) fn add_key(
        &mut self,
        key: &[u8],
        may_share: bool,
        value_len: Option<usize>,
    ) -> (bool, &mut Vec<u8>) {
        let restart = self.entries.is_multiple_of(self.restart_interval);
        if restart && self.entries > 0 {
            self.restarts.push(self.bytes.len() as u32);
        }
        let shared = if may_share && !restart { shared_len(&self.last_key, key) } else { 0 };
        put_varint(&mut self.bytes, shared as u64);
        put_varint(&mut self.bytes, (key.len() - shared) as u64);
        if let Some(len) = value_len {
            put_varint(&mut self.bytes, len as u64);
        }
        self.bytes.extend_from_slice(&key[shared..]);
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
        self.entries += 1;
        (shared > 0, &mut self.bytes)
    }

    /// Whether no entry has been added.
    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// The size that the block would have if it were finished now.
    pub fn size(&self) -> usize {
        self.bytes.len() + 4 * self.restarts.len() + 4
    }

    /// Completes the block. Call [`Self::reset`] before any other use.
    pub fn finish(&mut self) -> &[u8] {
        self.bytes.extend(self.restarts.iter().flat_map(|offset| offset.to_le_bytes()));
        self.bytes.extend((self.restarts.len() as u32).to_le_bytes());
        &self.bytes
    }

    /// Starts a new block.
    pub fn reset(&mut self) {
        self.bytes.clear();
        self.restarts.truncate(1);
        self.entries = 0;
        self.last_key.clear();
    }
}
