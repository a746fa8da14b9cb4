//! Takes segments into use for the first time, a batch at a time and ahead of need.
//!
//! A segment gets a durable blank seal before the superblock counts it as begun. So a begun segment
//! without a sound seal is damaged, and what lay there before the device was ours is never read.

use super::committer::{Barrier, Epoch, Priority};
use super::context::Context;
use super::segments::{Holder, State};
use crate::cache::nvm::format::Footer;

const MAX_IN_FLIGHT: usize = 4;

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    Blanking { epoch: Epoch, goal: usize },
    Syncing(Barrier),
    Storing(u64),
}

pub(super) struct Formatter {
    stage: Stage,
    begun: usize,
    /// The batch is from `begun` to this.
    end: usize,
    in_flight: usize,
}

impl Formatter {
    pub(super) fn new(begun: usize) -> Self {
        Self { stage: Stage::Idle, begun, end: begun, in_flight: 0 }
    }

    /// The segments that the stored superblock counts as begun.
    pub(super) fn begun(&self) -> usize {
        self.begun
    }

    pub(super) fn advance(&mut self, cx: &mut Context, is_wanted: bool) {
        if let Stage::Storing(revision) = self.stage
            && cx.committer.is_stored(revision)
        {
            for segment in std::mem::replace(&mut self.begun, self.end)..self.end {
                if cx.segments[segment].state == State::Unknown {
                    cx.segments.set_free(segment);
                }
            }
            self.stage = Stage::Idle;
        }
        // Batches grow with the part in use, so a fill takes few syncs and a short life few writes.
        let (total, batch) = (cx.shared.geometry.segments(), self.begun.clamp(8, 256));
        if let Stage::Idle = self.stage
            && is_wanted
            && self.begun < total
            && cx.segments.free.len() <= batch / 2
        {
            let goal = total.min(self.begun + batch);
            (self.stage, self.end) =
                (Stage::Blanking { epoch: cx.committer.epoch(), goal }, self.begun);
        }
        if let Stage::Blanking { epoch, goal } = self.stage {
            self.write_blanks(cx, goal);
            if self.in_flight == 0 && self.end > self.begun {
                self.stage = Stage::Syncing(cx.committer.barrier(epoch));
            }
        }
        if let Stage::Syncing(barrier) = self.stage
            && let Some(is_durable) = cx.committer.passed(barrier)
        {
            let end = self.end as u32;
            self.stage = match is_durable {
                true => Stage::Storing(
                    cx.committer.edit(Priority::Normal, |it| it.segments_begun = end),
                ),
                false => Stage::Idle,
            };
        }
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, segment: usize, succeeded: bool) {
        self.in_flight -= 1;
        cx.segments[segment].holder = None;
        if !succeeded {
            cx.retire(segment);
        }
    }

    fn write_blanks(&mut self, cx: &mut Context, goal: usize) {
        while self.end < goal && self.in_flight < MAX_IN_FLIGHT && cx.can_write() {
            cx.segments.grow_to(self.end + 1);
            // An earlier attempt may have retired it.
            if cx.segments[self.end].state == State::Unknown {
                if !cx.pay_for_seal(Priority::Normal) {
                    return;
                }
                cx.write_footer(self.end, Holder::Formatter, Footer::Blank);
                self.in_flight += 1;
            }
            self.end += 1;
        }
    }
}
