//! Writing a blank seal over whatever a segment has, and making that durable.

use super::committer::{Barrier, Epoch, Priority};
use super::context::Context;
use super::segments::Holder;
use crate::cache::nvm::format::Footer;

#[derive(Clone, Copy)]
pub(super) enum Revocation {
    Unpaid,
    Writing(Epoch),
    Syncing(Barrier),
    Ended { succeeded: bool },
}

impl Revocation {
    /// Says whether it has succeeded, or `None` while it goes on. It starts anew after a failed sync,
    /// which is not this segment's fault.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        segment: usize,
        holder: Holder,
    ) -> Option<bool> {
        if let Self::Syncing(barrier) = *self {
            *self = match cx.committer.passed(barrier)? {
                true => Self::Ended { succeeded: true },
                false => Self::Unpaid,
            };
        }
        match *self {
            Self::Unpaid if cx.can_write() && cx.pay_for_seal(Priority::Normal) => {
                *self = Self::Writing(cx.committer.epoch());
                cx.write_footer(segment, holder, Footer::Blank);
                None
            }
            Self::Ended { succeeded } => Some(succeeded),
            _ => None,
        }
    }

    pub(super) fn handle_written(&mut self, cx: &mut Context, succeeded: bool, needs_sync: bool) {
        *self = match *self {
            Self::Writing(epoch) if succeeded && needs_sync => {
                Self::Syncing(cx.committer.barrier(epoch))
            }
            _ => Self::Ended { succeeded },
        };
    }
}
