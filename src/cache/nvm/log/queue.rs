//! The bounded buffer between readers, who offer blocks, and the log.
//!
//! Each thread adds to a stripe of its own, and takes room in the buffer a few blocks at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::cache::nvm::index::Queued;
use crate::cache::stats::Skip;
use crate::cache::striped::Striped;

pub(super) struct Queue {
    capacity: usize,
    /// The log is woken for this many bytes, and a stripe takes room for an eighth of them.
    batch_bytes: usize,
    stripes: Striped<Mutex<Stripe>>,
    room: CachePadded<Room>,
}

#[derive(Default)]
struct Stripe {
    blocks: Vec<Arc<Queued>>,
    /// Room that it has taken and not used.
    credit: usize,
    pushed: u64,
}

#[derive(Default)]
struct Room {
    /// By all blocks that wait, wherever they are, and by the stripes' credit.
    taken: AtomicUsize,
    /// The part of that which is still in the stripes.
    uncollected: AtomicUsize,
    /// The log has no timer running, so the next block must wake it.
    is_dormant: AtomicBool,
}

impl Queue {
    pub(super) fn new(capacity: usize, batch_bytes: usize) -> Self {
        Self { capacity, batch_bytes, stripes: Striped::default(), room: CachePadded::default() }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Queues the block if there is room, and if `tokens` cover it and the blocks before it. Says
    /// whether to wake the log.
    #[inline]
    pub(super) fn push(&self, block: &Arc<Queued>, tokens: u64) -> Result<bool, Skip> {
        let (mut stripe, charge) = (self.stripes.local().lock(), block.charge());
        if (self.bytes().saturating_sub(stripe.credit) + block.payload.length) as u64 > tokens {
            return Err(Skip::Budget);
        }
        let mut wakes = false;
        if let Some(lacking @ 1..) = charge.checked_sub(stripe.credit) {
            let more = self.reserve(lacking, lacking.max(self.batch_bytes / 8));
            if more == 0 {
                return Err(Skip::BufferFull);
            }
            stripe.credit += more;
            let before = self.room.uncollected.fetch_add(more, SeqCst);
            wakes = (before < self.batch_bytes && before + more >= self.batch_bytes)
                || self.room.is_dormant.load(SeqCst) && self.room.is_dormant.swap(false, SeqCst);
        }
        stripe.credit -= charge;
        stripe.pushed += 1;
        stripe.blocks.push(Arc::clone(block));
        Ok(wakes)
    }

    /// Takes from `least` to `most` bytes of room, or none.
    pub(super) fn reserve(&self, least: usize, most: usize) -> usize {
        let amount = |taken: usize| most.min(self.capacity - taken);
        let take = |taken| (amount(taken) >= least).then(|| taken + amount(taken));
        self.room.taken.fetch_update(Relaxed, Relaxed, take).map_or(0, amount)
    }

    pub(super) fn release(&self, bytes: usize) {
        self.room.taken.fetch_sub(bytes, Relaxed);
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.room.taken.load(Relaxed)
    }

    pub(super) fn has_batch(&self) -> bool {
        self.room.uncollected.load(SeqCst) >= self.batch_bytes
    }

    /// Takes the blocks out of the stripes. They keep their room until it is released.
    pub(super) fn collect(&self, mut receive: impl FnMut(Arc<Queued>)) {
        if self.room.uncollected.swap(0, SeqCst) == 0 {
            return;
        }
        for stripe in self.stripes.iter() {
            let mut stripe = stripe.lock();
            self.release(std::mem::take(&mut stripe.credit));
            stripe.blocks.drain(..).for_each(&mut receive);
        }
    }

    /// Has the next block wake the log. False if one has come already.
    pub(super) fn fall_asleep(&self) -> bool {
        self.room.is_dormant.store(true, SeqCst);
        self.room.uncollected.load(SeqCst) == 0
    }

    pub(super) fn blocks_pushed(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.lock().pushed).sum()
    }
}
