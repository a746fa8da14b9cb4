//! Reads of a table whose blocks are all in DRAM: the cost of the table's own code.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use nvtier::{Cache, Table, TableOptions, TableWriter};

const ROWS: u64 = 200_000;
const BATCH: usize = 32;
const SCAN: usize = 100;

/// Rows have the even numbers, so an odd one is absent from the middle of a block.
fn key(number: u64) -> [u8; 16] {
    u128::from(number).to_be_bytes()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let mut criterion = Criterion::default().configure_from_args();
    let mut random = fastrand::Rng::with_seed(1);
    for (name, partitioned) in [("partitioned", true), ("pinned", false)] {
        let path = dir.path().join(name);
        let mut writer =
            TableWriter::create(&path, &TableOptions::default().partitioned(partitioned))?;
        for row in 0..ROWS {
            writer.put(key(2 * row), format!("{:0100}", random.u128(..)))?;
        }
        writer.finish()?;

        let cache = Cache::builder().dram(256 << 20).open()?;
        let table = Table::open(&path, &cache)?;
        table.get_many(&(0..ROWS).map(|row| key(2 * row)).collect::<Vec<_>>())?;
        let flash_reads = cache.stats().flash_reads;
        let mut present = || 2 * random.u64(SCAN as u64..ROWS - SCAN as u64);

        let allocations = allocation_counter::measure(|| {
            (0..1000).for_each(|_| assert!(matches!(table.get(key(present())), Ok(Some(_)))));
        });
        assert_eq!(allocations.count_total, 0, "a get that hits DRAM must not allocate");

        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(1));
        group.bench_function("get", |b| b.iter(|| table.get(key(present()))));
        group.bench_function("get absent", |b| b.iter(|| table.get(key(present() + 1))));
        group.throughput(Throughput::Elements(BATCH as u64));
        group.bench_function("get_many", |b| {
            b.iter(|| table.get_many(&[(); BATCH].map(|()| key(present()))))
        });
        group.throughput(Throughput::Elements(SCAN as u64));
        group.bench_function("scan", |b| {
            b.iter(|| table.range(key(present())..).take(SCAN).map(black_box).count())
        });
        group.bench_function("scan backwards", |b| {
            b.iter(|| table.range(..key(present())).rev().take(SCAN).map(black_box).count())
        });
        group.finish();
        assert_eq!(cache.stats().flash_reads, flash_reads, "every block must have been in DRAM");
    }
    criterion.final_summary();
    Ok(())
}
