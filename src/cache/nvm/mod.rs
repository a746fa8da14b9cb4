//! The NVM tier: a log of stored blocks, written in large pieces and evicted a segment at a time.
//!
//! On the device: [`geometry`], [`superblock`], [`entry`], [`summary`].
//! Shared between threads: [`log`], with [`index`], [`queue`], [`seals`] and [`io`].
//! The writer's own: [`writer`], [`head`], [`reclaim`], [`meter`].
//! Plain state machines, which [`simulated`] runs too: [`policy`], [`eviction`],
//! [`layout`], [`packer`]. The simulator's own: [`contents`].

mod contents;
mod entry;
mod eviction;
mod geometry;
mod head;
mod health;
mod index;
mod io;
mod layout;
mod log;
mod meter;
mod open;
mod options;
mod packer;
mod policy;
mod queue;
mod reclaim;
mod recovery;
mod seals;
mod simulated;
mod summary;
mod superblock;
mod writer;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) use self::entry::ENTRY_HEADER;
pub use self::eviction::Eviction;
use self::geometry::Location;
pub(crate) use self::index::MAX_HITS;
pub(crate) use self::log::Hit;
use self::log::Log;
use self::open::Opened;
pub(crate) use self::options::Options;
pub(crate) use self::policy::Claim;
use self::queue::Queued;
pub(crate) use self::simulated::SimulatedNvm;
pub(crate) use self::superblock::read_ledger;
use super::codec::{Codec, Loaded, Payload};
use super::key::{HashedKey, KeyHash};
use super::stats::{NvmStats, Skip};
use crate::device::Device;
use crate::{Error, ErrorKind, Result};

const CLOSE_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Nvm {
    log: Arc<Log>,
    opening: String,
    recovered: u64,
    uncompressed: bool,
    /// Disconnects once the writer has let go of the log.
    writer_done: Mutex<Receiver<()>>,
}

