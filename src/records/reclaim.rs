//! Emptying segments: on NVM when it runs short, and on flash when they are over half dead.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::heat::Temperature;
use super::segment::Segment;
use super::shelves::Shelves;
use super::slots::Slot;
use crate::{Error, ErrorKind, Result};

/// Emptied segments are free only after a manifest, so that one is written for this share of a tier.
const SHARE_PER_MANIFEST: usize = 16;
/// A batch of a checkpoint's or of an eviction's must find room.
const BATCH_ROOM: usize = 1 << 20;

/// Keeps some segments free. A sparse one is compacted. Otherwise the oldest goes to flash, but for
/// its warm records. This waits until space is short, as each rewrite wears the device.
pub(super) fn make_room_on_nvm(shelves: &mut Shelves) -> Result<()> {
    while let Some(nvm) = &mut shelves.nvm {
        nvm.collect();
        let needed = (1 + BATCH_ROOM / nvm.segment_bytes as usize).clamp(2, nvm.positions() / 8);
        let reserve = needed + nvm.positions() / SHARE_PER_MANIFEST;
        let (free, retired) = (nvm.free_segments(), nvm.retired_segments());
        if free < needed && retired > 0 && (free == 0 || nvm.idle_segments() >= reserve) {
            shelves.record()?;
        } else if nvm.idle_segments() >= reserve {
            break;
        } else if let Some(sparse) = nvm.sparsest() {
            empty(shelves, sparse, |_, _| true)?;
        } else {
            let (oldest, engine) = (nvm.segments[0].clone(), Arc::clone(&shelves.engine));
            let mut room = nvm.segment_bytes as usize / 2;
            empty(shelves, oldest, |slot, bytes| {
                let is_warm = engine.thermometer.temperature(slot.heat) > Temperature::Cold;
                let stays = is_warm && slot.spot.is_none() && bytes <= room;
                room -= if stays { bytes } else { 0 };
                stays
            })?;
        }
    }
    Ok(())
}

/// Moves all of NVM to flash, and takes it out of use.
pub(super) fn evacuate_nvm(shelves: &mut Shelves) -> Result<()> {
    while let Some(segment) = shelves.nvm.as_ref().and_then(|nvm| nvm.segments.first()) {
        empty(shelves, segment.clone(), |_, _| false)?;
    }
    shelves.nvm = None;
    Ok(())
}

/// Rewrites one sparse segment, and returns whether there was one.
pub(super) fn defragment_flash(shelves: &mut Shelves) -> Result<bool> {
    shelves.flash.collect();
    let is_due = shelves.engine.flash_is_sparse.swap(false, Relaxed);
    let Some(sparse) = is_due.then(|| shelves.flash.sparsest()).flatten() else { return Ok(false) };
    shelves.engine.flash_is_sparse.store(true, Relaxed);
    empty(shelves, sparse, |_, _| false)?;
    if shelves.flash.retired_segments() * SHARE_PER_MANIFEST >= shelves.flash.positions() {
        shelves.record()?;
    }
    Ok(true)
}

/// Moves a segment's live records to flash, or to NVM if `deserves_nvm`, and retires it.
fn empty(
    shelves: &mut Shelves,
    segment: Arc<Segment>,
    mut deserves_nvm: impl FnMut(&Slot, usize) -> bool,
) -> Result<()> {
    let (engine, mut up, mut down) = (&shelves.engine, Batch::default(), Batch::default());
    segment.for_each_live(|_, place, record| {
        let Some(address) = engine.address(record.key()) else { return Ok(()) };
        let slot = engine.slots[address].lock();
        if slot.is_stored_at(place) {
            let batch = if deserves_nvm(&slot, record.bytes.len()) { &mut up } else { &mut down };
            batch.add_stored(address, place, record);
        }
        Ok(())
    })?;
    shelves.store(&up)?;
    shelves.store_on_flash(&down, 0)?;
    if segment.census.lock().live_bytes > 0 {
        let message = "a segment holds records that the index has lost";
        return Err(Error::new(ErrorKind::Corrupt, message).in_file(segment.device.path()));
    }
    let tiers = shelves.nvm.iter_mut().chain([&mut shelves.flash]);
    tiers.filter(|tier| tier.medium == segment.medium).for_each(|tier| tier.retire(&segment));
    Ok(())
}
