//! Limits and counts what is written to NVM, for the cache and the record store alike.
//!
//! There are two ideas. The *budget* limits the rate of writes: [`Budget`] is the setting, and a
//! [`TokenBucket`] enforces it. The *ledger* counts the writes: [`StoredLedger`] is its form on the
//! device. [`Wear`] keeps both true across restarts and crashes.
//!
//! Nothing here does I/O, reads a clock or takes a lock.

mod bucket;
mod budget;
mod ledger;
mod state;

pub(crate) use bucket::{SavedBucket, TokenBucket};
pub(crate) use budget::Budget;
pub(crate) use ledger::StoredLedger;
pub(crate) use state::{Lease, Limit, Permit, Shortage, Urgency, Wear};
