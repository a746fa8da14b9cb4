//! The DRAM region: pages that threads fill on their own, and that are emptied oldest first.
//!
//! ```text
//! | address: u32 | room for the value: u32 | value length: u32 | key length: u16 | key | value |
//! ```
//!
//! Written records and fetched ones share the pages and their one queue, so DRAM is split between
//! writes and reads in step with how much of each there is.

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::{Buf, BufMut};
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use super::format::HEADER_BYTES;

const MAX_PAGE_BYTES: u64 = 64 << 10;
const MAX_LANES: u64 = 64;

/// Where a record is in DRAM. It may be used only under the lock of a slot that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DramLocation {
    page: Page,
    offset: u32,
}

/// A page's number, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Page(NonZeroU32);

pub(super) struct Pages {
    page_bytes: usize,
    pages: boxcar::Vec<CachePadded<RwLock<Vec<u8>>>>,
    /// The page that each thread is filling. Threads share a lane only if they are very many.
    lanes: Box<[CachePadded<Mutex<Option<Page>>>]>,
    pool: Mutex<Pool>,
    used: CachePadded<AtomicU64>,
}

#[derive(Default)]
struct Pool {
    full: VecDeque<Page>,
    /// Empty pages that have kept their memory. The allocator would keep it for one thread alone.
    spare: Vec<Page>,
    bare: Vec<Page>,
}

struct Header {
    address: u32,
    room: usize,
    value_len: usize,
    value_start: usize,
}

impl Header {
    #[inline]
    fn of(mut record: &[u8]) -> Self {
        let (address, room) = (record.get_u32_le(), record.get_u32_le() as usize);
        let value_len = record.get_u32_le() as usize;
        Self { address, room, value_len, value_start: HEADER_BYTES + record.get_u16_le() as usize }
    }
}

/// A small number that differs between threads.
#[inline]
pub(super) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

impl Pages {
    /// The pages being filled take an eighth of `capacity` at most.
    pub(super) fn new(capacity: u64) -> Self {
        let page_bytes = (capacity / 64).min(MAX_PAGE_BYTES);
        let lanes = (capacity / 8 / page_bytes).min(MAX_LANES);
        Self {
            page_bytes: page_bytes as usize,
            pages: boxcar::Vec::new(),
            lanes: (0..lanes).map(|_| CachePadded::default()).collect(),
            pool: Mutex::default(),
            used: CachePadded::default(),
        }
    }

    #[inline]
    pub(super) fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Hands over a record's key and value.
    #[inline]
    pub(super) fn read<T>(
        &self,
        location: DramLocation,
        consume: impl FnOnce(&[u8], &[u8]) -> T,
    ) -> T {
        let record = &self.page(location.page).read()[location.offset as usize..];
        let Header { value_start, value_len, .. } = Header::of(record);
        consume(&record[HEADER_BYTES..value_start], &record[value_start..][..value_len])
    }

    /// Replaces a value in place, if there is room for it.
    #[inline]
    pub(super) fn overwrite(&self, location: DramLocation, value: &[u8]) -> bool {
        let record = &mut self.page(location.page).write()[location.offset as usize..];
        let Header { room, value_start, .. } = Header::of(record);
        if value.len() <= room {
            (&mut record[8..]).put_u32_le(value.len() as u32);
            record[value_start..][..value.len()].copy_from_slice(value);
        }
        value.len() <= room
    }

    /// Always succeeds: keeping to the capacity is the caller's job.
    pub(super) fn add(&self, address: u32, key: &[u8], value: &[u8]) -> DramLocation {
        let len = HEADER_BYTES + key.len() + value.len();
        let write = |page: Page, bytes: &mut Vec<u8>| {
            let offset = bytes.len() as u32;
            bytes.put_u32_le(address);
            bytes.put_u32_le(value.len() as u32);
            bytes.put_u32_le(value.len() as u32);
            bytes.put_u16_le(key.len() as u16);
            bytes.put_slice(key);
            bytes.put_slice(value);
            DramLocation { page, offset }
        };
        if len > self.page_bytes / 4 {
            let page = self.take_empty(len);
            let location = write(page, &mut self.page(page).write());
            self.requeue(page);
            return location;
        }
        let mut lane = self.lanes[thread_number() % self.lanes.len()].lock();
        loop {
            let page = *lane.get_or_insert_with(|| self.take_empty(self.page_bytes));
            let mut bytes = self.page(page).write();
            if bytes.len() + len <= self.page_bytes {
                return write(page, &mut bytes);
            }
            drop(bytes);
            self.requeue(page);
            *lane = None;
        }
    }

    /// Takes the oldest full page out of the queue, to be [freed](Self::free) or put back.
    pub(super) fn take_oldest(&self) -> Option<Page> {
        self.pool.lock().full.pop_front()
    }

    pub(super) fn requeue(&self, page: Page) {
        self.pool.lock().full.push_back(page);
    }

    pub(super) fn size(&self, page: Page) -> usize {
        self.page(page).read().capacity()
    }

    /// The address, location and size of all that was ever added to a full page.
    pub(super) fn contents(&self, page: Page) -> Vec<(u32, DramLocation, usize)> {
        let (bytes, mut offset, mut found) = (self.page(page).read(), 0, Vec::new());
        while offset < bytes.len() {
            let Header { address, room, value_start, value_len } = Header::of(&bytes[offset..]);
            found.push((
                address,
                DramLocation { page, offset: offset as u32 },
                value_start + value_len,
            ));
            offset += value_start + room;
        }
        found
    }

    /// No slot may name the page any more.
    pub(super) fn free(&self, page: Page) {
        let (mut pool, mut bytes) = (self.pool.lock(), self.page(page).write());
        self.used.fetch_sub(bytes.capacity() as u64, Relaxed);
        if bytes.capacity() == self.page_bytes {
            bytes.clear();
            pool.spare.push(page);
        } else {
            *bytes = Vec::new();
            pool.bare.push(page);
        }
    }

    fn take_empty(&self, size: usize) -> Page {
        let mut pool = self.pool.lock();
        self.used.fetch_add(size as u64, Relaxed);
        if let Some(page) = pool.spare.pop_if(|_| size == self.page_bytes) {
            return page;
        }
        // A page of another size takes the place of spare ones.
        for _ in 0..size.div_ceil(self.page_bytes) {
            let Some(page) = pool.spare.pop() else { break };
            *self.page(page).write() = Vec::new();
            pool.bare.push(page);
        }
        let page = pool.bare.pop().unwrap_or_else(|| {
            Page(NonZeroU32::MIN.saturating_add(self.pages.push(CachePadded::default()) as u32))
        });
        *self.page(page).write() = Vec::with_capacity(size);
        page
    }

    #[inline]
    fn page(&self, Page(number): Page) -> &RwLock<Vec<u8>> {
        &self.pages[number.get() as usize - 1]
    }
}
