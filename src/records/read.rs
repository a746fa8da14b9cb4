//! The reads of a record store's callers: from DRAM at once, or else from a segment.

use bytes::Bytes;

use super::engine::Engine;
use super::format::Record;
use super::heat::Temperature;
use super::segment::{Stored, TierKind};
use super::slots::Slot;
use crate::{Result, device};

/// One read of a hot record on NVM in this many brings it to DRAM.
const SAMPLE: u8 = 4;
/// What a read of a record on flash takes in, if that is worth promoting.
const BUFFER_BYTES: u32 = 16 << 10;

enum Lookup {
    /// DRAM alone has the answer.
    Answer(Option<Bytes>),
    Read(Read),
}

/// A read of a device that a lookup has called for.
struct Read {
    stored: Stored,
    /// From the record's start, and perhaps past its end.
    len: usize,
    /// Whether the promoter is to see the bytes.
    promotes: bool,
}

impl Engine {
    #[inline]
    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.look_up(key) {
            Lookup::Answer(value) => Ok(value),
            Lookup::Read(read) => {
                let Stored { segment, offset, .. } = &read.stored;
                segment.read(*offset, read.len, |bytes| self.value(key, &read, bytes))
            }
        }
    }

    pub(super) fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        let mut values = vec![None; keys.len()];
        let (mut on_nvm, mut on_flash) = (Vec::new(), Vec::new());
        for (position, key) in keys.iter().enumerate() {
            match self.look_up(key.as_ref()) {
                Lookup::Answer(value) => values[position] = value,
                Lookup::Read(read) => match read.stored.segment.kind {
                    TierKind::Nvm => on_nvm.push((position, read)),
                    TierKind::Flash => on_flash.push((position, read)),
                },
            }
        }
        for reads in [on_nvm, on_flash] {
            let Some((_, first)) = reads.first() else { continue };
            let range =
                |Read { stored, len, .. }: &Read| (stored.segment.on_device(stored.offset), *len);
            let ranges: Vec<_> = reads.iter().map(|(_, read)| range(read)).collect();
            let mut failure = None;
            device::read_ranges(&*first.stored.segment.device, &ranges, |number, bytes| {
                let (position, read) = &reads[number];
                let value = bytes
                    .map_err(|cause| read.stored.segment.unreadable(read.stored.offset, cause))
                    .and_then(|bytes| self.value(keys[*position].as_ref(), read, bytes));
                match value {
                    Ok(value) => values[*position] = value,
                    Err(error) => _ = failure.get_or_insert(error),
                }
            });
            failure.map_or(Ok(()), Err)?;
        }
        Ok(values)
    }

    pub(super) async fn get_many_async(
        &self,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Bytes>>> {
        let (mut values, mut reads) = (vec![None; keys.len()], Vec::new());
        for (position, key) in keys.iter().enumerate() {
            match self.look_up(key.as_ref()) {
                Lookup::Answer(value) => values[position] = value,
                Lookup::Read(read) => {
                    let Stored { segment, offset, .. } = &read.stored;
                    let at = segment.on_device(*offset);
                    reads.push((position, device::start_read(&segment.device, at, read.len), read));
                }
            }
        }
        // The last read tends to end last, so the task is woken once.
        for (position, pending, read) in reads.into_iter().rev() {
            let Stored { segment, offset, .. } = &read.stored;
            let bytes =
                pending.finish().await.map_err(|cause| segment.unreadable(*offset, cause))?;
            values[position] = self.value(keys[position].as_ref(), &read, &bytes)?;
        }
        Ok(values)
    }

    /// The record at `address`, if there is one. This does not count as a use.
    pub(super) fn peek(&self, address: u32) -> Result<Option<(Bytes, Bytes)>> {
        let copy = |key: &[u8], value: &[u8]| {
            Some((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)))
        };
        let stored = match &*self.slots[address].lock() {
            Slot { in_dram: Some(location), .. } => return Ok(self.pages.read(*location, copy)),
            Slot { stored: Some(stored), .. } => stored.clone(),
            _ => return Ok(None),
        };
        stored.segment.read(stored.offset, stored.len as usize, |bytes| {
            pair(&stored, bytes).map(|(key, value)| copy(key, value))
        })
    }

    /// A slot that turns out free, or another key's, shows that `key` was deleted during this call.
    #[inline]
    fn look_up(&self, key: &[u8]) -> Lookup {
        let reads = self.counters.reads();
        let Some(address) = self.address(key) else {
            reads.misses.add(1);
            return Lookup::Answer(None);
        };
        let dice = self.note_use();
        let mut slot = self.slots[address].lock();
        let earlier_heat = slot.heat;
        self.heat_tracker.touch(&mut slot.heat);
        if let Some(location) = slot.in_dram {
            reads.dram.add(1);
            let copy =
                |found: &[u8], value: &[u8]| (found == key).then(|| Bytes::copy_from_slice(value));
            return Lookup::Answer(self.pages.read(location, copy));
        }
        let Some(stored) = slot.stored.clone() else { return Lookup::Answer(None) };
        let is_hot = self.heat_tracker.temperature(slot.heat) == Temperature::Hot;
        drop(slot);

        let fetched_bytes = if stored.segment.kind == TierKind::Nvm {
            reads.nvm.add(1);
            reads.nvm_bytes.add(stored.len.into());
            (is_hot && dice.is_multiple_of(SAMPLE)).then_some(stored.len)
        } else {
            reads.flash.add(1);
            let rest = || stored.segment.occupancy.lock().len - stored.offset;
            // A place on NVM costs a write and displaces another record, so one read does not earn it.
            let was_warm = self.heat_tracker.temperature(earlier_heat) > Temperature::Cold;
            (is_hot || was_warm).then(|| rest().min(BUFFER_BYTES).max(stored.len))
        };
        let len = fetched_bytes.unwrap_or(stored.len) as usize;
        Lookup::Read(Read { stored, len, promotes: fetched_bytes.is_some() })
    }

    /// The value of `key` in the `bytes` that `read` has brought.
    #[inline]
    fn value(&self, key: &[u8], read: &Read, bytes: &[u8]) -> Result<Option<Bytes>> {
        let (found, value) = pair(&read.stored, bytes)?;
        if read.promotes {
            self.promotions.offer(&read.stored, bytes);
        }
        Ok((found == key).then(|| Bytes::copy_from_slice(value)))
    }
}

/// The key and value in `bytes`, which were read from `stored`.
#[inline]
fn pair<'a>(stored: &Stored, bytes: &'a [u8]) -> Result<(&'a [u8], &'a [u8])> {
    Record::decode(bytes, stored.place())
        .and_then(|record| Some((record.key(), record.value()?)))
        .ok_or_else(|| stored.segment.damage(stored.offset))
}
