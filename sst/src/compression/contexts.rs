//! zstd's working memory for decompression, shared by all threads.
//!
//! A context takes about 100 KiB, and only a thread that is running needs one. So there are two for
//! each core, however many threads there are, and they stay in the processor's caches.

use std::cell::Cell;
use std::sync::{LazyLock, Mutex};
use std::thread;

use zstd::zstd_safe::DCtx;

/// On cache lines of its own, and empty until it is first used.
#[derive(Default)]
#[repr(align(128))]
struct Slot(Mutex<Option<DCtx<'static>>>);

static SLOTS: LazyLock<Box<[Slot]>> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    (0..2 * cores).map(|_| Slot::default()).collect()
});

thread_local! {
    /// Where this thread last found a free context.
    static USUAL: Cell<usize> = const { Cell::new(0) };
}

/// Lends `work` a context, and never waits for one. `None` also means that there was no memory.
pub(super) fn with_context<T>(work: impl FnOnce(&mut DCtx<'static>) -> Option<T>) -> Option<T> {
    let usual = USUAL.get();
    for position in (usual..SLOTS.len()).chain(0..usual) {
        if let Ok(mut slot) = SLOTS[position].0.try_lock() {
            USUAL.set(position);
            if slot.is_none() {
                *slot = DCtx::try_create();
            }
            return work(slot.as_mut()?);
        }
    }
    work(&mut DCtx::try_create()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_gets_a_context_when_all_are_taken() {
        fn take(count: usize) -> Option<usize> {
            if count == 0 { Some(0) } else { with_context(|_| Some(take(count - 1)? + 1)) }
        }
        assert_eq!(take(SLOTS.len() + 2), Some(SLOTS.len() + 2));
    }
}
