//! A checksummed append log with group commit. It knows nothing of what its records mean.
//!
//! After a crash a log holds a prefix of its records, with at least those that were promised: all
//! that were committed if the process died, and all that were synced if the power failed.

mod format;
mod replay;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use replay::{Tail, is_log, replay};
pub(crate) use writer::Writer;
