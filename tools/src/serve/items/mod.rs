//! The items, and what each command does to them, on a cache or on a record store.
//!
//! Lock order: the epoch's gate, then one key's lock. A plain read takes neither.

mod backend;
mod commands;
mod epoch;
mod expiries;
mod keeper;
mod upkeep;

pub(super) use self::backend::Backend;
pub(super) use self::epoch::Epoch;
pub(super) use self::keeper::Items;
