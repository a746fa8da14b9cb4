//! The one thread that appends to the log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::geometry::Location;
use super::head::Head;
use super::layout::Fit;
use super::log::Log;
use super::meter::{Meter, Shortfall, Stop};
use super::queue::{Order, Queued, Work};
use super::seals::{SealState, Standing};
use super::summary::{Item, Seal};
use crate::cache::stats::Skip;
use crate::device::AlignedBuf;
use crate::{Error, Result};

const SUMMARIES_PER_TIDY: usize = 64;
/// The time that closing keeps for the last summaries, and for the ledger.
const SUMMARY_MARGIN: Duration = Duration::from_secs(3);
const LEDGER_MARGIN: Duration = Duration::from_secs(1);

pub(super) struct Writer {
    log: Arc<Log>,
    meter: Meter,
    head: Option<Head>,
    /// The last head's buffer, kept for the next.
    spare: AlignedBuf,
    next_sequence: u64,
    rescued: VecDeque<Arc<Queued>>,
    shortfall: Shortfall,
    /// The first failure of the device while the present work was done.
    failure: Option<Error>,
    /// `Seals::changes` at the last tidying.
    changes_seen: u64,
}

impl Writer {
    pub(super) fn new(log: Arc<Log>, meter: Meter, head: Option<Head>, next_sequence: u64) -> Self {
        Self {
            log,
            meter,
            head,
            spare: AlignedBuf::default(),
            next_sequence,
            rescued: VecDeque::new(),
            shortfall: Shortfall::Wait,
            failure: None,
            changes_seen: 0,
        }
    }

    pub(super) fn run(mut self, tidy_interval: Duration) {
        let mut tidy_at = Instant::now() + tidy_interval;
        loop {
            let Work { blocks, order } = self.log.queue.take_work(tidy_at);
            self.shortfall = if order.is_some() { Shortfall::Refuse } else { Shortfall::Wait };
            self.failure = None;
            for block in blocks {
                self.append(&block);
                while let Some(block) = self.rescued.pop_front() {
                    self.append(&block);
                }
            }
            match order {
                // The caller may have stopped waiting.
                Some(Order::Flush(answer)) => drop(answer.send(self.persist(Shortfall::Refuse))),
                Some(Order::Close) => {
                    if let Err(error) = self.persist(Shortfall::Overdraw) {
                        tracing::warn!("{error}; the cache will be less warm when it is reopened");
                    }
                    return;
                }
                None if Instant::now() >= tidy_at => {
                    self.tidy();
                    tidy_at = Instant::now() + tidy_interval;
                }
                None => {}
            }
        }
    }

    fn append(&mut self, block: &Arc<Queued>) {
        if let Err(reason) = self.add_to_head(block) {
            self.drop_block(block, reason);
        }
        // Blocks that shrink a lot would otherwise fill the queue before they fill a write.
        let hoard = self.log.queue.capacity() / 2;
        if self.head.as_ref().is_some_and(|head| head.batch_charge() >= hoard) {
            self.write_batch();
        }
    }

    fn add_to_head(&mut self, block: &Arc<Queued>) -> Result<(), Skip> {
        if !self.log.index.lock(block.key.hash).is_waiting(block) {
            return Err(Skip::Superseded);
        }
        if !self.log.io.can_write(self.log.io.now()) || self.log.queue.closes_within(SUMMARY_MARGIN)
        {
            return Err(Skip::Device);
        }
        let (encoding, stored) = block.payload.encode();
        self.log.shrinkage.note(&block.payload, stored.len());
        if stored.len() > self.log.max_block_bytes {
            return Err(Skip::TooLarge);
        }
        loop {
            let Some(head) = &mut self.head else {
                self.open_segment().map_err(|stop| self.note(stop))?;
                continue;
            };
            match head.layout.fit(stored.len()) {
                Fit::At(place) => {
                    head.add(place, block, encoding, &stored);
                    return Ok(());
                }
                Fit::AfterWrite => self.write_batch(),
                Fit::SegmentFull => {
                    self.write_batch();
                    // Only the summary lets eviction find the segment's slots.
                    self.summarise_head(self.shortfall).map_err(|stop| self.note(stop))?;
                    self.spare = self.head.take().map(Head::into_buffer).unwrap_or_default();
                }
            }
        }
    }

    fn open_segment(&mut self) -> Result<(), Stop> {
        let geometry = self.log.geometry;
        let fresh = self.meter.segments_begun();
        let segment =
            if fresh < geometry.segments() { fresh } else { self.log.policy.usage.victim() };
        let seal =
            Seal { sequence: self.next_sequence, stamp: fastrand::u64(..), ..Seal::default() };
        self.next_sequence = self.next_sequence.saturating_add(1);

        self.meter.spend(geometry.page(), 0, self.shortfall)?;
        let held = self.rescued.iter().map(|block| self.log.footprint(block.payload.bytes.len()));
        let room = self.log.policy.rescue_room(geometry.segment_bytes(), held, self.log.io.now());
        self.rescued.extend(self.log.reclaim(segment, seal, room)?);
        self.meter.begin_segment(segment, self.shortfall)?;
        let head = Head::new(&self.log, segment, &seal, Vec::new());
        self.head = Some(head.reusing(std::mem::take(&mut self.spare)));
        Ok(())
    }

