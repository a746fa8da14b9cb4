//! The paths that a write through the cache may be about to change.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use object_store::path::Path;
use parking_lot::Mutex;

/// A write that has failed or was dropped may still land, and is given this long to do so.
const LATE_WRITE_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Unsettled(Mutex<HashMap<Path, Writes>>);

#[derive(Default)]
struct Writes {
    under_way: usize,
    last_failed_at: Option<Instant>,
}

impl Writes {
    fn may_land(&self) -> bool {
        self.under_way > 0 || self.last_failed_at.is_some_and(|at| at.elapsed() < LATE_WRITE_TIME)
    }
}

impl Unsettled {
    pub(crate) fn begin(&self, path: &Path) {
        let mut paths = self.0.lock();
        if paths.len() == paths.capacity() {
            paths.retain(|_, writes| writes.may_land());
            let kept = paths.len();
            // So that these passes are as rare as the table's own growth.
            paths.reserve(kept);
        }
        paths.entry(path.clone()).or_default().under_way += 1;
    }

    pub(crate) fn end(&self, path: &Path, has_succeeded: bool) {
        if let Some(writes) = self.0.lock().get_mut(path) {
            writes.under_way -= 1;
            if !has_succeeded {
                writes.last_failed_at = Some(Instant::now());
            }
        }
    }

    pub(crate) fn contains(&self, path: &Path) -> bool {
        self.0.lock().get(path).is_some_and(Writes::may_land)
    }
}
