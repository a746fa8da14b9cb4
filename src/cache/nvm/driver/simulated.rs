//! Runs a log without a device or any data, on its caller's thread. Every action succeeds at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;

use super::clock::Clock;
use super::drive::{Drive, Report};
use super::runtime::Driver;
use crate::Result;
use crate::cache::codec::{PLAIN, Payload};
use crate::cache::key::{HashedKey, Key, KeyHash};
use crate::cache::nvm::format::{Geometry, Item, Location, Superblock};
use crate::cache::nvm::log::{
    Action, Append, Event, Fetch, Journaled, Log, Options, Request, Rescue, Shared, Start, Ticket,
};
use crate::wear::StoredLedger;

/// Timers fire no closer together than this.
const TIMER_STEP: Duration = Duration::from_micros(1);

/// A drive of `capacity` bytes that has just been formatted.
pub(crate) fn simulate(
    capacity: u64,
    seed: u64,
    options: &Options,
    is_ideal: bool,
    clock: &Clock,
) -> Result<Drive> {
    let geometry = if is_ideal { Geometry::ideal(capacity)? } else { Geometry::new(capacity, 1) };
    let start = Start {
        name: String::new(),
        capacity,
        packing: options.io.mode.into(),
        superblock: Superblock::new(seed, geometry, StoredLedger::new(UNIX_EPOCH)),
        must_store: true,
        journaled: Journaled::Whole(Vec::new()),
        boot_id: Some(0),
        wall_clock: UNIX_EPOCH,
    };
    let log = Log::new(start, options)?;
    let shared = Arc::clone(log.shared());
    let model = Model { log, shared: Arc::clone(&shared), segments: Vec::new() };
    let driver =
        Simulated { model: Mutex::new(model), clock: clock.clone(), due_nanos: AtomicU64::new(0) };
    driver.call(&Request::Store)?;
    Ok(Drive::new(shared, Arc::new(driver), None, Report::default()))
}

struct Simulated {
    model: Mutex<Model>,
    clock: Clock,
    /// When the log next has something to do.
    due_nanos: AtomicU64,
}

struct Model {
    log: Log,
    shared: Arc<Shared>,
    /// The stamp and the entries of each, in the order of their writing.
    segments: Vec<(u64, Vec<Written>)>,
}

#[derive(Clone, Copy)]
struct Written {
    hash: KeyHash,
    /// In its segment.
    offset: u32,
    stored_bytes: u32,
}

impl Simulated {
    fn run(&self, model: &mut Model) {
        let now = self.clock.now();
        let mut time = Duration::ZERO;
        while let Some(deadline) = model.log.deadline().map(|it| it.max(time + TIMER_STEP))
            && deadline < now
        {
            time = deadline;
            model.run(time);
        }
        model.run(now);
        let due = model.log.deadline().and_then(|it| u64::try_from(it.as_nanos()).ok());
        self.due_nanos.store(due.unwrap_or(u64::MAX), Relaxed);
    }
}

impl Driver for Simulated {
    fn wake(&self) {
        self.due_nanos.store(0, Relaxed);
    }

    #[inline]
    fn catch_up(&self) {
        if self.clock.now().as_nanos() >= self.due_nanos.load(Relaxed).into() {
            self.run(&mut self.model.lock());
        }
    }

    fn submit(&self, request: &Request) -> Ticket {
        self.model.lock().log.submit(request)
    }

    fn wait(&self, ticket: Ticket) -> Result<()> {
        let mut model = self.model.lock();
        self.run(&mut model);
        // Without a reply, a change waits for time to pass, which a trace does not.
        model.log.poll_reply(ticket).unwrap_or(Ok(()))
    }

    fn stop(&self, _: Option<Ticket>, _: Instant) -> Result<()> {
        Ok(())
    }
}

impl Model {
    fn run(&mut self, now: Duration) {
        self.log.advance(now);
        while self.log.has_actions() {
            while let Some(action) = self.log.poll_action() {
                let event = self.perform(action);
                self.log.handle(event, now);
            }
            self.log.advance(now);
        }
    }

    fn perform(&mut self, action: Action) -> Event {
        match action {
            Action::WriteSuperblock(_) => Event::SuperblockWritten(Ok(())),
            Action::Sync => Event::Synced(Ok(())),
            Action::WriteJournal(_) => Event::JournalWritten(Ok(())),
            Action::Encode(blocks) => {
                let encoded = blocks.into_iter().map(|it| (Arc::clone(&it), it.payload.encode()));
                Event::Encoded(encoded.collect())
            }
            Action::Append(append) => {
                self.append(&append);
                Event::Appended(append, Ok(()))
            }
            Action::WriteFooter(segment, _) => Event::FooterWritten(segment, Ok(())),
            // A simulation starts with no segments.
            Action::ReadSeals(segments) => {
                Event::SealsRead(segments.start, vec![None; segments.len()])
            }
            Action::Restore(batch) => Event::Restored(batch.apply(Vec::new(), &self.shared)),
            Action::ReadSummary(segment, seal) => {
                Event::SummaryRead(segment, Some(self.summary(segment, seal.entries as usize)))
            }
            Action::ReadEntries(rescue) => Event::EntriesRead(rescue.segment, self.entries(rescue)),
            Action::Discard(segment) => Event::Discarded(segment),
            Action::Index(work) => {
                work.run(&self.shared);
                Event::IndexWorked(work)
            }
        }
    }

    fn append(&mut self, append: &Append) {
        self.segments.resize_with(self.segments.len().max(append.segment + 1), Default::default);
        let (stamp, entries) = &mut self.segments[append.segment];
        if std::mem::replace(stamp, append.stamp) != append.stamp {
            entries.clear();
        }
        let start = self.shared.geometry.segment_start(append.segment);
        entries.extend(append.blocks.iter().map(|(location, block, payload)| Written {
            hash: block.key.hash,
            offset: (location.offset - start) as u32,
            stored_bytes: payload.length as u32,
        }));
    }

    fn summary(&self, segment: usize, entries: usize) -> Vec<Item> {
        let geometry = &self.shared.geometry;
        let item = |&Written { hash, offset, stored_bytes }: &Written| {
            let offset = geometry.segment_start(segment) + u64::from(offset);
            let location = Location::new(offset, geometry.entry_bytes(stored_bytes as usize));
            Item { hash, location, dead: false }
        };
        self.segments[segment].1.iter().take(entries).map(item).collect()
    }

    fn entries(&mut self, mut rescue: Rescue) -> Vec<(Fetch, HashedKey, Payload)> {
        let (shared, written) = (&self.shared, &mut self.segments[rescue.segment].1);
        let start = shared.geometry.segment_start(rescue.segment);
        written.sort_unstable_by_key(|entry| entry.offset);
        let fetches = std::mem::take(&mut rescue.fetches);
        let read = |fetch: Fetch| {
            let offset = (fetch.location.offset - start) as u32;
            let position = written.binary_search_by_key(&offset, |entry| entry.offset).ok()?;
            let length = written[position].stored_bytes as usize;
            rescue.take_room(shared, length).then(|| {
                shared.note_read(shared.read_bytes(&fetch, length));
                // A simulation tells keys apart by their hashes alone.
                let key = HashedKey { key: Key::immutable(0), hash: fetch.hash };
                (fetch, key, Payload { length, ..Payload::stored(PLAIN, Bytes::new()) })
            })
        };
        fetches.into_iter().filter_map(read).collect()
    }
}
