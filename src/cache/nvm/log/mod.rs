//! The log as a state machine: requests and events go in, and actions come out. It does no I/O, reads
//! no clock and starts no thread, so the cache, the planner and the tests all run the same one.
//!
//! [`Log`] is the machine, and [`Shared`] is what readers use without it. Each other file is one part
//! of the machine. A part's `advance` looks at the state and starts whatever is due, so it is right
//! to call at any time; its `handle_*` takes in the outcome of an action.
//!
//! # Why a replaced value never comes back
//!
//! The index has a slot, live or dead, for every mutable entry that a restart could find. A change
//! marks its key's slots dead, and returns once the [`journal`] has a tombstone for each. A slot is
//! dropped only when the device has durably lost the entry: by a tombstone, by the blank seal that
//! the [`reclaimer`] writes, or by the list that [`retirement`] keeps. While the index is not
//! [complete](shared::Coverage), a change also waits for what makes up for that.

mod action;
mod allowance;
mod appender;
mod committer;
mod compactor;
mod context;
mod flusher;
mod formatter;
mod head;
mod health;
mod journal;
mod machine;
mod options;
mod queue;
mod reclaimer;
mod recovery;
mod restore;
mod retirement;
mod revocation;
mod segments;
mod shared;
mod start;

pub(crate) use action::{Action, Append, Event, Request, Rescue, Ticket};
pub(crate) use machine::Log;
pub(crate) use options::Options;
pub(crate) use shared::{Change, Fetch, Found, Shared};
pub(crate) use start::{Journaled, Start};
