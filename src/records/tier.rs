//! The segments of one device: appending to the newest, and reusing the ones that were emptied.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::batch::RecordBatch;
use super::format::{self, Place};
use super::manifest::Layout;
use super::segment::{Occupancy, Segment, Stored, TierKind};
use crate::device::{AlignedBuf, Device, PAGE};
use crate::{Error, ErrorKind, Result};

/// NVM has a fixed number of segments after its label. The file on flash grows and shrinks.
pub(super) struct Tier {
    pub device: Arc<dyn Device>,
    pub kind: TierKind,
    pub segment_bytes: u32,
    /// Oldest first. The last is the one being filled.
    pub segments: Vec<Arc<Segment>>,
    /// Empty, but the manifest may still list them.
    retired: Vec<Arc<Segment>>,
    /// No longer listed, but a reader may still be in them.
    unlisted: Vec<Arc<Segment>>,
    free: BTreeSet<u32>,
    positions: u32,
    buffer: AlignedBuf,
    unsynced: bool,
    /// Whether the last segment may take more records.
    has_head: bool,
}

/// The records that the next write takes.
#[derive(Clone, Copy)]
pub(super) struct Run {
    count: usize,
    /// With padding.
    pub bytes: u32,
    pub starts_segment: bool,
}

impl Tier {
    /// Takes over the segments of `layout`, whose live bytes are yet to be counted. `size` is the device's.
    pub(super) fn new(
        device: Arc<dyn Device>,
        kind: TierKind,
        size: u64,
        layout: &Layout,
    ) -> Result<Self> {
        if device.alignment() > PAGE {
            let message =
                format!("needs an alignment of {}; 4 KiB is the most", device.alignment());
            return Err(Error::invalid(message).in_file(device.path()));
        }
        let mut tier = Self {
            device,
            kind,
            segment_bytes: layout.segment_bytes,
            segments: Vec::new(),
            retired: Vec::new(),
            unlisted: Vec::new(),
            free: BTreeSet::new(),
            positions: 0,
            buffer: AlignedBuf::default(),
            unsynced: false,
            // A fuzzer's noise in padding passes for a record once something is appended behind it.
            has_head: !cfg!(fuzzing),
        };
        let positions = size.saturating_sub(tier.start(0)) / u64::from(tier.segment_bytes);
        tier.positions = u32::try_from(positions).unwrap_or(u32::MAX);
        tier.free = (0..tier.positions).collect();
        for listing in &layout.segments {
            if !tier.free.remove(&listing.position) {
                let end = tier.start(listing.position) + u64::from(tier.segment_bytes);
                let message = format!("has {size} bytes, but holds records up to offset {end}");
                return Err(Error::new(ErrorKind::Corrupt, message).in_file(tier.device.path()));
            }
            let live = listing.live.clone();
            let occupancy =
                Occupancy { len: listing.len, records: listing.records, live_bytes: 0, live };
            tier.push(listing.position, listing.salt, occupancy);
        }
        Ok(tier)
    }

    pub(super) fn layout(&self) -> Layout {
        let segments = self.segments.iter().map(|segment| segment.listing()).collect();
        Layout { segment_bytes: self.segment_bytes, segments }
    }

    pub(super) fn positions(&self) -> usize {
        self.positions as usize
    }

    pub(super) fn free_segments(&self) -> usize {
        self.free.len()
    }

    /// Those that a new manifest would set free.
    pub(super) fn retired_segments(&self) -> usize {
        self.retired.len()
    }

    /// All that hold no records, whether or not they are free yet.
    pub(super) fn idle_segments(&self) -> usize {
        self.positions() - self.segments.len()
    }

    /// The full segment with the fewest live bytes, if it is over half dead.
    pub(super) fn sparsest(&self) -> Option<Arc<Segment>> {
        let (_, full) = self.segments.split_last()?;
        let sparse = full.iter().filter(|segment| segment.occupancy.lock().is_sparse());
        sparse.min_by_key(|segment| segment.occupancy.lock().live_bytes).cloned()
    }

    /// What one write of at most `limit` bytes can take of `batch`, from its record `first` on; `None` if there is no room.
    pub(super) fn plan(&self, batch: &RecordBatch, first: usize, limit: u64) -> Option<Run> {
        let run_within = |room: u32, starts_segment| {
            let (count, bytes) =
                batch.fitting(first, limit.min(room.into()) as usize / PAGE * PAGE);
            let bytes = bytes.next_multiple_of(PAGE) as u32;
            (count > 0).then_some(Run { count, bytes, starts_segment })
        };
        let head = self.segments.last().filter(|_| self.has_head);
        let room = head.map(|head| self.segment_bytes - head.occupancy.lock().len);
        let can_start = self.kind == TierKind::Flash || !self.free.is_empty();
        room.and_then(|room| run_within(room, false))
            .or_else(|| run_within(self.segment_bytes, true).filter(|_| can_start))
    }

