//! `nvtier bench mixgraph`: db_bench's model of ZippyDB, on a store.

use anyhow::Result;
use fastrand::Rng;
use nvtier::{Batch, Store};

use super::harness::Workload;
use super::history::{self, History, Moment};
use super::single::StoreArgs;
use super::tally::Tally;
use crate::progress;
use crate::workload::mixgraph::{LOADED_VALUE_BYTES, Model, Operation, key};
use crate::workload::stamped::{Place, Text};

const LOAD_BATCH: u64 = 1000;

/// db_bench's model of ZippyDB: 83% gets, 14% puts and 3% seeks, on small values in hot key ranges
#[derive(clap::Args)]
#[command(
    mut_arg("records", |arg| arg.default_value("5000000")),
    after_help = "Example: nvtier bench mixgraph --dir /data/mixgraph --dram 4MiB --verify"
)]
pub(crate) struct Args {
    #[command(flatten)]
    common: StoreArgs,
}

pub(super) fn run(Args { common }: &Args) -> Result<()> {
    let records = common.database.records;
    common.measure(
        "mixgraph",
        "mixgraph",
        |instance, store| load(instance, store, records),
        |stores| Ok(Mixgraph::new(stores, records, common.run.verify)),
    )
}

fn load(instance: u64, store: &Store, records: u64) -> Result<()> {
    let bar = progress::count("loading", records);
    for first in (0..records).step_by(LOAD_BATCH as usize) {
        let mut batch = Batch::new();
        for key in (first..records.min(first + LOAD_BATCH)).map(key) {
            batch.put(key, value(instance, &key, history::LOADED, LOADED_VALUE_BYTES));
        }
        store.write(&batch)?;
        bar.inc(LOAD_BATCH);
    }
    Ok(())
}

fn value(instance: u64, key: &[u8], stamp: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    Place::new(instance, key, 0).fill(&mut value, stamp, Text::Doubled);
    value
}

struct Mixgraph {
    stores: Vec<Store>,
    histories: Vec<History>,
    model: Model,
    records: u64,
}

const GET: usize = 0;
const PUT: usize = 1;
const SEEK: usize = 2;

impl Mixgraph {
    fn new(stores: Vec<Store>, records: u64, verify: bool) -> Self {
        let histories = stores.iter().map(|_| History::new(verify)).collect();
        Self { stores, histories, model: Model::new(records), records }
    }

    fn is_right(&self, instance: usize, key: &[u8], value: &[u8], began: Moment) -> bool {
        let stamp = Place::new(instance as u64, key, 0).stamp_of(value, Text::Doubled);
        stamp.is_some_and(|stamp| self.histories[instance].allows(key, stamp, began))
    }
}

impl Workload for Mixgraph {
    const OPERATIONS: &'static [&'static str] = &["get", "put", "seek"];
    type Client = Rng;

    fn client(&self, rng: Rng) -> Rng {
        rng
    }

    fn stores(&self) -> &[Store] {
        &self.stores
    }

    fn operate(&self, rng: &mut Rng, tally: &mut Tally) -> nvtier::Result<()> {
        let instance = rng.usize(..self.stores.len());
        let (store, history) = (&self.stores[instance], &self.histories[instance]);
        let (record, operation) = self.model.sample(rng);
        let (start, began) = (key(record), history.now());
        let name = |what| format!("store {instance}: the {what} record {record}");
        match operation {
            Operation::Get => {
                let value = tally.time(GET, || store.get(start))?;
                let is_right = || value.is_some_and(|v| self.is_right(instance, &start, &v, began));
                tally.check(is_right, || name("value of"));
            }
            Operation::Put { bytes } => {
                let put = |stamp| store.put(start, value(instance as u64, &start, stamp, bytes));
                tally.time(PUT, || history.write(&start, put))?;
            }
            Operation::Seek { pairs } => {
                // Even a seek that takes no step finds its first pair.
                let pairs = pairs.max(1);
                let seek = || store.range(&start[..]..).take(pairs).collect::<Result<Vec<_>, _>>();
                let found = tally.time(SEEK, seek)?;
                let is_right = || {
                    let expected = (record..self.records).take(pairs).map(key);
                    expected.eq(found.iter().map(|(key, _)| &key[..]))
                        && found.iter().all(|(key, v)| self.is_right(instance, key, v, began))
                };
                tally.check(is_right, || name("seek to"));
            }
        }
        Ok(())
    }
}
