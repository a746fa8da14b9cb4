//! Changes that take effect together, in the form that the log holds them.
//!
//! ```text
//! put:     1 | key length: varint | key | value length: varint | value
//! delete:  0 | key length: varint | key
//! ```

use nvtier_sst::coding::{put_varint, take_field};

use crate::{Error, Result};

const DELETE: u8 = 0;
const PUT: u8 = 1;

/// Each table's first and last keys stay in memory and in the manifest.
const MAX_KEY_BYTES: usize = 64 << 10;
const MAX_BATCH_BYTES: usize = 256 << 20;

/// A key, and its value unless it is deleted.
pub(super) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// Puts and deletes that readers and crashes see all or none of. The last change to a key wins.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let store = nvtier::Store::builder().open(&dir)?;
/// let mut batch = nvtier::Batch::new();
/// batch.delete("inbox/7");
/// batch.put("archive/7", "hello");
/// store.write(&batch)?;
/// assert_eq!(store.get("archive/7")?.unwrap(), "hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    record: Vec<u8>,
    len: usize,
    longest_key: usize,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.push(PUT, &[key.as_ref(), value.as_ref()]);
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.push(DELETE, &[key.as_ref()]);
    }

    /// Forgets the changes, and keeps the memory for new ones.
    pub fn clear(&mut self) {
        self.record.clear();
        (self.len, self.longest_key) = (0, 0);
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn push(&mut self, kind: u8, fields: &[&[u8]]) {
        self.record.reserve(fields.iter().map(|field| field.len() + 6).sum());
        self.record.push(kind);
        for field in fields {
            put_varint(&mut self.record, field.len() as u64);
            self.record.extend_from_slice(field);
        }
        self.len += 1;
        self.longest_key = self.longest_key.max(fields[0].len());
    }

    /// The batch as a record of the log, if it is within the limits.
    pub(super) fn record(&self) -> Result<Record<'_>> {
        check_key_len(self.longest_key)?;
        if self.record.len() > MAX_BATCH_BYTES {
            let bytes = self.record.len();
            return Err(Error::invalid(format!(
                "a write of {bytes} bytes is over the limit of 256 MiB: split it"
            )));
        }
        Ok(Record(&self.record))
    }
}

pub(super) fn check_key_len(len: usize) -> Result<()> {
    if len > MAX_KEY_BYTES {
        return Err(Error::invalid(format!("a key of {len} bytes is over the limit of 64 KiB")));
    }
    Ok(())
}

/// An encoded batch that is known to be sound.
#[derive(Clone, Copy)]
pub(super) struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes;
        while !rest.is_empty() {
            check_key_len(take_change(&mut rest)?.0.len()).ok()?;
        }
        (bytes.len() <= MAX_BATCH_BYTES).then_some(Self(bytes))
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub(super) fn changes(mut self) -> impl Iterator<Item = Change<'a>> {
        std::iter::from_fn(move || take_change(&mut self.0))
    }
}

fn take_change<'a>(input: &mut &'a [u8]) -> Option<Change<'a>> {
    let kind = *input.split_off_first()?;
    let mut field = || take_field(input).ok();
    match kind {
        PUT => Some((field()?, Some(field()?))),
        DELETE => Some((field()?, None)),
        _ => None,
    }
}
