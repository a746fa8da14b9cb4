//! Brings the bytes that a search will need into the processor's cache.
//!
//! Each step of a search depends on the one before, so in a cold block it waits for memory a dozen
//! times in a row. Loads that depend on nothing wait together.

use std::hint::black_box;

use super::layout::Layout;

const LINE: usize = 64;
/// About as many loads as a core can have in flight.
const MAX_LOADS: usize = 32;

/// The pages of a small block, whose addresses take longer to translate than a line does to load.
#[inline]
pub(super) fn pages(block: &[u8]) {
    if block.len() <= 16 << 10 {
        load(block.iter().step_by(2 << 10));
    }
}

/// Unless they are so many that a binary search would leave most of them alone.
#[inline]
pub(super) fn restart_points(block: &[u8], layout: &Layout) {
    if layout.restarts <= MAX_LOADS {
        load((1..layout.restarts).filter_map(|at| block.get(layout.restart(block, at).ok()?)));
    }
}

/// The entries from one restart point to the next.
#[inline]
pub(super) fn stretch(block: &[u8], layout: &Layout, restart: usize) {
    let offset = |at| (at < layout.restarts).then(|| layout.restart(block, at).ok()).flatten();
    let [start, end] = [restart, restart + 1].map(|at| offset(at).unwrap_or(layout.keys_end));
    load(block.get(start..end).unwrap_or_default().iter().step_by(LINE).take(MAX_LOADS));
}

#[inline]
fn load<'a>(bytes: impl Iterator<Item = &'a u8>) {
    black_box(bytes.fold(0, |sum, byte| sum ^ byte));
}
