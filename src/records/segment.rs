//! A stretch of NVM or flash that is filled once, and which of its records still count.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::format::{Chain, Place, Record};
use super::manifest::Listing;
use crate::device::{self, Device};
use crate::{Error, ErrorKind, Result};

/// The two tiers that keep records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TierKind {
    Nvm,
    Flash,
}

/// Its space is not reused while anyone holds it, so a read needs no lock.
pub(super) struct Segment {
    pub device: Arc<dyn Device>,
    pub kind: TierKind,
    /// Its number on the device, and the offset that this gives it.
    pub position: u32,
    pub start: u64,
    /// New for each use of the position.
    pub salt: u64,
    pub occupancy: Mutex<Occupancy>,
}

#[derive(Default)]
pub(super) struct Occupancy {
    /// The bytes written, with padding.
    pub len: u32,
    pub records: u32,
    pub live_bytes: u32,
    /// A bit for each record, in their order.
    pub live: Vec<u64>,
}

impl Occupancy {
    pub(super) fn is_sparse(&self) -> bool {
        self.live_bytes < self.len / 2
    }

    /// Counts the next record, as dead, and returns its ordinal.
    pub(super) fn add_record(&mut self) -> u32 {
        self.records += 1;
        self.live.resize(self.records.div_ceil(u64::BITS) as usize, 0);
        self.records - 1
    }
}

/// The word and the bit that stand for `ordinal` in a bitmap.
pub(super) fn bit(ordinal: u32) -> (usize, u64) {
    ((ordinal / u64::BITS) as usize, 1 << (ordinal % u64::BITS))
}

impl Segment {
    pub(super) fn listing(&self) -> Listing {
        let Occupancy { len, records, ref live, .. } = *self.occupancy.lock();
        Listing { position: self.position, salt: self.salt, len, records, live: live.clone() }
    }

    /// Reads the whole segment, and hands over each record that was live, with its ordinal.
    ///
    /// Damage is passed over: as padding if no record is lost, and otherwise as one dead record. Where
    /// that is a wrong guess, so are the ordinals after it, but the segment then ends early or late,
    /// which is an error.
    pub(super) fn for_each_live(
        &self,
        mut visit: impl FnMut(u32, Place, Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let Listing { len, records, live, .. } = self.listing();
        let is_live = |(word, bit): (usize, u64)| live[word] & bit != 0;
        if live.iter().all(|&word| word == 0) {
            return Ok(());
        }
        self.read(0, len as usize, |rest| {
            let mut chain = Chain { rest, place: Place { salt: self.salt, offset: 0 } };
            let mut none_is_lost = None;
            for ordinal in 0..records {
                let next = chain.next().or_else(|| {
                    let count = || chain.clone().count_sound() == (records - ordinal) as usize;
                    none_is_lost.get_or_insert_with(count).then(|| chain.next_sound())?
                });
                match next {
                    Some((place, record)) if is_live(bit(ordinal)) => {
                        visit(ordinal, place, record)?
                    }
                    Some(_) => {}
                    None => {
                        let offset = chain.place.offset;
                        if is_live(bit(ordinal)) || !chain.skip_damage() {
                            return Err(self.damage(offset));
                        }
                    }
                }
            }
            chain.next_sound().map_or(Ok(()), |_| {
                let message =
                    format!("segment at offset {} is not as the manifest lists it", self.start);
                Err(Error::new(ErrorKind::Corrupt, message)
                    .in_file(self.device.path())
                    .at(self.start))
            })
        })
    }

    #[inline]
    pub(super) fn read<T>(
        &self,
        offset: u32,
        len: usize,
        consume: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        device::read_range(&*self.device, self.on_device(offset), len, consume)
            .map_err(|cause| self.unreadable(offset, cause))?
    }

    #[inline]
    pub(super) fn on_device(&self, offset: u32) -> u64 {
        self.start + u64::from(offset)
    }

    pub(super) fn unreadable(&self, offset: u32, cause: io::Error) -> Error {
        let at = self.on_device(offset);
        Error::io(self.device.path(), format_args!("read at offset {at}"), cause).at(at)
    }

    pub(super) fn damage(&self, offset: u32) -> Error {
        let at = self.on_device(offset);
        Error::new(ErrorKind::Corrupt, format!("record at offset {at} fails its checksum"))
            .in_file(self.device.path())
            .at(at)
    }
}

/// A record's copy in a segment.
#[derive(Clone)]
pub(super) struct Stored {
    pub segment: Arc<Segment>,
    pub offset: u32,
    pub len: u32,
    pub ordinal: u32,
}

impl Stored {
    #[inline]
    pub(super) fn place(&self) -> Place {
        Place { salt: self.segment.salt, offset: self.offset }
    }

    pub(super) fn mark_live(&self) {
        let (mut occupancy, (word, bit)) = (self.segment.occupancy.lock(), bit(self.ordinal));
        occupancy.live[word] |= bit;
        occupancy.live_bytes += self.len;
    }

    /// Returns whether that has made a segment of flash due for reclaiming.
    pub(super) fn mark_dead(self) -> bool {
        let (mut occupancy, (word, bit)) = (self.segment.occupancy.lock(), bit(self.ordinal));
        let was_sparse = occupancy.is_sparse();
        occupancy.live[word] &= !bit;
        occupancy.live_bytes -= self.len;
        self.segment.kind == TierKind::Flash && occupancy.is_sparse() && !was_sparse
    }
}
