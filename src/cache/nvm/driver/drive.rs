//! One device of the tier, in use: its log, what runs that, and the reading of its blocks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::io::Io;
use super::runtime::Driver;
use crate::cache::codec::{self, Codec, PLAIN, Payload};
use crate::cache::key::HashedKey;
use crate::cache::nvm::format::Entry;
use crate::cache::nvm::index::Queued;
use crate::cache::nvm::log::{Change, Found, Shared};
use crate::cache::stats::NvmStats;

/// How long a drive that is dropped without a close waits for its threads.
const STOP_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Drive {
    pub(crate) shared: Arc<Shared>,
    pub(crate) driver: Arc<dyn Driver>,
    /// `None` in a simulation.
    io: Option<Arc<Io>>,
    report: Report,
    is_expelled: AtomicBool,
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
    pub(crate) block: Bytes,
    pub(crate) stored_bytes: usize,
    /// Its hits so far, this one included.
    pub(crate) hits: u8,
}

impl Drive {
    pub(super) fn new(
        shared: Arc<Shared>,
        driver: Arc<dyn Driver>,
        io: Option<Arc<Io>>,
        report: Report,
    ) -> Self {
        Self { shared, driver, io, report, is_expelled: AtomicBool::new(false) }
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.io.is_none()
    }

    pub(crate) fn is_expelled(&self) -> bool {
        self.is_expelled.load(Ordering::Acquire)
    }

    pub(crate) fn set_expelled(&self) {
        self.is_expelled.store(true, Ordering::Release);
    }

    #[inline]
    pub(crate) fn invalidate(&self, key: &HashedKey) -> Option<Change> {
        self.shared.invalidate(key.hash)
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
        self.io.iter().flat_map(|io| io.device.fallbacks()).chain(self.report.fallback.clone())
    }

    /// What opening has found and done so far.
    pub(crate) fn opening(&self) -> String {
        let mut remarks = self.report.remarks.clone();
        let (blocks, unreadable) = self.shared.recovered();
        if self.shared.recovery_progress() < 1.0 {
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
        let block = codec::decode(codec, entry.encoding, entry.stored)?;
        self.shared.policy.note_hit(key);
        Some(Hit { block, stored_bytes: entry.stored.len(), hits })
    }

    fn serve_waiting(
        &self,
        key: &HashedKey,
        block: &Queued,
        hits: u8,
        codec: Option<&dyn Codec>,
    ) -> Option<Hit> {
        let Payload { encoding, bytes, .. } = &Some(block).filter(|it| it.key == *key)?.payload;
        let block = match *encoding {
            PLAIN => bytes.clone(),
            encoding => codec::decode(codec, encoding, bytes)?,
        };
        self.shared.policy.note_hit(key);
        Some(Hit { block, stored_bytes: bytes.len(), hits })
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        // After a close this does nothing. Without one, opening has failed and has its own error.
        self.driver.stop(None, Instant::now() + STOP_TIME).ok();
    }
}
