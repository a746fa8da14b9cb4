//! `nvtier bench ycsb-a` to `ycsb-f`: YCSB's core workloads, on either store.

mod engine;
mod inserts;
mod instance;
mod records;

use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use nvtier::{Cache, CacheStats, Records, Store};

use self::engine::Engine;
use self::instance::Instance;
use self::records::IndexKind;
use super::harness::{Side, Workload};
use super::single::StoreArgs;
use super::tally::Tally;
use crate::exit::Usage;
use crate::workload::ycsb::{self, Chooser, Distribution, FIELDS, Mix, Operation};

#[derive(clap::Args)]
#[command(mut_arg("records", |arg| arg.default_value("250000")))]
pub(crate) struct Args {
    /// How records are chosen [default: latest for ycsb-d, or else scrambled]
    #[arg(long, value_name = "KIND")]
    distribution: Option<Distribution>,

    /// Which store to run on
    #[arg(long, value_name = "NAME", default_value = "store")]
    engine: EngineKind,

    /// The index of --engine records [default: ordered for ycsb-e, or else hash]
    #[arg(long, value_name = "KIND")]
    index: Option<IndexKind>,

    /// Run --engine records without its operation log
    #[arg(long)]
    no_log: bool,

    #[command(flatten)]
    common: StoreArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum EngineKind {
    /// The LSM store, on the block cache
    Store,
    /// The record store, loaded anew for each run; of the cache's flags it takes sizes, --io and the budget
    Records,
}

pub(super) fn run(mix: Mix, args: &Args) -> Result<()> {
    let Args { engine, index, no_log, common, .. } = args;
    let distribution = args.distribution.unwrap_or(mix.distribution);
    let name = format!("{} ({distribution:?})", mix.name).to_lowercase();
    let count = common.database.records;
    if *engine == EngineKind::Store {
        ensure!(
            index.is_none() && !no_log,
            Usage("--index and --no-log are for --engine records".into())
        );
        let fill =
            |number, store: &Store| Instance::new(number, store.clone(), count, false).load();
        return common.measure(&name, "ycsb", fill, |stores| {
            Ok(Ycsb { stores: stores.clone(), ..Ycsb::new(stores, mix, distribution, common) })
        });
    }

    let scans = mix.main == Operation::Scan;
    ensure!(!scans || *index != Some(IndexKind::Hash), Usage("scans need --index ordered".into()));
    let index = index.unwrap_or(if scans { IndexKind::Ordered } else { IndexKind::Hash });
    let records = records::open(common, index, !no_log)?;
    let workload = Ycsb {
        records: Some(records.clone()),
        ..Ycsb::new(vec![records.clone()], mix, distribution, common)
    };
    let started = Instant::now();
    workload.instances[0].load()?;
    let load_seconds = started.elapsed().as_secs_f64();
    let side = Side { workload, cache: Cache::builder().dram(0).open()?, recorder: None };
    let reported = common.report(&format!("{name} on records"), &side, Some(load_seconds));
    (0..side.workload.instances[0].present()).try_for_each(|id| records.delete(ycsb::key(id)))?;
    records.evacuate_nvm()?;
    reported
}

struct Ycsb<E> {
    /// The engines once more, for their figures.
    stores: Vec<Store>,
    records: Option<Records>,
    instances: Vec<Instance<E>>,
    mix: Mix,
    chooser: Chooser,
    /// The loaded records in key order, if there are scans to check.
    by_key: Vec<u64>,
}

impl<E: Engine> Ycsb<E> {
    fn new(engines: Vec<E>, mix: Mix, distribution: Distribution, args: &StoreArgs) -> Self {
        let (count, verify) = (args.database.records, args.run.verify);
        let instance = |(number, engine)| Instance::new(number, engine, count, verify);
        let mut by_key = Vec::new();
        if verify && mix.main == Operation::Scan {
            by_key.extend(0..count);
            by_key.sort_by_cached_key(|&record| ycsb::key(record));
        }
        Self {
            stores: Vec::new(),
            records: None,
            instances: (0..).zip(engines).map(instance).collect(),
            mix,
            chooser: Chooser::new(distribution, count),
            by_key,
        }
    }
}

impl<E: Engine> Workload for Ycsb<E> {
    const OPERATIONS: &'static [&'static str] = &Operation::NAMES;
    type Client = Rng;

    fn client(&self, rng: Rng) -> Rng {
        rng
    }

    fn stores(&self) -> &[Store] {
        &self.stores
    }

    fn record_stats(&self) -> Option<CacheStats> {
        self.records.as_ref().map(records::stats)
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
