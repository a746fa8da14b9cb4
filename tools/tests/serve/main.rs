//! `nvtier serve` as a process: signals, kills, limits, and other people's clients and server.

#![cfg(test)]

mod disks;
mod kills;
mod limits;
mod memcached;
mod peers;
mod rig;
#[expect(dead_code, reason = "each test file uses a part of it")]
#[path = "../shell/mod.rs"]
mod shell;
mod starting;
