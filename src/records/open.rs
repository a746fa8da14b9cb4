//! Opening and closing: rebuilding the index, replaying the logs, and the two threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_utils::sync::Parker;

use super::config::Config;
use super::control::Control;
use super::directory::Directory;
use super::engine::Engine;
use super::flusher::Flusher;
use super::format::Change;
use super::index::Index;
use super::manifest::Manifest;
use super::nvm;
use super::promoter::Promoter;
use super::promotions::Promotions;
use super::reserve::Reserve;
use super::segment::{Stored, TierKind};
use super::storage::Storage;
use super::tier::Tier;
use crate::device::Device;
use crate::wal::{self, Tail};
use crate::{Error, ErrorKind, Result};

/// Closes the store when it is dropped.
pub(super) struct Open {
    pub engine: Arc<Engine>,
    pub nvm: Option<Arc<dyn Device>>,
    pub nvm_bytes: u64,
    pub directory: Arc<Directory>,
    threads: Vec<JoinHandle<()>>,
}

impl Open {
    pub(super) fn new(
        directory: Directory,
        mut manifest: Manifest,
        mut config: Config,
        index: Box<dyn Index>,
    ) -> Result<Self> {
        let opened = nvm::open(&config, &directory, &mut manifest)?;
        let nvm_bytes = opened.as_ref().map_or(0, |opened| opened.size);

        if manifest.flash.segments.is_empty() {
            manifest.flash.segment_bytes = config.flash_segment_bytes;
        }
        let size = directory.flash_bytes()?;
        let flash = Tier::new(directory.flash.clone(), TierKind::Flash, size, &manifest.flash)?;
        let space = directory.flash.free_bytes().map(|free| free.saturating_add(size));
        let (volume, segment_bytes) = (directory.volume.clone(), flash.segment_bytes.into());
        let reserve = Reserve::new(volume, directory.reserve_path(), segment_bytes, space);
        let space = space.map(|space| space.saturating_add(reserve.bytes()));
        config.capacity = config.capacity.or(space.map(|it| config.safe_capacity(it, nvm_bytes)));
        let (nvm, ledger) = opened.map(|opened| (opened.tier, opened.ledger)).unzip();

        let (flusher_parker, promoter_parker) = (Parker::new(), Parker::new());
        let control = Control::new(flusher_parker.unparker().clone());
        let promotions = Promotions::new(promoter_parker.unparker().clone());
        let engine = Arc::new(Engine::new(config, index, control, promotions, reserve));
        nvm.iter().chain([&flash]).try_for_each(|tier| adopt(&engine, tier))?;

        let Manifest { identity, logs, bucket, .. } = manifest;
        let (directory, device) = (Arc::new(directory), nvm.as_ref().map(|nvm| nvm.device.clone()));
        let mut open = Self { engine, nvm: device, nvm_bytes, directory, threads: Vec::new() };
        let (engine, directory) = (open.engine.clone(), open.directory.clone());
        let storage =
            Storage { engine, nvm, flash, ledger, bucket, identity, logs: logs.clone(), directory };
        open.spawn("nvtier-flusher", move |_| Flusher::new(storage).run(&flusher_parker))?;
        open.spawn("nvtier-promoter", move |engine| {
            Promoter { engine, nvm_bytes }.run(&promoter_parker);
            Ok(())
        })?;

        for path in logs.map(|number| open.directory.log_path(number)) {
            wal::replay(&*open.directory.volume, &path, Tail::MayBeTorn, |bytes| {
                Change::decode(bytes).map(|change| open.engine.replay(change))
            })?;
        }
        // If that cannot be written, the records can still be read.
        let _ = open.engine.control.checkpoint();
        Ok(open)
    }

    fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce(&Engine) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let engine = self.engine.clone();
        let spawned = thread::Builder::new().name(name.into()).spawn(move || {
            // The index is the user's code, and writers must hear if it panics.
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&engine)));
            let panicked =
                |_| Err(Error::new(ErrorKind::Io, format!("the thread {name} panicked")));
            let _ = engine.control.stop_writes_on_error(outcome.unwrap_or_else(panicked));
            engine.control.announce(0);
        });
        let dir = &self.directory.path;
        self.threads.push(spawned.map_err(|cause| Error::io(dir, "start a thread", cause))?);
        Ok(())
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.engine.control.request(|requests| requests.close = true);
        self.engine.promotions.wake_promoter();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        // It is left only if the last checkpoint failed.
        if let Some(Err(error)) = self.engine.log.write().take().map(|log| log.close()) {
            tracing::warn!(%error, "the records close without syncing their log");
        }
    }
}

/// Indexes the live records of a tier.
fn adopt(engine: &Engine, tier: &Tier) -> Result<()> {
    tier.segments.iter().try_for_each(|segment| {
        segment.for_each_live(|ordinal, place, record| {
            let len = record.bytes.len() as u32;
            let stored = Stored { segment: segment.clone(), offset: place.offset, len, ordinal };
            let twice = || Error::new(ErrorKind::Corrupt, "holds a key that is live twice");
            let is_new = engine.adopt(record.key(), stored);
            is_new.then_some(()).ok_or_else(|| twice().in_file(segment.device.path()))
        })
    })
}
