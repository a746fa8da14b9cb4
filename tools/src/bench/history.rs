//! What this run has written to one store, so that `--verify` can tell a stale value.
//!
//! Writers of one key take turns, and draw their stamps inside the turn. So a key's stamps rise in
//! the order of its writes, and a read must give at least the stamp of any write that ended before
//! the read began.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use xxhash_rust::xxh3::xxh3_64;

const SHARDS: usize = 1024;

/// The stamp of loaded values.
pub(super) const LOADED: u64 = 0;

pub(super) struct History {
    /// Starts at the time of day, above the stamps of earlier runs. If the time was set back, a
    /// stale value may pass, but a right one is never refused.
    clock: AtomicU64,
    /// Without `--verify` there are none, and writers neither wait nor are remembered.
    shards: Vec<Shard>,
}

/// Lock order: `turn`, then `latest`. Readers take only `latest`, and so never wait for I/O.
#[derive(Default)]
struct Shard {
    turn: Mutex<()>,
    latest: Mutex<HashMap<Box<[u8]>, Writes>>,
}

/// A key's last two writes: an update is checked after its own write, against the one before.
type Writes = [Write; 2];

#[derive(Clone, Copy, Default)]
struct Write {
    stamp: u64,
    ended: u64,
}

/// The moment before a read.
#[derive(Clone, Copy)]
pub(super) struct Moment(u64);

impl History {
    pub(super) fn new(verify: bool) -> Self {
        let nanos = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let shards = if verify { SHARDS } else { 0 };
        Self { clock: nanos.into(), shards: (0..shards).map(|_| Shard::default()).collect() }
    }

    pub(super) fn now(&self) -> Moment {
        Moment(self.clock.load(SeqCst))
    }

    /// Hands `write` the stamp to put in the new value of `key`.
    pub(super) fn write<T>(
        &self,
        key: &[u8],
        write: impl FnOnce(u64) -> nvtier::Result<T>,
    ) -> nvtier::Result<T> {
        let shard = self.shard(key);
        let _turn = shard.map(|shard| lock(&shard.turn));
        let stamp = self.tick();
        let answer = write(stamp)?;
        if let Some(shard) = shard {
            let mut latest = lock(&shard.latest);
            let writes = latest.entry(key.into()).or_default();
            *writes = [writes[1], Write { stamp, ended: self.tick() }];
        }
        Ok(answer)
    }

    /// Whether a read that began at `began` may give a value of `key` with this stamp.
    pub(super) fn allows(&self, key: &[u8], stamp: u64, began: Moment) -> bool {
        let latest = self.shard(key).and_then(|shard| lock(&shard.latest).get(key).copied());
        latest.iter().flatten().all(|write| stamp >= write.stamp || write.ended > began.0)
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst) + 1
    }

    fn shard(&self, key: &[u8]) -> Option<&Shard> {
        self.shards.get(xxh3_64(key) as usize % SHARDS)
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_value_is_allowed_only_to_reads_that_began_before_the_write_ended() {
        let history = History::new(true);
        let (stamp, during) = history.write(b"key", |stamp| Ok((stamp, history.now()))).unwrap();
        let after = history.now();
        assert!(history.allows(b"key", LOADED, during) && history.allows(b"key", stamp, during));
        assert!(!history.allows(b"key", LOADED, after) && history.allows(b"key", stamp, after));
        assert!(history.allows(b"other", LOADED, after));
    }
}
