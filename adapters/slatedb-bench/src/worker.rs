//! A side's process. It runs a turn for each line on its input, and answers with a line of JSON.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use nvtier_testbed::{Metered, minio};
use serde::{Deserialize, Serialize};
use slatedb::config::{FlushOptions, FlushType, SizeTieredCompactionSchedulerOptions};
use slatedb::{Db, WriteBatch};
use tokio::sync::RwLock;

use crate::setup::Setup;
use crate::workload::{Operation, Versions, key_bytes, operations, value};

/// The keys are spread over this many locks, so that no get overlaps a put of its key.
const STRIPES: usize = 4096;
const LOADED_TABLES: usize = 8;

/// What a process has done since it opened its database.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The time of its turns.
    pub seconds: f64,
    /// The gets, each of which was checked.
    pub gets: u64,
    /// The reads of tables that reached the object store, with the compactor's.
    pub requests: u64,
    /// The data in their replies.
    pub bytes_fetched: u64,
    /// What the kernel says the process has written for block devices, directly or to the page cache.
    pub bytes_written: u64,
    /// The part of that whose file was deleted before it had left the page cache.
    pub bytes_cancelled: u64,
    /// The process's resident memory now.
    pub resident_bytes: u64,
    /// The most that it has had.
    pub peak_resident_bytes: u64,
    /// The turns that have ended with other sorted runs than the one before.
    pub compactions: u64,
}

#[derive(Default)]
struct Counts {
    gets: AtomicU64,
    requests: AtomicU64,
    bytes_fetched: AtomicU64,
}

struct Worker {
    db: Db,
    value_bytes: usize,
    counts: Arc<Counts>,
    versions: Vec<RwLock<Vec<Versions>>>,
}

/// Serves as the process that a [`Process`](crate::Process) starts. Without a `first_turn` it only
/// loads the data.
pub async fn work(setup: Setup, first_turn: Option<u64>) -> Result<()> {
    let Some(first_turn) = first_turn else { return load(&setup).await };
    let turn = |turn| operations(turn, setup.turn_operations, setup.keys(), setup.put_share);
    let mut versions =
        vec![vec![Versions::default(); setup.keys() as usize / STRIPES + 1]; STRIPES];
    for earlier in 0..first_turn {
        for operation in turn(earlier)? {
            let Operation::Put(key) = operation else { continue };
            let versions = &mut versions[key as usize % STRIPES][key as usize / STRIPES];
            // The last process was killed in its last turn.
            if earlier + 1 == first_turn { versions.may_put() } else { _ = versions.put() }
        }
    }

    let counts = Arc::new(Counts::default());
    let db = setup.open(Arc::new(counted_minio(Arc::clone(&counts)))).await?;
    let versions = versions.into_iter().map(RwLock::new).collect();
    let worker = Arc::new(Worker { db, value_bytes: setup.value_bytes, counts, versions });
    let (mut report, mut runs) = (Report::default(), worker.sorted_runs());
    println!("{}", serde_json::to_string(&worker.complete(report)?)?);
    for (number, _) in (first_turn..).zip(std::io::stdin().lines()) {
        let operations = Arc::new((turn(number)?, AtomicUsize::new(0)));
        let start = Instant::now();
        let task = |_| tokio::spawn(Arc::clone(&worker).run(Arc::clone(&operations)));
        try_join_all((0..setup.tasks).map(task)).await?.into_iter().collect::<Result<()>>()?;
        worker.db.flush().await?;
        report.seconds += start.elapsed().as_secs_f64();
        let before = std::mem::replace(&mut runs, worker.sorted_runs());
        report.compactions += u64::from(before != runs);
        println!("{}", serde_json::to_string(&worker.complete(report)?)?);
    }
    Ok(())
}

impl Worker {
    async fn run(self: Arc<Self>, queue: Arc<(Vec<Operation>, AtomicUsize)>) -> Result<()> {
        let (operations, next) = &*queue;
        while let Some(&operation) = operations.get(next.fetch_add(1, Relaxed)) {
            let (Operation::Get(key) | Operation::Put(key)) = operation;
            let (stripe, position) =
                (&self.versions[key as usize % STRIPES], key as usize / STRIPES);
            if let Operation::Put(_) = operation {
                let mut versions = stripe.write().await;
                let value = value(key, versions[position].put(), self.value_bytes);
                self.db.put(key_bytes(key), value).await?;
            } else {
                let versions = stripe.read().await;
                let found = self.db.get(key_bytes(key)).await?;
                versions[position].check(key, self.value_bytes, found.as_deref())?;
                self.counts.gets.fetch_add(1, Relaxed);
            }
        }
        Ok(())
    }

    fn sorted_runs(&self) -> BTreeSet<(u32, u64)> {
        self.db.manifest().compacted().iter().map(|run| (run.id, run.estimate_size())).collect()
    }

    fn complete(&self, report: Report) -> Result<Report> {
        Ok(Report {
            gets: self.counts.gets.load(Relaxed),
            requests: self.counts.requests.load(Relaxed),
            bytes_fetched: self.counts.bytes_fetched.load(Relaxed),
            bytes_written: own_figure("io", "write_bytes:")?,
            bytes_cancelled: own_figure("io", "cancelled_write_bytes:")?,
            resident_bytes: own_figure("status", "VmRSS:")? << 10,
            peak_resident_bytes: own_figure("status", "VmHWM:")? << 10,
            ..report
        })
    }
}

/// Polls of the manifest are left out, as they follow the clock and no cache sees them.
fn counted_minio(counts: Arc<Counts>) -> Metered {
    Metered::new(Arc::new(minio("plain"))).edited(move |reply| {
        if reply.meta.location.as_ref().contains("/compacted/") {
            counts.requests.fetch_add(1, Relaxed);
            counts.bytes_fetched.fetch_add(reply.range.end - reply.range.start, Relaxed);
        }
        Ok(())
    })
}

fn own_figure(file: &str, label: &str) -> Result<u64> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    let figure = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
    Ok(figure.with_context(|| format!("/proc/self/{file} has no {label}"))?.parse()?)
}

/// Writes version 0 of every key, and waits until they are all in one sorted run.
async fn load(setup: &Setup) -> Result<()> {
    let mut settings = setup.settings();
    settings.l0_sst_size_bytes = setup.device_bytes as usize;
    if let Some(compactor) = &mut settings.compactor_options {
        let scheduler = SizeTieredCompactionSchedulerOptions::default();
        compactor.scheduler_options = SizeTieredCompactionSchedulerOptions {
            min_compaction_sources: LOADED_TABLES,
            ..scheduler
        }
        .into();
    }
    let builder = Db::builder(setup.db_path(), Arc::new(minio("plain"))).with_settings(settings);
    let db = builder.with_db_cache_disabled().build().await?;
    let keys: Vec<_> = (0..setup.keys()).collect();
    for table in keys.chunks(keys.len().div_ceil(LOADED_TABLES)) {
        let mut batch = WriteBatch::new();
        table.iter().for_each(|&key| batch.put(key_bytes(key), value(key, 0, setup.value_bytes)));
        db.write(batch).await?;
        db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await?;
    }
    while !db.manifest().l0().is_empty() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(db.close().await?)
}
