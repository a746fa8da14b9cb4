//! Random reads of one database: without nvtier, with it as the secondary cache, and with it as the
//! tiered cache's NVM tier. Every value is checked.
//!
//! `cargo run --release --example reads DB_DIR CACHE_DIR`

use std::error::Error;
use std::time::{Duration, Instant};

use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KEYS: u64 = 500_000;
const WARM_UP_READS: usize = 100_000;
/// The sides take turns, so that a change in the disk's speed meets them all.
const TURNS: u32 = 4;
const READS_PER_TURN: usize = 10_000;

fn main() -> Result<()> {
    let [_, path, fast] = &Vec::from_iter(std::env::args())[..] else {
        return Err("give a new directory for the database, and one for the caches".into());
    };
    create(path)?;

    let mut alone = options();
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(4 << 20));
    alone.set_block_based_table_factory(&table);

    let mut secondary = options();
    let uri = format!("nvtier://{fast}/secondary.nv?size=128MiB&block_cache=4MiB");
    nvtier_rocksdb::attach(&mut secondary, &uri)?;

    let mut tiered = options();
    let uri =
        format!("nvtier://{fast}/tiered.nv?size=128MiB&block_cache=3MiB&compressed_cache=1MiB");
    nvtier_rocksdb::attach(&mut tiered, &uri)?;

    set_perf_stats(PerfStatsLevel::EnableCount);
    let mut sides = Vec::new();
    for (name, options) in [("alone", alone), ("secondary", secondary), ("tiered", tiered)] {
        let db = DB::open_for_read_only(&options, path, false)?;
        // Without nvtier there is little to warm.
        read(&db, if name == "alone" { READS_PER_TURN } else { WARM_UP_READS })?;
        sides.push((name, db, Duration::ZERO, 0));
    }
    for _ in 0..TURNS {
        for (_, db, time, file_reads) in &mut sides {
            let start = Instant::now();
            *file_reads += read(db, READS_PER_TURN)?;
            *time += start.elapsed();
        }
    }
    let reads = f64::from(TURNS) * READS_PER_TURN as f64;
    for (name, _, time, file_reads) in sides {
        let (rate, share) = (reads / time.as_secs_f64(), file_reads as f64 / reads);
        println!("{name:<10} {rate:>8.0} gets/s  {share:.3} file reads per get");
    }
    Ok(())
}

fn options() -> Options {
    let mut options = Options::default();
    options.set_use_direct_reads(true);
    // The tiered cache passes on only blocks that are compressed in their files.
    options.set_compression_type(DBCompressionType::Lz4);
    options
}

fn create(path: &str) -> Result<()> {
    let mut options = options();
    options.create_if_missing(true);
    options.set_error_if_exists(true);
    let db = DB::open(&options, path)?;
    (0..KEYS).try_for_each(|key| db.put(key.to_be_bytes(), value(key)))?;
    Ok(db.flush()?)
}

/// 100 letters, of which half repeat.
fn value(key: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(key);
    Vec::from_iter((0..50).map(|_| random.alphanumeric() as u8)).repeat(2)
}

/// Returns the number of blocks that were read from the database's files.
fn read(db: &DB, count: usize) -> Result<u64> {
    let mut perf = PerfContext::default();
    perf.reset();
    for key in (0..count).map(|_| fastrand::u64(..KEYS)) {
        if db.get_pinned(key.to_be_bytes())?.as_deref() != Some(&value(key)) {
            return Err(format!("key {key} has a wrong value").into());
        }
    }
    Ok(perf.metric(PerfMetric::BlockReadCount))
}
