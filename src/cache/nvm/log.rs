//! The state of the log that readers and the writer share, and the reading of entries.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;

use super::entry::{Entry, entry_bytes};
use super::geometry::{Geometry, Location};
use super::index::{Index, Slots, Whereabouts};
use super::io::Io;
use super::packer::Packing;
use super::policy::Policy;
use super::queue::Queue;
use super::seals::Seals;
use crate::cache::codec::{self, Codec, PLAIN, Payload, Shrinkage};
use crate::cache::key::{HashedKey, KeyHash};
use crate::cache::stats::Counter;

pub(super) struct Log {
    pub(super) io: Io,
    pub(super) geometry: Geometry,
    pub(super) packing: Packing,
    pub(super) full_write: usize,
    pub(super) seed: u64,
    pub(super) max_block_bytes: usize,
    pub(super) index: Index,
    /// Each segment's stamp. It changes only while the index has no slot for the segment.
    pub(super) stamps: Box<[AtomicU64]>,
    pub(super) seals: Seals,
    pub(super) policy: Policy,
    pub(super) queue: Queue,
    pub(super) shrinkage: Shrinkage,
    pub(super) evicted: Counter,
    pub(super) rescued: Counter,
}

/// A block that the NVM tier has served.
#[derive(Clone)]
pub(crate) struct Hit {
    pub(crate) block: Bytes,
    pub(crate) stored_bytes: usize,
    /// Its hits so far, this one included.
    pub(crate) hits: u8,
}

/// A read that the index has called for.
#[derive(Clone, Copy)]
pub(super) struct Fetch {
    hash: KeyHash,
    location: Location,
    segment: usize,
    stamp: u64,
    hits: u8,
}

enum Probe {
    /// The index alone has the answer.
    Answer(Option<Hit>),
    Fetch(Fetch),
}

impl Log {
    /// One read of the device at most.
    #[inline]
    pub(super) fn read(
        &self,
        key: &HashedKey,
        codec: Option<&dyn Codec>,
        now: Duration,
    ) -> Option<Hit> {
        let fetch = match self.probe(key, codec, now) {
            Probe::Answer(block) => return block,
            Probe::Fetch(fetch) => fetch,
        };
        let read = self
            .io
            .read_entry(self.range(&fetch), |bytes| self.block(key, &fetch, Ok(bytes), codec));
        read.unwrap_or_else(|error| self.block(key, &fetch, Err(error), codec))
    }

    pub(super) fn read_many(
        &self,
        keys: &[HashedKey],
        codec: Option<&dyn Codec>,
        now: Duration,
    ) -> Vec<Option<Hit>> {
        if self.io.is_mapped() {
            return keys.iter().map(|key| self.read(key, codec, now)).collect();
        }
        let mut blocks = vec![None; keys.len()];
        let mut fetches = Vec::with_capacity(keys.len());
        for (position, key) in keys.iter().enumerate() {
            match self.probe(key, codec, now) {
                Probe::Answer(block) => blocks[position] = block,
                Probe::Fetch(fetch) => fetches.push((position, fetch)),
            }
        }
        let ranges: Vec<_> = fetches.iter().map(|(_, fetch)| self.range(fetch)).collect();
        self.io.read_many(&ranges, |number, bytes| {
            let (position, fetch) = &fetches[number];
            blocks[*position] = self.block(&keys[*position], fetch, bytes, codec);
        });
        blocks
    }

    #[inline]
    fn probe(&self, key: &HashedKey, codec: Option<&dyn Codec>, now: Duration) -> Probe {
        self.policy.note_lookup();
        let mut slots = self.index.lock(key.hash);
        match slots.hit(key) {
            Some(Whereabouts::Written(location, hits)) if self.io.can_read(now) => {
                let fetch = self.fetch(key.hash, location, hits);
                self.policy.usage.note_hits(fetch.segment, 1, now);
                Probe::Fetch(fetch)
            }
            Some(Whereabouts::Waiting(queued)) => {
                queued.note_hit();
                let hits = queued.hits();
                drop(slots);
                let Payload { encoding, bytes, .. } = &queued.payload;
                let block = match *encoding {
                    PLAIN => Some(bytes.clone()),
                    encoding => codec::decode(codec, encoding, bytes),
                };
                self.policy.note_hit(key);
                Probe::Answer(block.map(|block| Hit { block, stored_bytes: bytes.len(), hits }))
            }
            _ => Probe::Answer(None),
        }
    }

    #[inline]
    pub(super) fn fetch(&self, hash: KeyHash, location: Location, hits: u8) -> Fetch {
        let segment = self.geometry.segment_at(location.offset);
        Fetch { hash, location, hits, segment, stamp: self.stamps[segment].load(Ordering::Acquire) }
    }

    #[inline]
    pub(super) fn range(&self, fetch: &Fetch) -> (u64, usize) {
        (fetch.location.offset, fetch.location.read_bytes(&self.geometry))
    }

    #[inline]
    fn block(
        &self,
        key: &HashedKey,
        fetch: &Fetch,
        bytes: io::Result<&[u8]>,
        codec: Option<&dyn Codec>,
    ) -> Option<Hit> {
        let entry = self.verify(fetch, bytes).filter(|entry| entry.key == key.key)?;
        let block = codec::decode(codec, entry.encoding, entry.stored)?;
        self.policy.note_hit(key);
        Some(Hit { block, stored_bytes: entry.stored.len(), hits: fetch.hits })
    }

    /// The entry that a fetch has read. One that is damaged is counted, and not read again.
    #[inline]
    pub(super) fn verify<'a>(
        &self,
        fetch: &Fetch,
        bytes: io::Result<&'a [u8]>,
    ) -> Option<Entry<'a>> {
        let offset = fetch.location.offset;
        let entry = bytes.and_then(|bytes| {
            let damaged = || io::Error::other("the entry fails its checksum");
            Entry::decode(bytes, fetch.stamp, offset).ok_or_else(damaged)
        });
        match entry {
            Ok(_) => self.io.note_sound_read(),
            // The segment was reused during the read, which is no fault of the device.
            Err(_) if self.stamps[fetch.segment].load(Ordering::Acquire) != fetch.stamp => {}
            Err(ref cause) => {
                self.kill(&mut self.index.lock(fetch.hash), fetch.location);
                self.io.note_failed_read(offset, cause);
            }
        }
        entry.ok()
    }

    /// What a block of this size takes of a segment.
    pub(super) fn footprint(&self, stored_bytes: usize) -> usize {
        self.geometry.footprint(entry_bytes(stored_bytes), self.packing)
    }

    /// Stops serving the entry at a location.
    pub(super) fn kill(&self, slots: &mut Slots<'_>, location: Location) {
        if slots.kill(location) {
            self.policy.note_dead(self.geometry.segment_at(location.offset));
        }
    }
}