impl Nvm {
    pub(crate) fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let Opened { log, writer, report } = open::open(device, options)?;
        let path = log.io.device.path();
        tracing::info!("{}: {report}", path.display());
        let recovered = log.policy.usage.live_entries();
        let tidy_interval = options.tidy_interval;
        let (running, writer_done) = mpsc::channel();
        thread::Builder::new()
            .name("nvtier-writer".into())
            .spawn(move || {
                writer.run(tidy_interval);
                drop(running);
            })
            .map_err(|cause| Error::io(path, "start its writer", cause))?;
        Ok(Self {
            log,
            opening: report,
            recovered,
            uncompressed: options.uncompressed,
            writer_done: Mutex::new(writer_done),
        })
    }

    pub(crate) fn seed(&self) -> u64 {
        self.log.seed
    }

    #[inline]
    pub(crate) fn note_dram_hit(&self, key: &HashedKey) {
        self.log.policy.note_hit(key);
    }

    #[inline]
    pub(crate) fn note_dram_eviction(&self) {
        self.log.policy.note_dram_eviction();
    }

    #[inline]
    pub(crate) fn read(
        &self,
        key: &HashedKey,
        codec: Option<&dyn Codec>,
        now: Instant,
    ) -> Option<Hit> {
        self.log.read(key, codec, self.log.io.time_at(now))
    }

    pub(crate) fn read_many(
        &self,
        keys: &[HashedKey],
        codec: Option<&dyn Codec>,
        now: Instant,
    ) -> Vec<Option<Hit>> {
        self.log.read_many(keys, codec, self.log.io.time_at(now))
    }

    /// The form in which this tier keeps a block.
    pub(crate) fn payload(&self, loaded: Loaded, codec: Option<&Arc<dyn Codec>>) -> Payload {
        if self.uncompressed {
            Loaded::new(loaded.block).into_payload(None)
        } else {
            loaded.into_payload(codec)
        }
    }

    /// Queues the block if it is admitted and there is room, and says whether the tier has it now.
    /// It never waits for the device.
    pub(crate) fn offer(&self, key: &HashedKey, payload: Payload, claim: Claim) -> bool {
        let queued = self.enqueue(key, payload, claim).inspect_err(|&it| self.log.queue.refuse(it));
        matches!(queued, Ok(()) | Err(Skip::Present))
    }

    /// Queues the block without asking the filter, once the queue has room to spare for readers.
    pub(crate) fn inherit(&self, key: &HashedKey, payload: Payload) {
        self.log.queue.wait_for_room();
        self.offer(key, payload, Claim::Inherited);
    }

    /// Counts a lookup that [`Nvm::contains`] has answered.
    pub(crate) fn note_miss(&self) {
        self.log.policy.note_lookup();
    }

    pub(crate) fn admits_on_write(&self) -> bool {
        self.log.policy.admits_on_write()
    }

    pub(crate) fn contains(&self, key: &HashedKey) -> bool {
        self.log.index.lock(key.hash).contains(key)
    }

    fn enqueue(&self, key: &HashedKey, payload: Payload, claim: Claim) -> Result<(), Skip> {
        let log = &*self.log;
        let length = payload.bytes.len();
        if length > log.max_block_bytes {
            return Err(Skip::TooLarge);
        } else if log.policy.is_bypassed() {
            // Reading the clock would be most of what a bypassed block costs.
            return Err(Skip::Bypass);
        }
        let now = log.io.now();
        let footprint = log.footprint(log.shrinkage.expected_bytes(&payload));
        let allowance = log.policy.judge(key, (length, footprint), claim, now)?;
        if !log.io.can_write(now) {
            return Err(Skip::Device);
        }
        let block = Arc::new(Queued::new(*key, payload, None));
        let mut slots = log.index.lock(key.hash);
        if slots.contains(key) {
            return Err(Skip::Present);
        }
        log.queue.push(&block, allowance)?;
        slots.add_waiting(block);
        log.policy.note_admitted();
        Ok(())
    }

    /// Stops serving the key at once, with no I/O. Another key that shares its signature goes too.
    pub(crate) fn retire(&self, key: &HashedKey) -> Retired<'_> {
        let mut slots = self.log.index.lock(key.hash);
        slots.cancel_waiting(key);
        let locations = slots.locations();
        locations.iter().for_each(|&location| self.log.kill(&mut slots, location));
        Retired { log: &self.log, hash: key.hash, locations }
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.log.queue.request_flush().recv().unwrap_or_else(|_| {
            // The writer drops this request before it has unwound far enough to say so itself.
            self.log.queue.note_writer_gone();
            let error = Error::new(ErrorKind::Io, "the cache's writer has stopped after a panic");
            Err(error.in_file(self.log.io.device.path()))
        })
    }

    pub(crate) fn fallbacks(&self) -> Vec<String> {
        self.log.io.device.fallbacks()
    }

    pub(crate) fn stats(&self) -> NvmStats {
        let Log { io, geometry, index, policy, queue, .. } = &*self.log;
        let tally = queue.tally();
        NvmStats {
            medium: io.device.medium(),
            io: io.device.io_mode(),
            opening: self.opening.clone(),
            healthy: io.can_write(io.now()),
            capacity: geometry.device_bytes(),
            max_block_bytes: self.log.max_block_bytes as u64,
            entries: policy.usage.live_entries(),
            recovered: self.recovered,
            bytes_read: io.bytes_read.get(),
            bytes_written: io.bytes_written.get(),
            index_bytes: index.memory_bytes() as u64,
            admission_bytes: policy.memory_bytes() as u64,
            buffer_bytes: tally.queued_bytes as u64,
            offered: tally.written + tally.queued + tally.skipped.total(),
            written: tally.written,
            queued: tally.queued,
            skipped: tally.skipped,
            evicted: self.log.evicted.get(),
            rescued: self.log.rescued.get(),
            read_errors: io.read_errors.get(),
            write_errors: io.write_errors.get(),
        }
    }
}

impl Drop for Nvm {
    fn drop(&mut self) {
        self.log.queue.request_close(Instant::now() + CLOSE_TIME);
        if self.writer_done.get_mut().recv_timeout(CLOSE_TIME) == Err(RecvTimeoutError::Timeout) {
            let path = self.log.io.device.path().display();
            tracing::warn!("{path}: a write is stuck; the device stays locked until it returns");
        }
    }
}

/// Entries that are no longer served, but that a restart might still find.
#[must_use]
pub(crate) struct Retired<'a> {
    log: &'a Log,
    hash: KeyHash,
    locations: Vec<Location>,
}

impl Retired<'_> {
    /// May write and sync, so no other lock may be held. After an error the dead slots stay, and the
    /// next change of the key tries again.
    pub(crate) fn make_durable(self) -> Result<()> {
        let Self { log, hash, locations } = self;
        if hash.is_mutable() {
            log.mark_doubtful_segments()?;
        }
        for location in locations {
            if hash.is_mutable() {
                log.seals.changes.add(1);
                log.mark_and_bury(hash, location)?;
            } else {
                log.index.lock(hash).bury(location);
            }
        }
        Ok(())
    }
}
