//! The newest changes: a skip list in one array of words, so its size is its memory.
//!
//! ```text
//! array:  filter | head | node | node | ...
//! node:   links, highest first | header | key | value        (a node's address is its header's)
//! ```
//!
//! One thread at a time inserts; any number read, without a lock. Nodes are only ever added, at
//! rising addresses, so an address is also a point in time: a reader with a *watermark* ignores the
//! nodes at or past it. Versions of a key are linked newest first. Bytes are packed big-endian, which
//! makes words compare as keys do.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::batch::{Change, Record};
use crate::{Error, Result};

const WORD: usize = 8;
const MAX_HEIGHT: usize = 12;
/// The filter takes one word in this many.
const FILTER_SHARE: usize = 32;

/// A header is these flags over the key's length, over 32 bits for the value's.
const DELETED: u64 = 1 << 63;
const WAS_READ: u64 = 1 << 62;

type Words = Box<[AtomicU64]>;

/// Makes a store's memtables. It keeps the array of the last one dropped for the next, as an
/// allocator that is asked for megabytes by changing threads holds on to several of them.
pub(super) struct Memtables {
    words: usize,
    prefix_len: Option<usize>,
    spare: Mutex<Option<Words>>,
}

impl Memtables {
    pub(super) fn new(bytes: u64, prefix_len: Option<usize>) -> Arc<Self> {
        Arc::new(Self { words: bytes as usize / WORD, prefix_len, spare: Mutex::new(None) })
    }

    /// An empty memtable, larger than usual if it takes that to have `room`.
    pub(super) fn make(self: &Arc<Self>, room: usize) -> Result<Arc<Memtable>> {
        let filter_words = self.words / FILTER_SHARE;
        let head = filter_words + MAX_HEIGHT;
        let len = self.words.max(head + 1 + room);
        let spare = self.spare.lock().take_if(|spare| spare.len() == len);
        let words =
            spare.or_else(|| bytemuck::try_zeroed_slice_box(len).ok()).ok_or_else(|| {
                Error::invalid(format!("there is no memory for a memtable of {} bytes", len * WORD))
            })?;
        words[..=head].iter().for_each(|word| word.store(0, Relaxed));
        let (end, watermark) = (AtomicUsize::new(head + 1), AtomicUsize::new(0));
        Ok(Arc::new(Memtable { words, filter_words, head, end, watermark, maker: self.clone() }))
    }
}

pub(super) struct Memtable {
    words: Words,
    filter_words: usize,
    head: usize,
    end: AtomicUsize,
    /// Zero until something is published.
    watermark: AtomicUsize,
    maker: Arc<Memtables>,
}

/// One version of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Node(usize);

impl Memtable {
    /// The most room that `record` can take.
    pub(super) fn room_for(record: Record<'_>) -> usize {
        record.changes().map(|change| MAX_HEIGHT + body_words(change)).sum()
    }

    pub(super) fn room(&self) -> usize {
        self.words.len() - self.end()
    }

    /// The watermark that shows everything inserted so far.
    pub(super) fn end(&self) -> usize {
        self.end.load(Relaxed)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.end() == self.head + 1
    }

    pub(super) fn bytes(&self) -> u64 {
        if self.is_empty() { 0 } else { (self.end() * WORD) as u64 }
    }

    /// What readers may see.
    #[inline]
    pub(super) fn watermark(&self) -> usize {
        self.watermark.load(Acquire)
    }

    pub(super) fn publish(&self, watermark: usize) {
        self.watermark.fetch_max(watermark, Release);
    }

    /// Adds changes, unseen until published. The caller is the only writer, and has checked the room.
    pub(super) fn insert(&self, record: Record<'_>) {
        for change @ (key, value) in record.changes() {
            let height = (1 + fastrand::u32(..).trailing_zeros() as usize / 2).min(MAX_HEIGHT);
            let at = self.end() + height;
            self.end.store(at + body_words(change), Relaxed);

            let flags = if value.is_none() { DELETED } else { 0 };
            let value = value.unwrap_or_default();
            self.words[at].store(flags | (key.len() as u64) << 32 | value.len() as u64, Relaxed);
            for (slot, word) in self.words[at + 1..].iter().zip(packed(key).chain(packed(value))) {
                slot.store(word, Relaxed);
            }
            for part in self.prefix_of(key).into_iter().chain([key]) {
                let (word, bits) = self.filter_bits(part);
                word.store(word.load(Relaxed) | bits, Relaxed);
            }

            let mut before = [self.head; MAX_HEIGHT];
            self.descend(Some(key), |level, node| before[level] = node);
            for (level, &before) in before[..height].iter().enumerate() {
                self.link(at, level).store(self.link(before, level).load(Relaxed), Relaxed);
                self.link(before, level).store(at as u64, Release);
            }
        }
    }

    /// The newest version of `key` within `watermark`.
    #[inline]
    pub(super) fn find(&self, key: &[u8], watermark: usize) -> Option<Node> {
        if watermark == 0 || !self.passes_filter(key) {
            return None;
        }
        self.first_from(key, watermark).filter(|node| self.compare(node.0, key).is_eq())
    }

    /// False only if no key starts with `prefix`.
    pub(super) fn may_hold_prefix(&self, prefix: &[u8]) -> bool {
        self.prefix_of(prefix).is_none_or(|prefix| self.passes_filter(prefix))
    }

    /// The newest version, within `watermark`, of the first key at or after `key` that has one.
    pub(super) fn first_from(&self, key: &[u8], watermark: usize) -> Option<Node> {
        self.first_where(self.descend(Some(key), |_, _| ()).1, |at| at < watermark)
    }

