//! `nvtier bench ycsb-a` to `ycsb-f`: YCSB's core workloads, on a store.

mod inserts;
mod instance;

use anyhow::Result;
use fastrand::Rng;
use nvtier::Store;

use self::instance::Instance;
use super::harness::Workload;
use super::single::StoreArgs;
use super::tally::Tally;
use crate::workload::ycsb::{self, Chooser, Distribution, FIELDS, Mix, Operation};

#[derive(clap::Args)]
#[command(
    mut_arg("records", |arg| arg.default_value("250000")),
    after_help = "Example: nvtier bench ycsb-b --dir /data/ycsb --distribution zipf --verify"
)]
pub(crate) struct Args {
    /// How records are chosen [default: latest for ycsb-d, or else scrambled]
    #[arg(long, value_name = "KIND")]
    distribution: Option<Distribution>,

    #[command(flatten)]
    common: StoreArgs,
}

pub(super) fn run(mix: Mix, Args { distribution, common }: &Args) -> Result<()> {
    let (records, verify) = (common.database.records, common.run.verify);
    let distribution = distribution.unwrap_or(mix.distribution);
    let workload = |stores: Vec<Store>| {
        let instance = |(number, store)| Instance::new(number, store, records, verify);
        let mut by_key = Vec::new();
        if verify && mix.main == Operation::Scan {
            by_key.extend(0..records);
            by_key.sort_by_cached_key(|&record| ycsb::key(record));
        }
        Ycsb {
            instances: (0..).zip(stores.clone()).map(instance).collect(),
            stores,
            mix,
            chooser: Chooser::new(distribution, records),
            by_key,
        }
    };
    let name = format!("{} ({distribution:?})", mix.name).to_lowercase();
    let fill = |number, store: &Store| Instance::new(number, store.clone(), records, false).load();
    common.measure(&name, "ycsb", fill, |stores| Ok(workload(stores)))
}

struct Ycsb {
    stores: Vec<Store>,
    instances: Vec<Instance>,
    mix: Mix,
    chooser: Chooser,
    /// The loaded records in key order, if there are scans to check.
    by_key: Vec<u64>,
}

impl Workload for Ycsb {
    const OPERATIONS: &'static [&'static str] = &Operation::NAMES;
    type Client = Rng;

    fn client(&self, rng: Rng) -> Rng {
        rng
    }

    fn stores(&self) -> &[Store] {
        &self.stores
    }

    fn operate(&self, rng: &mut Rng, tally: &mut Tally) -> nvtier::Result<()> {
        let number = rng.usize(..self.instances.len());
        let instance = &self.instances[number];
        let operation = self.mix.sample(rng);
        let key = ycsb::key(self.chooser.sample(instance.present(), rng));
        let slot = operation as usize;
        let name = |what| format!("store {number}: the {what} {}", key.escape_ascii());
        let check = |tally: &mut Tally, read| {
            tally.check(|| instance.is_right(&key, &read), || name("value of"));
        };
        match operation {
            Operation::Read => {
                let read = tally.time(slot, || instance.read(&key))?;
                check(tally, read);
            }
            Operation::Update => {
                let field = rng.usize(..FIELDS);
                let old = tally.time(slot, || instance.update(&key, field))?;
                check(tally, old);
            }
            Operation::ReadModifyWrite => {
                let field = rng.usize(..FIELDS);
                let both =
                    || nvtier::Result::Ok([instance.read(&key)?, instance.update(&key, field)?]);
                for read in tally.time(slot, both)? {
                    check(tally, read);
                }
            }
            Operation::Insert => tally.time(slot, || instance.insert())?,
            Operation::Scan => {
                let length = ycsb::scan_length(rng);
                let scan = tally.time(slot, || instance.scan(&key, length))?;
                let is_right = || instance.is_right_scan(&key, length, &scan, &self.by_key);
                tally.check(is_right, || name("scan from"));
            }
        }
        Ok(())
    }
}
