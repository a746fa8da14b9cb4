//! Record stores with tiny tiers, on the faulty volume.

mod crashes;
mod faults;
mod model;
mod placing;
mod shortages;
mod wear;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fastrand::Rng;

use crate::device::faulty::{Crash, Effect, Fault, FaultyVolume, Op};
use crate::{ErrorKind, Records, RecordsBuilder, Result};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const DIR: &str = "db";
const NVM: &str = "records.nv";

type Model = BTreeMap<Bytes, Bytes>;

fn without_nvm() -> RecordsBuilder {
    let mut builder = Records::builder().dram(128 * KIB);
    builder.config.flash_segment_bytes = 128 << 10;
    builder.config.min_log_bytes = 0;
    builder
}

fn tiny() -> RecordsBuilder {
    without_nvm().nvm(NVM, 2 * MIB)
}

fn open(builder: RecordsBuilder, volume: &FaultyVolume) -> Result<Records> {
    builder.open_on(Arc::new(volume.clone()), DIR.as_ref())
}

fn key(id: u64) -> Bytes {
    format!("key{id:06}").into()
}

fn value(seed: u64, len: usize) -> Bytes {
    let mut value = seed.to_le_bytes().repeat(len.div_ceil(8));
    value.truncate(len);
    value.into()
}

fn fill(records: &Records, ids: impl IntoIterator<Item = u64>) {
    ids.into_iter().for_each(|id| records.put(key(id), value(id, 1000)).unwrap());
}

fn assert_filled(records: &Records, ids: impl IntoIterator<Item = u64>) {
    ids.into_iter().for_each(|id| assert_eq!(records.get(key(id)).unwrap(), Some(value(id, 1000))));
}

fn contents(records: &Records) -> Result<Model> {
    records.iter().collect()
}

fn checkpoint(records: &Records) -> Result<()> {
    records.engine().control.checkpoint()
}

/// Repeats `is_done` while background threads work, and fails the test after a long time.
fn eventually(mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_done() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}
