//! All that differs between operating systems. Both parts give the same names.
//!
//! `build.rs` sets `linux_io`. The rest of the library uses only what every Unix has.

#[cfg(linux_io)]
mod linux;
#[cfg(not(linux_io))]
mod portable;

#[cfg(linux_io)]
pub(super) use linux::*;
#[cfg(not(linux_io))]
pub(super) use portable::*;
