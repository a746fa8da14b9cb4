//! The thread that brings records up: hot ones to DRAM, and warm ones from flash to the queue for NVM.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use crossbeam_utils::sync::Parker;

use super::engine::Engine;
use super::format::{Place, Record};
use super::heat::{Histogram, Temperature};
use super::promotions::Offers;
use super::segment::TierKind;

/// The promoter rests between rounds, as waking it for each record would cost more than the read.
const REST: Duration = Duration::from_millis(1);
const SAMPLE_SLOTS: u32 = 2048;

pub(super) struct Promoter<'a> {
    pub engine: &'a Engine,
    pub nvm_bytes: u64,
}

impl Promoter<'_> {
    pub(super) fn run(&self, parker: &Parker) {
        let Engine { promotions, control, .. } = self.engine;
        let mut taken = Offers::default();
        while !control.requests().close {
            parker.park();
            if promotions.take_calibration() {
                self.calibrate();
            }
            promotions.swap_offers(&mut taken);
            taken.drain(|kind, place, record| self.consider(kind, place, record));
            thread::sleep(REST);
        }
    }

    fn consider(&self, kind: TierKind, place: Place, record: Record<'_>) {
        let engine = self.engine;
        let Some(address) = engine.address(record.key()) else { return };
        let mut slot = engine.slots[address].lock();
        if slot.in_dram.is_some() || !slot.is_stored_at(place) {
            return;
        }
        match engine.heat_tracker.temperature(slot.heat) {
            Temperature::Hot => {
                let needed = engine.pages.used_bytes() + record.bytes.len() as u64;
                if let Some(value) = record.value().filter(|_| needed < engine.config.dram_bytes) {
                    engine.put_in_dram(&mut slot, address, record.key(), value);
                }
            }
            Temperature::Warm if kind == TierKind::Flash && self.nvm_bytes > 0 => {
                let is_enough = engine.promotions.add_warm(address, place, record);
                if is_enough {
                    engine.control.wake_flusher();
                }
            }
            _ => {}
        }
    }

    fn calibrate(&self) {
        let Engine { slots, heat_tracker, records, config, .. } = self.engine;
        heat_tracker.advance(records.load(Relaxed));
        let (count, mut histogram) = (slots.count(), Histogram::new());
        let stride = count.div_ceil(SAMPLE_SLOTS).max(1);
        for first in (0..count).step_by(stride as usize) {
            let slot = slots[fastrand::u32(first..count.min(first + stride))].lock();
            if slot.in_dram.is_some() || slot.stored.is_some() {
                let bytes = self.engine.size(&slot);
                histogram.add(heat_tracker.count(slot.heat), bytes * u64::from(stride));
            }
        }
        heat_tracker.calibrate(&histogram, config.dram_bytes - config.slack(), self.nvm_bytes);
    }
}
