//! Tasks beside threads, on two executors and on each way of reading, with futures that are dropped.

mod large;
mod mixing;
mod rig;
mod sharing;
