//! One device of the tier, in use: its log, what runs that, and the reading of its blocks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::clock::Clock;
use super::io::Io;
use super::runtime::{Driver, STOPPED};
use crate::cache::codec::{self, Codec, Loaded};
use crate::cache::key::HashedKey;
use crate::cache::nvm::format::Entry;
use crate::cache::nvm::index::Queued;
use crate::cache::nvm::log::{Change, Fetch, Found, Request, Shared};
use crate::cache::stats::NvmStats;
use crate::device::PendingRead;
use crate::{Error, ErrorKind, Result};

/// How long a drive that is dropped waits for threads and reads that are still at work.
const STOP_TIME: Duration = Duration::from_millis(500);
const EXPULSION_TIME: Duration = Duration::from_secs(60);

pub(crate) struct Drive {
    pub(crate) shared: Arc<Shared>,
    pub(crate) driver: Arc<dyn Driver>,
    /// `None` in a simulation.
    io: Option<Arc<Io>>,
    report: Report,
    /// While it is out of the set, the second at which it may try to come back. Otherwise zero.
    expelled_until: AtomicU64,
}

/// What opening has found and done, apart from recovery.
#[derive(Default)]
pub(super) struct Report {
    pub(super) remarks: Vec<String>,
    pub(super) had_segments: bool,
    pub(super) fallback: Option<String>,
}

/// A block that the NVM tier has served.
#[derive(Clone)]
pub(crate) struct Hit {
    pub(crate) loaded: Loaded,
    /// Its hits so far, this one included.
    pub(crate) hits: u8,
}

/// A task's read.
pub(crate) enum Reading<'a> {
    Done(Option<Hit>),
    InFlight { drive: &'a Drive, key: HashedKey, fetch: Fetch, read: PendingRead },
}

impl Reading<'_> {
    pub(crate) fn is_in_flight(&self) -> bool {
        matches!(self, Self::InFlight { .. })
    }

    pub(crate) async fn finish(self, codec: Option<&dyn Codec>) -> Option<Hit> {
        let (drive, key, fetch, read) = match self {
            Self::Done(hit) => return hit,
            Self::InFlight { drive, key, fetch, read } => (drive, key, fetch, read),
        };
        let serve = |entry: Entry<'_>| drive.serve(&key, &entry, fetch.hits, codec);
        drive.io.as_ref()?.finish_read(&fetch, read, serve).await
    }
}

impl Drive {
    pub(super) fn new(
        shared: Arc<Shared>,
        driver: Arc<dyn Driver>,
        io: Option<Arc<Io>>,
        report: Report,
    ) -> Self {
        Self { shared, driver, io, report, expelled_until: AtomicU64::new(0) }
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.io.is_none()
    }

    pub(crate) fn is_expelled(&self) -> bool {
        self.expelled_until.load(Ordering::SeqCst) > 0
    }

    pub(crate) fn may_rejoin(&self, clock: &Clock) -> bool {
        let until = self.expelled_until.load(Ordering::SeqCst);
        until > 0 && clock.now().as_secs() >= until && self.shared.can_write(clock.now())
    }

    /// From this time on, or with `None` no longer.
    pub(crate) fn set_expelled(&self, now: Option<Duration>) {
        let until = now.map_or(0, |now| (now + EXPULSION_TIME).as_secs());
        self.expelled_until.store(until, Ordering::SeqCst);
    }

    #[inline]
    pub(crate) fn invalidate(&self, key: &HashedKey) -> Option<Change> {
        self.shared.invalidate(key.hash)
    }