    /// Writes the blocks in hand, and moves them from the queue to the index.
    fn write_batch(&mut self) {
        let Some(mut head) = self.head.take_if(|head| !head.write_bytes().is_empty()) else {
            return;
        };
        let paid = self.prepare_write(&head);
        let attempted = paid.is_ok();
        let written = paid
            .and_then(|()| Ok(self.log.io.write(head.write_bytes(), head.write_offset())?))
            .map_err(|stop| self.note(stop));
        let now = self.log.io.now();
        for (block, location) in head.end_write(attempted) {
            match written {
                Ok(()) => self.publish(&mut head, &block, location, now),
                Err(reason) => self.drop_block(&block, reason),
            }
        }
        if written.is_ok() {
            self.log.io.note_sound_write();
        }
        self.head = Some(head);
    }

    fn prepare_write(&mut self, head: &Head) -> Result<(), Stop> {
        let continues = self.log.seals.lock(head.segment).seal.continuable;
        let seal_bytes = if continues { self.log.geometry.page() } else { 0 };
        self.meter.spend(head.write_bytes().len() + seal_bytes, 0, self.shortfall)?;
        if continues {
            self.log.continue_segment(head.segment)?;
        }
        Ok(())
    }

    fn publish(&self, head: &mut Head, block: &Arc<Queued>, location: Location, now: Duration) {
        let hash = block.key.hash;
        let mut slots = self.log.index.lock(hash);
        let wanted = slots.take_waiting(block);
        self.log.policy.usage.note_written(head.segment, 1, wanted.into(), now);
        self.log.policy.usage.note_hits(head.segment, block.hits_while_waiting(), now);
        if wanted {
            slots.insert(location, block.hits());
        }
        drop(slots);
        head.items.push(Item { hash, location, dead: !wanted });
        if block.rescued.is_some() {
            self.log.rescued.add(1);
        } else {
            self.log.queue.settle(block, Ok(()));
        }
    }

    fn drop_block(&self, block: &Arc<Queued>, reason: Skip) {
        self.log.index.lock(block.key.hash).take_waiting(block);
        if block.rescued.is_some() {
            self.log.evicted.add(1);
        } else {
            self.log.queue.settle(block, Err(reason));
        }
    }

    fn note(&mut self, stop: Stop) -> Skip {
        match stop {
            Stop::Budget => Skip::Budget,
            Stop::Device(error) => {
                self.failure.get_or_insert(error);
                Skip::Device
            }
        }
    }

    fn summarise_head(&mut self, shortfall: Shortfall) -> Result<(), Stop> {
        let Some(head) = &mut self.head else { return Ok(()) };
        let marked = self.log.seals.lock(head.segment).standing == Standing::Marked;
        let grown = head.summarised < head.items.len();
        if grown || marked {
            // Only a process that has paid for blocks may overdraw, or restarts could do so forever.
            let overdraws = shortfall == Shortfall::Overdraw;
            let shortfall = if overdraws && !grown { Shortfall::Refuse } else { shortfall };
            pay_for_summary(&self.log, &mut self.meter, &head.items, shortfall)?;
            self.log.write_summary(
                head.segment,
                &mut head.items,
                head.layout.used_bytes(),
                true,
            )?;
            head.summarised = head.items.len();
        }
        Ok(())
    }

    /// Gives up to `limit` marked segments new summaries, so that a restart finds their entries.
    fn summarise_marked(&mut self, mut limit: usize) -> Result<(), Stop> {
        let head = self.head.as_ref().map(|head| head.segment);
        for segment in (0..self.meter.segments_begun()).filter(|&segment| Some(segment) != head) {
            let SealState { seal, standing, .. } = *self.log.seals.lock(segment);
            if standing != Standing::Marked {
                continue;
            }
            if limit == 0 || self.log.queue.closes_within(LEDGER_MARGIN) {
                break;
            }
            if let Some(mut items) = self.log.read_summary(segment, &seal) {
                pay_for_summary(&self.log, &mut self.meter, &items, Shortfall::Refuse)?;
                self.log.write_summary(segment, &mut items, seal.used_bytes, seal.continuable)?;
                limit -= 1;
            }
        }
        Ok(())
    }

    /// Leaves nothing for a crash to lose, as far as the budget allows.
    fn persist(&mut self, shortfall: Shortfall) -> Result<()> {
        self.write_batch();
        let steps = [
            self.summarise_head(shortfall),
            self.summarise_marked(usize::MAX),
            self.meter.settle(shortfall),
        ];
        for stop in steps.into_iter().filter_map(Result::err) {
            self.note(stop);
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Catches up with what can wait. Failures have been counted, and the next tidying tries again.
    fn tidy(&mut self) {
        if !self.log.io.can_write(self.log.io.now()) {
            return;
        }
        // While keys keep changing, a new summary would only be marked again.
        let changes = self.log.seals.changes.get();
        if std::mem::replace(&mut self.changes_seen, changes) == changes {
            self.summarise_marked(SUMMARIES_PER_TIDY).ok();
            // A slow trickle may never fill the segment. Doubling keeps its summaries few.
            if self.head.as_ref().is_some_and(|head| head.items.len() > 2 * head.summarised) {
                self.summarise_head(Shortfall::Refuse).ok();
            }
        }
        self.meter.settle(Shortfall::Refuse).ok();
    }
}

impl Drop for Writer {
    /// Also runs if a user's codec panics.
    fn drop(&mut self) {
        self.log.queue.note_writer_gone();
    }
}

/// Pays for a summary and its seal, and in advance for the mark that mutable entries may need.
fn pay_for_summary(
    log: &Log,
    meter: &mut Meter,
    items: &[Item],
    shortfall: Shortfall,
) -> Result<(), Stop> {
    let page = log.geometry.page();
    let mark = if items.iter().any(|item| item.hash.is_mutable()) { page } else { 0 };
    meter.spend(log.geometry.summary_bytes(items.len()) + page, mark, shortfall)
}
