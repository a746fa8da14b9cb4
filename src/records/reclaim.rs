//! Emptying segments: on NVM when it runs short, and on flash when they are over half dead.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::RecordBatch;
use super::heat::Temperature;
use super::segment::Segment;
use super::slots::Slot;
use super::storage::Storage;
use crate::{Error, ErrorKind, Result};

/// Emptied segments are free only after a manifest, so that one is written for this share of a tier.
const SHARE_PER_MANIFEST: usize = 16;
/// A batch of a checkpoint's or of an eviction's must find room.
const BATCH_ROOM: usize = 1 << 20;

/// Keeps some segments free. A sparse one is compacted. Otherwise the oldest goes to flash, but for
/// its warm records. This waits until space is short, as each rewrite wears the device.
pub(super) fn make_room_on_nvm(storage: &mut Storage) -> Result<()> {
    while let Some(nvm) = &mut storage.nvm {
        nvm.collect();
        let needed = (1 + BATCH_ROOM / nvm.segment_bytes as usize).clamp(2, nvm.positions() / 8);
        let reserve = needed + nvm.positions() / SHARE_PER_MANIFEST;
        let (free, retired) = (nvm.free_segments(), nvm.retired_segments());
        if free < needed && retired > 0 && (free == 0 || nvm.idle_segments() >= reserve) {
            storage.write_manifest()?;
        } else if nvm.idle_segments() >= reserve {
            break;
        } else if let Some(sparse) = nvm.sparsest() {
            empty(storage, sparse, |_, _| true)?;
        } else {
            let (oldest, engine) = (nvm.segments[0].clone(), Arc::clone(&storage.engine));
            let mut room = nvm.segment_bytes as usize / 2;
            empty(storage, oldest, |slot, bytes| {
                let is_warm = engine.heat_tracker.temperature(slot.heat) > Temperature::Cold;
                let stays = is_warm && slot.in_dram.is_none() && bytes <= room;
                room -= if stays { bytes } else { 0 };
                stays
            })?;
        }
    }
    Ok(())
}

/// Moves all of NVM to flash, and takes it out of use.
pub(super) fn evacuate_nvm(storage: &mut Storage) -> Result<()> {
    while let Some(segment) = storage.nvm.as_ref().and_then(|nvm| nvm.segments.first()) {
        empty(storage, segment.clone(), |_, _| false)?;
    }
    storage.nvm = None;
    storage.close_ledger()
}

/// Rewrites one sparse segment, and returns whether there was one.
pub(super) fn defragment_flash(storage: &mut Storage) -> Result<bool> {
    storage.flash.collect();
    let is_due = storage.engine.flash_is_sparse.swap(false, Relaxed);
    let Some(sparse) = is_due.then(|| storage.flash.sparsest()).flatten() else { return Ok(false) };
    storage.engine.flash_is_sparse.store(true, Relaxed);
    empty(storage, sparse, |_, _| false)?;
    if storage.engine.reserve.is_short()
        || storage.flash.retired_segments() * SHARE_PER_MANIFEST >= storage.flash.positions()
    {
        storage.write_manifest()?;
    }
    Ok(true)
}

/// Moves a segment's live records to flash, or to NVM if `deserves_nvm`, and retires it.
fn empty(
    storage: &mut Storage,
    segment: Arc<Segment>,
    mut deserves_nvm: impl FnMut(&Slot, usize) -> bool,
) -> Result<()> {
    let (engine, mut up, mut down) =
        (&storage.engine, RecordBatch::default(), RecordBatch::default());
    segment.for_each_live(|_, place, record| {
        let Some(address) = engine.address(record.key()) else { return Ok(()) };
        let slot = engine.slots[address].lock();
        if slot.is_stored_at(place) {
            let batch = if deserves_nvm(&slot, record.bytes.len()) { &mut up } else { &mut down };
            batch.add_stored(address, place, record);
        }
        Ok(())
    })?;
    storage.store(&up)?;
    storage.store_on_flash(&down, 0)?;
    if segment.occupancy.lock().live_bytes > 0 {
        let message = "a segment holds records that the index has lost";
        return Err(Error::new(ErrorKind::Corrupt, message).in_file(segment.device.path()));
    }
    let tiers = storage.nvm.iter_mut().chain([&mut storage.flash]);
    tiers.filter(|tier| tier.kind == segment.kind).for_each(|tier| tier.retire(&segment));
    Ok(())
}
