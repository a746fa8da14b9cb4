//! Keeps a segment with a bad footer out of use, and tries it again after longer and longer rests.
//!
//! Its blocks are served until the superblock lists it, as until then a restart might find them.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use super::action::{Action, IndexWork};
use super::committer::Priority;
use super::context::Context;
use super::revocation::Revocation;
use super::segments::Holder;

const FIRST_REST: Duration = Duration::from_secs(10);
/// The rest doubles this many times at most, to about two days.
const MAX_DOUBLINGS: u8 = 14;

#[derive(Default)]
pub(super) struct Retirement {
    /// Segments that still have slots, each with the revision that lists it as retired, in order.
    unlisted: VecDeque<(usize, u64)>,
    is_sweeping: bool,
    resting: BinaryHeap<Reverse<(Duration, usize)>>,
    trial: Option<(usize, Revocation)>,
}

impl Retirement {
    /// Adds a segment that has no slots, and may be tried as soon as one is needed.
    pub(super) fn add_unused(&mut self, segment: usize) {
        self.resting.push(Reverse((Duration::ZERO, segment)));
    }

    /// Segments from `begun` on are not tried, as they could not be used yet.
    pub(super) fn advance(&mut self, cx: &mut Context, is_wanted: bool, begun: usize) {
        self.unlisted.extend(cx.newly_retired.drain(..));
        let listed =
            self.unlisted.partition_point(|&(_, revision)| cx.committer.is_stored(revision));
        if listed > 0 && !self.is_sweeping {
            let mut segments: Vec<_> = self.unlisted.drain(..listed).map(|it| it.0).collect();
            segments.sort_unstable();
            cx.issue(Action::Index(IndexWork::SweepRetired(segments)));
            self.is_sweeping = true;
        }

        if let Some(&Reverse((due, segment))) = self.resting.peek()
            && is_wanted
            && self.trial.is_none()
            && due <= cx.now
            && segment < begun
        {
            self.resting.pop();
            self.trial = Some((segment, Revocation::Unpaid));
        }
        let Some((segment, revocation)) = &mut self.trial else { return };
        let segment = *segment;
        let Some(succeeded) = revocation.advance(cx, segment, Holder::Retirement) else { return };
        self.trial = None;
        if succeeded {
            cx.committer.edit(Priority::Normal, |superblock| {
                superblock.validity.retired.retain(|&retired| retired as usize != segment);
            });
            cx.shared.counts.retired_segments.subtract(1);
            cx.segments.set_free(segment);
        } else {
            let known = &mut cx.segments[segment];
            (known.holder, known.strikes) = (None, known.strikes.saturating_add(1));
            self.rest(cx, segment);
        }
    }

    /// Whether a segment is about to come back into use.
    pub(super) fn is_trying(&self) -> bool {
        self.trial.is_some()
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, succeeded: bool) {
        if let Some((_, revocation)) = &mut self.trial {
            revocation.handle_written(cx, succeeded, true);
        }
    }

    pub(super) fn handle_swept(&mut self, cx: &mut Context, segments: Vec<usize>) {
        self.is_sweeping = false;
        for segment in segments {
            cx.segments[segment].vouched_bytes = 0;
            cx.shared.set_stamp(segment, 0);
            self.rest(cx, segment);
        }
    }

    fn rest(&mut self, cx: &Context, segment: usize) {
        let doublings = cx.segments[segment].strikes.saturating_sub(1).min(MAX_DOUBLINGS);
        self.resting.push(Reverse((cx.now + FIRST_REST * (1 << doublings), segment)));
    }
}
