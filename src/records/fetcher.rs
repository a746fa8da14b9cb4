//! The thread that brings records up: hot ones to DRAM, and warm ones from flash to NVM's door.

use std::mem::take;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use crossbeam_utils::sync::{Parker, Unparker};
use parking_lot::Mutex;

use super::batch::Batch;
use super::engine::Engine;
use super::format::{Chain, Place, Record};
use super::heat::{Histogram, Temperature};
use super::segment::{Medium, Stored};

/// What waits for the fetcher, at most. A read that finds no room promotes nothing.
const QUEUE_BYTES: usize = 1 << 20;
/// Warm records go to NVM in writes of this size.
const WARM_BYTES: usize = 128 << 10;
/// The fetcher rests between rounds, as waking it for each record would cost more than the read.
const REST: Duration = Duration::from_millis(1);
const SAMPLE_SLOTS: u32 = 2048;

/// What readers hand to the fetcher, and the fetcher to the keeper.
pub(super) struct Fetches {
    fetcher: Unparker,
    queue: Mutex<Queue>,
    calibration_is_due: AtomicBool,
    warm: Mutex<Batch>,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Where each buffer was read, and its length.
    buffers: Vec<(Medium, Place, usize)>,
}

impl Fetches {
    pub(super) fn new(fetcher: Unparker) -> Self {
        let (queue, calibration_is_due, warm) = Default::default();
        Self { fetcher, queue, calibration_is_due, warm }
    }

    /// Has the records in `buffer`, of which `first` is the first, considered for promotion.
    pub(super) fn offer(&self, first: &Stored, buffer: &[u8]) {
        let mut queue = self.queue.lock();
        if queue.bytes.len() < QUEUE_BYTES {
            queue.bytes.extend_from_slice(buffer);
            queue.buffers.push((first.segment.medium, first.place(), buffer.len()));
        }
        drop(queue);
        self.wake_fetcher();
    }

    pub(super) fn ask_for_calibration(&self) {
        self.calibration_is_due.store(true, Relaxed);
        self.wake_fetcher();
    }

    pub(super) fn wake_fetcher(&self) {
        self.fetcher.unpark();
    }

    /// The warm records, once they are enough for a write.
    pub(super) fn take_warm(&self) -> Option<Batch> {
        let mut warm = self.warm.lock();
        (warm.bytes() >= WARM_BYTES).then(|| take(&mut *warm))
    }
}

pub(super) struct Fetcher<'a> {
    pub engine: &'a Engine,
    pub nvm_bytes: u64,
}

impl Fetcher<'_> {
    pub(super) fn run(&self, parker: &Parker) {
        let Engine { fetches, control, .. } = self.engine;
        let mut taken = Queue::default();
        while !control.wishes().close {
            parker.park();
            if fetches.calibration_is_due.swap(false, Relaxed) {
                self.calibrate();
            }
            std::mem::swap(&mut *fetches.queue.lock(), &mut taken);
            let mut bytes = &taken.bytes[..];
            for (medium, place, len) in taken.buffers.drain(..) {
                let (rest, others) = bytes.split_at(len);
                Chain { rest, place }
                    .for_each(|(place, record)| self.consider(medium, place, record));
                bytes = others;
            }
            taken.bytes.clear();
            thread::sleep(REST);
        }
    }

    fn consider(&self, medium: Medium, place: Place, record: Record<'_>) {
        let engine = self.engine;
        let Some(address) = engine.address(record.key()) else { return };
        let mut slot = engine.slots[address].lock();
        if slot.spot.is_some() || !slot.is_stored_at(place) {
            return;
        }
        match engine.thermometer.temperature(slot.heat) {
            Temperature::Hot => {
                let needed = engine.pages.used_bytes() + record.bytes.len() as u64;
                if let Some(value) = record.value().filter(|_| needed < engine.config.dram_bytes) {
                    engine.put_in_dram(&mut slot, address, record.key(), value);
                }
            }
            Temperature::Warm if medium == Medium::Flash && self.nvm_bytes > 0 => {
                let mut warm = engine.fetches.warm.lock();
                if warm.bytes() < 2 * WARM_BYTES && !warm.has(address) {
                    warm.add_stored(address, place, record);
                }
                if warm.bytes() >= WARM_BYTES {
                    engine.control.wake_keeper();
                }
            }
            _ => {}
        }
    }

    fn calibrate(&self) {
        let Engine { slots, thermometer, records, config, .. } = self.engine;
        thermometer.advance(records.load(Relaxed));
        let (count, mut histogram) = (slots.count(), Histogram::new());
        let stride = count.div_ceil(SAMPLE_SLOTS).max(1);
        for first in (0..count).step_by(stride as usize) {
            let slot = slots[fastrand::u32(first..count.min(first + stride))].lock();
            if slot.spot.is_some() || slot.stored.is_some() {
                let bytes = self.engine.size(&slot);
                histogram.add(thermometer.count(slot.heat), bytes * u64::from(stride));
            }
        }
        thermometer.calibrate(&histogram, config.dram_bytes - config.slack(), self.nvm_bytes);
    }
}