    /// Submits the request at once. It goes on if the future is dropped.
    pub(crate) fn call_async(
        &self,
        request: &Request,
    ) -> impl Future<Output = Result<()>> + use<'_> {
        let (sender, reply) = futures_channel::oneshot::channel();
        self.driver.call_async(request, sender);
        async {
            let stopped = |_| Error::new(ErrorKind::Io, STOPPED).in_file(self.shared.name.as_ref());
            reply.await.map_err(stopped)?
        }
    }

    /// One read of the device at most.
    #[inline]
    pub(crate) fn read(
        &self,
        key: &HashedKey,
        codec: Option<&dyn Codec>,
        now: Duration,
    ) -> Option<Hit> {
        match self.shared.find(key.hash, now)? {
            Found::Waiting(block, hits) => self.serve_waiting(key, &block, hits, codec),
            Found::Written(fetch) => self
                .io
                .as_ref()?
                .read_entry(&fetch, |entry| self.serve(key, &entry, fetch.hits, codec)),
        }
    }

    /// As [`Drive::read`], for a task. It does not wait for the device.
    pub(crate) fn start_read(
        &self,
        key: HashedKey,
        codec: Option<&dyn Codec>,
        now: Duration,
    ) -> Reading<'_> {
        let Some(io) = self.io.as_ref().filter(|io| !io.is_memory()) else {
            return Reading::Done(self.read(&key, codec, now));
        };
        match self.shared.find(key.hash, now) {
            None => Reading::Done(None),
            Some(Found::Waiting(block, hits)) => {
                Reading::Done(self.serve_waiting(&key, &block, hits, codec))
            }
            Some(Found::Written(fetch)) => {
                Reading::InFlight { drive: self, key, fetch, read: io.start_read(&fetch) }
            }
        }
    }

    /// Does [`Drive::read`] for each key, and puts its result at the position that comes with it.
    pub(crate) fn read_many<'a>(
        &self,
        keys: impl Iterator<Item = (usize, &'a HashedKey)>,
        codec: Option<&dyn Codec>,
        now: Duration,
        hits: &mut [Option<Hit>],
    ) {
        let (mut fetches, mut wanted) =
            (Vec::with_capacity(hits.len()), Vec::with_capacity(hits.len()));
        for (position, key) in keys {
            match self.shared.find(key.hash, now) {
                None => {}
                Some(Found::Waiting(block, count)) => {
                    hits[position] = self.serve_waiting(key, &block, count, codec);
                }
                Some(Found::Written(fetch)) => {
                    fetches.push(fetch);
                    wanted.push((position, key));
                }
            }
        }
        let Some(io) = &self.io else { return };
        io.read_entries(&fetches, |number, entry| {
            let (position, key) = wanted[number];
            hits[position] = self.serve(key, &entry, fetches[number].hits, codec);
        });
    }

    /// In a simulation: the block's hits, if it is there.
    #[inline]
    pub(crate) fn read_nothing(
        &self,
        key: &HashedKey,
        stored_bytes: usize,
        now: Duration,
    ) -> Option<u8> {
        let found = self.shared.find(key.hash, now)?;
        self.shared.policy.note_hit(key);
        Some(match found {
            Found::Waiting(_, hits) => hits,
            Found::Written(fetch) => {
                self.shared.note_read(self.shared.read_bytes(&fetch, stored_bytes));
                fetch.hits
            }
        })
    }

    pub(crate) fn fallbacks(&self) -> impl Iterator<Item = String> {
        self.io.iter().flat_map(|io| io.fallbacks()).chain(self.report.fallback.clone())
    }

    /// What opening has found and done so far.
    pub(crate) fn opening(&self) -> String {
        let mut remarks = self.report.remarks.clone();
        let (blocks, unreadable) = self.shared.recovered();
        if !self.shared.is_recovered() {
            remarks.push(format!("recovering, with {blocks} blocks so far"));
        } else if self.report.had_segments || remarks.is_empty() {
            remarks.push(format!("kept {blocks} blocks"));
        }
        if unreadable > 0 {
            remarks.push(format!("dropped {unreadable} unreadable segments"));
        }
        remarks.join("; ")
    }

    pub(crate) fn stats(&self, now: Duration) -> NvmStats {
        let stats = self.shared.stats(now);
        let Some(io) = &self.io else {
            return NvmStats { medium: "simulation".to_owned(), index_bytes: 0, ..stats };
        };
        let (medium, io, opening) = (io.device.medium(), io.device.io_mode(), self.opening());
        NvmStats { medium, io, opening, healthy: stats.healthy && !self.is_expelled(), ..stats }
    }

    #[inline]
    fn serve(
        &self,
        key: &HashedKey,
        entry: &Entry<'_>,
        hits: u8,
        codec: Option<&dyn Codec>,
    ) -> Option<Hit> {
        let entry = Some(entry).filter(|entry| entry.key == key.key)?;
        let loaded = codec::decode(codec, entry.encoding, entry.stored)?;
        self.shared.policy.note_hit(key);
        Some(Hit { loaded, hits })
    }

    fn serve_waiting(
        &self,
        key: &HashedKey,
        block: &Queued,
        hits: u8,
        codec: Option<&dyn Codec>,
    ) -> Option<Hit> {
        let loaded = Some(block).filter(|it| it.key == *key)?.payload.loaded(codec)?;
        self.shared.policy.note_hit(key);
        Some(Hit { loaded, hits })
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        // After a close this does nothing. Without one, opening has failed and has its own error.
        let deadline = Instant::now() + STOP_TIME;
        self.driver.stop(None, deadline).ok();
        // The read of a future that has been dropped keeps the device locked until it ends.
        while self.io.as_ref().is_some_and(|io| io.has_reads_in_flight())
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}
