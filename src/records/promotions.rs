//! The queues that records pass through on their way to a faster tier.

use std::mem::take;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::sync::Unparker;
use parking_lot::Mutex;

use super::batch::RecordBatch;
use super::format::{Chain, Place, Record};
use super::segment::{Stored, TierKind};

/// What waits for the promoter, at most. A read that finds no room promotes nothing.
const QUEUE_BYTES: usize = 1 << 20;
/// Warm records go to NVM in writes of this size.
const WARM_BYTES: usize = 128 << 10;

/// What readers hand to the promoter, and the promoter to the flusher.
pub(super) struct Promotions {
    promoter: Unparker,
    queue: Mutex<Offers>,
    calibration_is_due: AtomicBool,
    warm: Mutex<RecordBatch>,
}

#[derive(Default)]
pub(super) struct Offers {
    bytes: Vec<u8>,
    /// Where each buffer was read, and its length.
    buffers: Vec<(TierKind, Place, usize)>,
}

impl Offers {
    /// Hands over each record with its tier and place, and forgets them all.
    pub(super) fn drain(&mut self, mut visit: impl FnMut(TierKind, Place, Record<'_>)) {
        let mut bytes = &self.bytes[..];
        for (kind, place, len) in self.buffers.drain(..) {
            let (rest, others) = bytes.split_at(len);
            Chain { rest, place }.for_each(|(place, record)| visit(kind, place, record));
            bytes = others;
        }
        self.bytes.clear();
    }
}

impl Promotions {
    pub(super) fn new(promoter: Unparker) -> Self {
        let (queue, calibration_is_due, warm) = Default::default();
        Self { promoter, queue, calibration_is_due, warm }
    }

    /// Has the records in `buffer`, of which `first` is the first, considered for promotion.
    pub(super) fn offer(&self, first: &Stored, buffer: &[u8]) {
        let mut queue = self.queue.lock();
        if queue.bytes.len() < QUEUE_BYTES {
            queue.bytes.extend_from_slice(buffer);
            queue.buffers.push((first.segment.kind, first.place(), buffer.len()));
        }
        drop(queue);
        self.wake_promoter();
    }

    pub(super) fn ask_for_calibration(&self) {
        self.calibration_is_due.store(true, Relaxed);
        self.wake_promoter();
    }

    pub(super) fn wake_promoter(&self) {
        self.promoter.unpark();
    }

    /// Exchanges what has been offered for `spare`, which must be empty.
    pub(super) fn swap_offers(&self, spare: &mut Offers) {
        std::mem::swap(&mut *self.queue.lock(), spare);
    }

    /// Whether a calibration has been asked for since the last call.
    pub(super) fn take_calibration(&self) -> bool {
        self.calibration_is_due.swap(false, Relaxed)
    }

    /// Adds a record to the warm ones, if there is room. Returns whether they are enough for a write.
    pub(super) fn add_warm(&self, address: u32, place: Place, record: Record<'_>) -> bool {
        let mut warm = self.warm.lock();
        if warm.bytes() < 2 * WARM_BYTES && !warm.has(address) {
            warm.add_stored(address, place, record);
        }
        warm.bytes() >= WARM_BYTES
    }

    /// The warm records, once they are enough for a write.
    pub(super) fn take_warm(&self) -> Option<RecordBatch> {
        let mut warm = self.warm.lock();
        (warm.bytes() >= WARM_BYTES).then(|| take(&mut *warm))
    }
}