    /// Writes a planned run. Its copies count as dead until they are marked live. After a failure
    /// the run can be written again.
    pub(super) fn write(
        &mut self,
        batch: &RecordBatch,
        first: usize,
        run: Run,
    ) -> Result<Vec<Stored>> {
        let segment = match self.segments.last() {
            Some(head) if !run.starts_segment => head.clone(),
            _ => self.start_segment()?,
        };
        let start = segment.occupancy.lock().len;
        self.buffer.resize(run.bytes as usize);
        let (mut filled, mut spans) = (0, Vec::with_capacity(run.count));
        for record in (first..first + run.count).map(|position| batch.record(position)) {
            let (copy, offset) =
                (&mut self.buffer[filled..][..record.len()], start + filled as u32);
            copy.copy_from_slice(record);
            format::seal(copy, Place { salt: segment.salt, offset });
            spans.push((offset, record.len() as u32));
            filled += record.len();
        }
        self.buffer[filled..].fill(0);

        let at = segment.start + u64::from(start);
        self.unsynced = true;
        if let Err(cause) = self.device.write_at(&self.buffer, at) {
            if run.starts_segment {
                self.free.extend(self.segments.pop().map(|segment| segment.position));
            }
            let action = format_args!("write at offset {at}");
            return Err(Error::io(self.device.path(), action, cause).at(at));
        }
        let mut occupancy = segment.occupancy.lock();
        occupancy.len += run.bytes;
        let stored = |(offset, len)| Stored {
            segment: segment.clone(),
            offset,
            len,
            ordinal: occupancy.add_record(),
        };
        Ok(spans.into_iter().map(stored).collect())
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        if std::mem::take(&mut self.unsynced) {
            self.device.sync().map_err(|cause| Error::io(self.device.path(), "sync", cause))?;
        }
        Ok(())
    }

    /// Leaves a segment without live records out of the next manifest.
    pub(super) fn retire(&mut self, segment: &Arc<Segment>) {
        self.segments.retain(|other| !Arc::ptr_eq(other, segment));
        self.retired.push(segment.clone());
    }

    /// Frees the retired segments, once a manifest without them is durable.
    pub(super) fn release(&mut self) -> Result<()> {
        self.unlisted.append(&mut self.retired);
        self.collect();
        let before = self.positions;
        while self.kind == TierKind::Flash
            && self.positions > 0
            && self.free.remove(&(self.positions - 1))
        {
            self.positions -= 1;
        }
        if self.positions < before { self.resize() } else { Ok(()) }
    }

    /// Frees the unlisted segments that their last readers have left.
    pub(super) fn collect(&mut self) {
        let left = self.unlisted.extract_if(.., |segment| Arc::get_mut(segment).is_some());
        self.free.extend(left.map(|segment| segment.position));
    }

    /// Gives the room of the free segments back to the file system, where it can take it.
    pub(super) fn discard_free(&self) {
        for &position in &self.free {
            let _ = self.device.discard(self.start(position), self.segment_bytes.into());
        }
    }

    fn start_segment(&mut self) -> Result<Arc<Segment>> {
        let position = match self.free.pop_first() {
            Some(position) => position,
            None => {
                self.positions += 1;
                self.resize().inspect_err(|_| self.positions -= 1)?;
                self.positions - 1
            }
        };
        self.has_head = true;
        Ok(self.push(position, fastrand::u64(..), Occupancy::default()))
    }

    fn push(&mut self, position: u32, salt: u64, occupancy: Occupancy) -> Arc<Segment> {
        let (device, kind, start) = (self.device.clone(), self.kind, self.start(position));
        let occupancy = Mutex::new(occupancy);
        let segment = Arc::new(Segment { device, kind, position, start, salt, occupancy });
        self.segments.push(segment.clone());
        segment
    }

    fn resize(&self) -> Result<()> {
        let size = self.start(self.positions);
        self.device.resize(size).map_err(|cause| {
            Error::io(self.device.path(), format_args!("make it {size} bytes long"), cause)
        })
    }

    fn start(&self, position: u32) -> u64 {
        let label = if self.kind == TierKind::Nvm { PAGE as u64 } else { 0 };
        label + u64::from(position) * u64::from(self.segment_bytes)
    }
}
