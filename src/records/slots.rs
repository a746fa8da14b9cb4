//! What DRAM knows of each record, wherever its bytes are. A record's address is its slot's number.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::format::Place;
use super::heat::Heat;
use super::pages::DramLocation;
use super::segment::{Stored, bit};

/// A free slot has neither copy.
#[derive(Default)]
pub(super) struct Slot {
    /// The copy in DRAM. If there is one, reads use it.
    pub in_dram: Option<DramLocation>,
    /// The copy that survives a crash. It is kept until a newer one replaces it.
    pub stored: Option<Stored>,
    /// Whether DRAM has a value that has not been handed to a tier below.
    pub dirty: bool,
    /// Whether a value is on its way down. A deletion clears this, which voids that write.
    pub saving: bool,
    pub heat: Heat,
}

impl Slot {
    pub(super) fn is_stored_at(&self, place: Place) -> bool {
        self.stored.as_ref().is_some_and(|stored| stored.place() == place)
    }
}

#[derive(Default)]
pub(super) struct Slots {
    slots: boxcar::Vec<Mutex<Slot>>,
    /// A bit for each slot that has been dirty since the last checkpoint looked.
    touched: boxcar::Vec<AtomicU64>,
    free: Mutex<Vec<u32>>,
}

impl Slots {
    /// A free slot's address.
    pub(super) fn claim(&self) -> u32 {
        let mut free = self.free.lock();
        free.pop().unwrap_or_else(|| {
            if self.slots.count().is_multiple_of(u64::BITS as usize) {
                self.touched.push(AtomicU64::new(0));
            }
            self.slots.push(Mutex::default()) as u32
        })
    }

    pub(super) fn release(&self, address: u32) {
        self.free.lock().push(address);
    }

    /// Free slots included.
    pub(super) fn count(&self) -> u32 {
        self.slots.count() as u32
    }

    pub(super) fn note_dirty(&self, address: u32) {
        let (word, bit) = bit(address);
        self.touched[word].fetch_or(bit, SeqCst);
    }

    /// Every slot that is dirty now, and some that no longer are. Each is reported once.
    pub(super) fn take_dirty(&self) -> impl Iterator<Item = u32> {
        (0..self.touched.count()).flat_map(|word| {
            let (mut bits, first) = (self.touched[word].swap(0, SeqCst), word as u32 * u64::BITS);
            std::iter::from_fn(move || {
                let lowest = bits.trailing_zeros();
                bits &= bits.checked_sub(1)?;
                Some(first + lowest)
            })
        })
    }
}

impl std::ops::Index<u32> for Slots {
    type Output = Mutex<Slot>;

    #[inline]
    fn index(&self, address: u32) -> &Mutex<Slot> {
        &self.slots[address as usize]
    }
}
