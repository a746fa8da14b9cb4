//! The thread that gives back the space of expired and flushed items.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use super::epoch;
use super::item::{self, Item};
use super::items::Items;

const MIN_PAUSE: Duration = Duration::from_secs(1);
/// A sweep reads every record, so the pause after it is this many times as long as it took.
const REST_FACTOR: u32 = 50;

/// Returns when the other end of `stop` is dropped.
pub(super) fn run(items: &Items, stop: &Receiver<()>) {
    let (mut swept_epoch, mut rested) = (items.epoch.first_live(), Instant::now());
    while stop.recv_timeout(MIN_PAUSE) == Err(RecvTimeoutError::Timeout) {
        // Its clients hear of a store that cannot be written.
        let _ = items.epoch.flush_if_due();
        let (epoch, started) = (items.epoch.first_live(), Instant::now());
        let has_expired = items.first_expiry.load(Relaxed) <= item::now();
        if epoch != swept_epoch || (has_expired && started >= rested) {
            sweep(items, stop);
            (swept_epoch, rested) = (epoch, Instant::now() + started.elapsed() * REST_FACTOR);
        }
    }
}

fn sweep(items: &Items, stop: &Receiver<()>) {
    items.first_expiry.store(u32::MAX, Relaxed);
    let pairs = items.records.iter().take_while(|_| stop.try_recv() == Err(TryRecvError::Empty));
    let outcomes = pairs.map(|pair| match pair.map(|(key, value)| (key, Item::decode(value)))? {
        (key, _) if key == epoch::KEY => Ok(()),
        (_, Some(item)) if items.is_live(&item) => {
            items.note_expiry(&item);
            Ok(())
        }
        (key, _) => items.reap(&key),
    });
    if let Some(error) = outcomes.filter_map(Result::err).last() {
        tracing::warn!("a sweep for dead items left some out: {error}");
    }
}