    /// Likewise for the first key after `key`, which is that of `node`.
    pub(super) fn first_after(&self, node: Node, key: &[u8], watermark: usize) -> Option<Node> {
        self.first_where(self.next(node.0, 0), |at| at < watermark && self.compare(at, key).is_gt())
    }

    /// Some version, at any watermark, of the last key before `key`, or else of the last of all.
    pub(super) fn last_before(&self, key: Option<&[u8]>) -> Option<Node> {
        Some(self.descend(key, |_, _| ()).0).filter(|&at| at != self.head).map(Node)
    }

    pub(super) fn copy_key(&self, node: Node, out: &mut Vec<u8>) {
        self.unpack(node.0 + 1, self.key_len(node.0), out);
    }

    pub(super) fn copy_value(&self, node: Node, out: &mut Vec<u8>) {
        let len = self.header(node.0) as u32 as usize;
        self.unpack(node.0 + 1 + self.key_len(node.0).div_ceil(WORD), len, out);
    }

    pub(super) fn is_value(&self, node: Node) -> bool {
        self.header(node.0) & DELETED == 0
    }

    /// Copies the value for a reader, and notes that there was one.
    pub(super) fn read(&self, node: Node) -> Vec<u8> {
        if !self.was_read(node) {
            self.words[node.0].fetch_or(WAS_READ, Relaxed);
        }
        let mut value = Vec::new();
        self.copy_value(node, &mut value);
        value
    }

    pub(super) fn was_read(&self, node: Node) -> bool {
        self.header(node.0) & WAS_READ != 0
    }

    /// The nodes on either side of the place before all versions of `key`, or of the end. `visit` is
    /// given the last node before that place on each level.
    #[inline]
    fn descend(&self, key: Option<&[u8]>, mut visit: impl FnMut(usize, usize)) -> (usize, usize) {
        let (mut before, mut after) = (self.head, 0);
        for level in (0..MAX_HEIGHT).rev() {
            let mut next = self.next(before, level);
            while next != after && key.is_none_or(|key| self.compare(next, key).is_lt()) {
                (before, next) = (next, self.next(next, level));
            }
            after = next;
            visit(level, before);
        }
        (before, after)
    }

    fn first_where(&self, mut at: usize, wanted: impl Fn(usize) -> bool) -> Option<Node> {
        while at != 0 && !wanted(at) {
            at = self.next(at, 0);
        }
        (at != 0).then_some(Node(at))
    }

    #[inline]
    fn compare(&self, at: usize, key: &[u8]) -> Ordering {
        let len = self.key_len(at);
        let words = &self.words[at + 1..][..len.div_ceil(WORD)];
        let (whole, rest) = key.as_chunks::<WORD>();
        for (ours, theirs) in words.iter().zip(whole) {
            let (ours, theirs) = (ours.load(Relaxed), u64::from_be_bytes(*theirs));
            if ours != theirs {
                return ours.cmp(&theirs);
            }
        }
        let last = words.get(whole.len()).map(|ours| ours.load(Relaxed).cmp(&padded(rest)));
        last.unwrap_or(Ordering::Equal).then(len.cmp(&key.len()))
    }

    fn unpack(&self, at: usize, len: usize, out: &mut Vec<u8>) {
        out.resize(len.next_multiple_of(WORD), 0);
        for (bytes, word) in out.as_chunks_mut().0.iter_mut().zip(&self.words[at..]) {
            *bytes = word.load(Relaxed).to_be_bytes();
        }
        out.truncate(len);
    }

    fn prefix_of<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        key.get(..self.maker.prefix_len?)
    }

    #[inline]
    fn passes_filter(&self, part: &[u8]) -> bool {
        let (word, bits) = self.filter_bits(part);
        word.load(Relaxed) & bits == bits
    }

    /// A Bloom filter that keeps the four bits of a key in one word.
    #[inline]
    fn filter_bits(&self, part: &[u8]) -> (&AtomicU64, u64) {
        let hash = xxh3_64(part);
        let bits = (0..4).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63));
        (&self.words[(((hash >> 32) * self.filter_words as u64) >> 32) as usize], bits)
    }

    #[inline]
    fn header(&self, at: usize) -> u64 {
        self.words[at].load(Relaxed)
    }

    #[inline]
    fn key_len(&self, at: usize) -> usize {
        ((self.header(at) & !(DELETED | WAS_READ)) >> 32) as usize
    }

    #[inline]
    fn link(&self, at: usize, level: usize) -> &AtomicU64 {
        &self.words[at - 1 - level]
    }

    /// Zero at the end of the list.
    #[inline]
    fn next(&self, at: usize, level: usize) -> usize {
        self.link(at, level).load(Acquire) as usize
    }
}

impl Drop for Memtable {
    fn drop(&mut self) {
        if self.words.len() == self.maker.words {
            *self.maker.spare.lock() = Some(std::mem::take(&mut self.words));
        }
    }
}

fn body_words((key, value): Change<'_>) -> usize {
    1 + key.len().div_ceil(WORD) + value.map_or(0, |value| value.len().div_ceil(WORD))
}

fn packed(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = bytes.as_chunks::<WORD>();
    whole.iter().copied().map(u64::from_be_bytes).chain((!rest.is_empty()).then(|| padded(rest)))
}

/// Fewer bytes than a word, followed by zeros.
#[inline]
fn padded(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .zip((0..WORD).rev())
        .fold(0, |word, (&byte, place)| word | u64::from(byte) << (8 * place))
}
