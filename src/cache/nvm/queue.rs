//! The bounded buffer between readers, who offer blocks, and the thread that writes them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::index::MAX_HITS;
use crate::Result;
use crate::cache::codec::Payload;
use crate::cache::key::HashedKey;
use crate::cache::stats::{Skip, Skipped};

/// Blocks go to the device in writes of at least this size.
pub(super) const MIN_WRITE_BYTES: usize = 128 << 10;
/// Charged to each queued block for its bookkeeping.
pub(super) const QUEUED_OVERHEAD: usize = 192;

const STALL_TIME: Duration = Duration::from_millis(20);

pub(super) struct Queued {
    pub(super) key: HashedKey,
    pub(super) payload: Payload,
    /// Its hits, if it comes from an evicted segment, and so was neither offered nor charged here.
    pub(super) rescued: Option<u8>,
    /// These count as hits on the device do, or a block's fate would depend on the writer's pace.
    hits_while_waiting: AtomicU32,
}

impl Queued {
    pub(super) fn new(key: HashedKey, payload: Payload, rescued: Option<u8>) -> Self {
        Self { key, payload, rescued, hits_while_waiting: AtomicU32::new(0) }
    }

    /// Call it under the lock of the block's index slot.
    pub(super) fn note_hit(&self) {
        self.hits_while_waiting.store(self.hits_while_waiting().saturating_add(1), Relaxed);
    }

    pub(super) fn hits_while_waiting(&self) -> u32 {
        self.hits_while_waiting.load(Relaxed)
    }

    /// All its hits, as the index counts them.
    pub(super) fn hits(&self) -> u8 {
        let earlier = self.rescued.unwrap_or(0);
        self.hits_while_waiting().saturating_add(earlier.into()).min(MAX_HITS.into()) as u8
    }

    pub(super) fn charge(&self) -> usize {
        self.payload.bytes.len() + QUEUED_OVERHEAD
    }
}

pub(super) struct Queue {
    capacity: usize,
    state: Mutex<State>,
    writer_wanted: Condvar,
    room_made: Condvar,
}

#[derive(Default)]
struct State {
    /// The blocks that the writer has yet to take, and their charge.
    fresh: Vec<Arc<Queued>>,
    fresh_bytes: usize,
    tally: Tally,
    flushes: Vec<Sender<Result<()>>>,
    deadline: Option<Instant>,
    writer_gone: bool,
    /// Someone has waited for room in vain, and nothing has been settled since.
    stalled: bool,
}

/// What has become of the blocks offered so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) written: u64,
    pub(super) skipped: Skipped,
    pub(super) queued: u64,
    pub(super) queued_bytes: usize,
}

/// What the writer is to do next: append `blocks`, then carry out `order`.
pub(super) struct Work {
    pub(super) blocks: Vec<Arc<Queued>>,
    pub(super) order: Option<Order>,
}

pub(super) enum Order {
    Flush(Sender<Result<()>>),
    Close,
}

impl Queue {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            state: Mutex::default(),
            writer_wanted: Condvar::new(),
            room_made: Condvar::new(),
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Queues the block if there is room, and if `allowance` covers it and the blocks before it.
    pub(super) fn push(&self, block: &Arc<Queued>, allowance: u64) -> Result<(), Skip> {
        let mut state = self.state.lock();
        let before = state.fresh_bytes;
        if state.writer_gone {
            return Err(Skip::Device);
        } else if (before + block.charge()) as u64 > allowance {
            return Err(Skip::Budget);
        } else if state.tally.queued_bytes + block.charge() > self.capacity {
            return Err(Skip::BufferFull);
        }
        state.fresh.push(Arc::clone(block));
        state.fresh_bytes += block.charge();
        state.tally.queued += 1;
        state.tally.queued_bytes += block.charge();
        if before < MIN_WRITE_BYTES && state.fresh_bytes >= MIN_WRITE_BYTES {
            self.writer_wanted.notify_one();
        }
        Ok(())
    }

    /// Waits until the queue is half empty, unless the writer is stuck or out of budget.
    pub(super) fn wait_for_room(&self) {
        let mut state = self.state.lock();
        while state.tally.queued_bytes > self.capacity / 2 && !state.stalled {
            state.stalled = self.room_made.wait_for(&mut state, STALL_TIME).timed_out();
        }
    }

    /// Counts a block that was offered and not queued.
    pub(super) fn refuse(&self, reason: Skip) {
        self.state.lock().tally.skipped.add(reason);
    }

    /// Counts the fate of a block that the writer took, and frees its room.
    pub(super) fn settle(&self, block: &Queued, fate: Result<(), Skip>) {
        let mut state = self.state.lock();
        state.stalled = false;
        self.room_made.notify_all();
        let tally = &mut state.tally;
        tally.queued -= 1;
        tally.queued_bytes -= block.charge();
        match fate {
            Ok(()) => tally.written += 1,
            Err(reason) => tally.skipped.add(reason),
        }
    }

    pub(super) fn tally(&self) -> Tally {
        self.state.lock().tally
    }

    /// The answer comes once everything queued so far is settled. It never comes, and the receiver
    /// says so, if the writer is gone.
    pub(super) fn request_flush(&self) -> Receiver<Result<()>> {
        let (answer, receiver) = mpsc::channel();
        let mut state = self.state.lock();
        if !state.writer_gone {
            state.flushes.push(answer);
            self.writer_wanted.notify_one();
        }
        receiver
    }

    pub(super) fn request_close(&self, deadline: Instant) {
        self.state.lock().deadline = Some(deadline);
        self.writer_wanted.notify_one();
    }

    /// Whether the cache is closing and has less than `margin` left to do so.
    pub(super) fn closes_within(&self, margin: Duration) -> bool {
        self.state.lock().deadline.is_some_and(|deadline| Instant::now() + margin >= deadline)
    }

    /// Waits for a write's worth of blocks or an order, but no longer than `until`.
    pub(super) fn take_work(&self, until: Instant) -> Work {
        let mut state = self.state.lock();
        let idle = |state: &mut State| state.fresh_bytes < MIN_WRITE_BYTES && !state.has_order();
        self.writer_wanted.wait_while_until(&mut state, idle, until);
        state.fresh_bytes = 0;
        let order = state.flushes.pop().map(Order::Flush).or(state.deadline.map(|_| Order::Close));
        Work { blocks: std::mem::take(&mut state.fresh), order }
    }

    /// Lets the writer sleep. False if an order cut the sleep short.
    pub(super) fn sleep(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.writer_wanted.wait_while_for(&mut state, |state| !state.has_order(), time);
        !state.has_order()
    }

    /// Refuses further blocks, and fails the flushes that wait.
    pub(super) fn note_writer_gone(&self) {
        let mut state = self.state.lock();
        state.writer_gone = true;
        state.flushes.clear();
    }
}

impl State {
    fn has_order(&self) -> bool {
        !self.flushes.is_empty() || self.deadline.is_some()
    }
}
