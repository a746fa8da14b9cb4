//! The rows that compare caches.

#[cfg(feature = "foyer")]
mod foyer;
mod hybrid;
mod ours;
mod tasks;

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use self::hybrid::{BLOCK_BYTES, BLOCKS, Hybrid, PAGE};
use self::tasks::Tally;
use crate::args::Args;
use crate::report::{CPU, Cost, Line, TIME, TIME_WITH_CPU, compare};
use crate::side::{Sample, Series, Side, Stopwatch, Turns, alternate, in_parallel};

/// Makes a cache in a directory, with that many bytes of NVM.
type Open = fn(&Path, u64) -> Result<Box<dyn Hybrid>>;

const HYBRIDS: &[(&str, Open)] = &[
    ("nvtier", ours::open),
    #[cfg(feature = "foyer")]
    ("foyer, psync", foyer::open_psync),
    #[cfg(feature = "foyer")]
    ("foyer, io_uring", foyer::open_uring),
];

/// Has each of [`HYBRIDS`] `play` in a directory of its own.
fn hybrids(
    parent: &Path,
    rounds: u32,
    play: impl Fn(Open, &Path, &mut Turns) -> Result<()>,
) -> Result<Vec<Series>> {
    let dirs = HYBRIDS.iter().map(|_| TempDir::new_in(parent)).collect::<Result<Vec<_>, _>>()?;
    let sides = HYBRIDS.iter().zip(&dirs);
    let start =
        sides.map(|(&(name, open), dir)| Side::start(name, |it| play(open, dir.path(), it)));
    alternate(start.collect::<Result<_>>()?, rounds)
}

pub fn nvm_hit(args: &Args, parent: &Path, medium: &str, gets: u64) -> Result<Vec<Line>> {
    let sides = hybrids(parent, args.rounds, |open, dir, turns| {
        let (cache, mut rng) = (open(dir, 2 * BLOCKS * PAGE)?, Rng::with_seed(1));
        cache.fill(0..BLOCKS)?;
        turns.repeat(|| {
            let ids = (0..gets).map(|_| rng.u64(..BLOCKS)).collect();
            let (before, watch) = (cache.nvm_hits(), Stopwatch::start());
            let found = cache.get_each(ids)?;
            let sample = watch.stop(gets);
            ensure!(found >= gets - gets / 1000, "only {found} of {gets} blocks were found");
            // The few hits in DRAM must flatter neither side.
            Ok(Sample { ops: (cache.nvm_hits() - before) as f64, ..sample })
        })
    })?;
    let measure = format!("NVM hit, one thread, {medium}");
    Ok(vec![compare(&measure, TIME_WITH_CPU, &sides[0], &sides[1..])])
}

/// How a turn of filling ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// With each cache's own call to wait for its writes. nvtier's syncs, and foyer's does not.
    Own,
    /// With that, and then a sync on every side.
    Synced,
    /// When the blocks are written. No side is asked to sync.
    Written,
}

pub fn nvm_hit_in_tasks(args: &Args) -> Result<Vec<Line>> {
    let show = |it: &Sample| format!("{}, {} threads", (TIME_WITH_CPU.show)(it), it.threads);
    let mut lines = Vec::new();
    for (tasks, gets_each) in [(1, 1500), (64, 256), (1024, 16)] {
        let sides = hybrids(&args.dir, args.rounds, |open, dir, turns| {
            let (cache, mut rng) = (open(dir, 2 * BLOCKS * PAGE)?, Rng::with_seed(1));
            cache.fill(0..BLOCKS)?;
            turns.repeat(|| {
                let list = |_| (0..gets_each).map(|_| rng.u64(..BLOCKS)).collect();
                let (lists, gets) = ((0..tasks).map(list).collect(), tasks * gets_each);
                let (before, watch) = (cache.nvm_hits(), Stopwatch::start());
                let Tally { found, threads } = cache.get_in_tasks(lists)?;
                let sample = watch.stop(cache.nvm_hits() - before);
                ensure!(found >= gets - gets / 1000, "only {found} of {gets} blocks were found");
                Ok(Sample { threads: threads as f64, ..sample })
            })
        })?;
        let measure = format!("NVM hit, the disk, async tasks: {tasks}");
        lines.push(compare(&measure, Cost { show, ..TIME }, &sides[0], &sides[1..]));
        lines.push(compare("The same, CPU per hit", CPU, &sides[0], &sides[1..]));
    }
    Ok(lines)
}

/// The tier is full from the start, so no side pays for the file's first use, and both for eviction.
pub fn fill(args: &Args, parent: &Path, medium: &str, ending: Ending) -> Result<Vec<Line>> {
    const CAPACITY: u64 = 1 << 16;
    const TURN: u64 = CAPACITY / 4;
    let sides = hybrids(parent, args.rounds, |open, dir, turns| {
        let (cache, mut next) = (open(dir, CAPACITY * PAGE)?, CAPACITY);
        cache.fill(0..CAPACITY)?;
        turns.repeat(|| {
            let (ids, watch) = (next..next + TURN, Stopwatch::start());
            match ending {
                Ending::Own | Ending::Synced => cache.fill(ids.clone())?,
                Ending::Written => cache.fill_without_sync(ids.clone())?,
            }
            // The writes are direct, so a sync of any one file flushes them from the disk's cache.
            if ending == Ending::Synced
                && let Some(file) = fs::read_dir(dir)?.next()
            {
                File::open(file?.path())?.sync_data()?;
            }
            let sample = watch.stop(TURN);
            let found = cache.get_each(ids.step_by(64).collect())?;
            ensure!(found >= TURN / 64 - 1, "blocks were skipped");
            next += TURN;
            Ok(sample)
        })
    })?;
    let how = match ending {
        Ending::Own => "",
        Ending::Synced => ", both synced",
        Ending::Written => ", neither flushed",
    };
    let line = |what, cost| {
        compare(
            &format!("Filling NVM, {medium}{how}: {what} per block"),
            cost,
            &sides[0],
            &sides[1..],
        )
    };
    Ok(vec![line("time", TIME), line("CPU", CPU)])
}

/// What the heap holds for a million blocks beyond what it holds for a few, which leaves out buffers.
pub fn dram_per_block(args: &Args) -> Result<Vec<Line>> {
    const FEW: u64 = 10_000;
    const MANY: u64 = FEW + 1_000_000;
    let heap_for = |open: Open, blocks: u64| -> Result<f64> {
        let (dir, before) = (TempDir::new_in(&args.tmpfs)?, heap_bytes());
        // foyer keeps a clean segment of 16 MiB, and both keep summaries.
        let cache = open(dir.path(), blocks * PAGE / 100 * 102 + (48 << 20))?;
        cache.fill(0..blocks)?;
        let cache = cache.in_service(blocks)?;
        let found = cache.get_each((0..1000).map(|at| at * (blocks / 1000)).collect())?;
        ensure!(found >= 999, "only {found} of 1000 blocks were found");
        Ok(heap_bytes() - before)
    };
    let mut sides = Vec::new();
    // foyer's I/O engine has no part in this.
    for &(name, open) in HYBRIDS.iter().take(2) {
        let side = Side::start(name, |turns| {
            turns.repeat(|| {
                let bytes = heap_for(open, MANY)? - heap_for(open, FEW)?;
                Ok(Sample { ops: (MANY - FEW) as f64, bytes, ..Sample::default() })
            })
        });
        sides.push(side?);
    }
    let sides = alternate(sides, 1)?;
    let cost = Cost { of: |it| it.bytes, show: |it| format!("{:.2} bytes", it.bytes / it.ops) };
    let measure = "DRAM per NVM block at a million blocks, by the allocator";
    Ok(vec![compare(measure, cost, &sides[0], &sides[1..])])
}

fn heap_bytes() -> f64 {
    // SAFETY: it takes no arguments, and locks each arena that it reads.
    let heap = unsafe { nix::libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as f64
}

pub fn typed_dram_hit(args: &Args) -> Result<Vec<Line>> {
    let mut sides = vec![Side::start("nvtier", |it| hit_dram(&[ours::typed_memory()?], 1, it))?];
    #[cfg(feature = "foyer")]
    for (name, eviction) in foyer::evictions() {
        sides.push(Side::start(name, |it| hit_dram(&[foyer::typed_memory(eviction)], 1, it))?);
    }
    let sides = alternate(sides, args.rounds)?;
    Ok(vec![compare("DRAM hit with string keys, one thread", TIME, &sides[0], &sides[1..])])
}

pub fn dram_hit(args: &Args) -> Result<Vec<Line>> {
    let mut sides = Vec::new();
    for threads in [1, 2] {
        sides.push(Side::start("nvtier", |turns| hit_dram(&[ours::memory()?], threads, turns))?);
        #[cfg(feature = "foyer")]
        for (name, eviction) in foyer::evictions() {
            sides.push(Side::start(name, |it| hit_dram(&[foyer::memory(eviction)], threads, it))?);
        }
    }
    let apart = |it: &mut Turns| hit_dram(&[ours::memory()?, ours::memory()?], 2, it);
    sides.push(Side::start("nvtier, a cache for each thread", apart)?);
    let mut one = alternate(sides, args.rounds)?;
    let apart = one.split_off(one.len() - 1);
    let two = one.split_off(one.len() / 2);
    let mut lines = vec![
        compare("DRAM hit, one thread", TIME, &one[0], &one[1..]),
        compare("DRAM hit, two threads together", TIME, &two[0], &two[1..]),
    ];
    one[0].name = "nvtier, one thread".into();
    lines.push(compare("The same, against one thread", TIME, &two[0], &one[..1]));
    lines.push(compare("Two threads that share nothing, against one", TIME, &apart[0], &one[..1]));
    Ok(lines)
}

/// Each of `caches` returns the length of a block. The threads are spread over them.
fn hit_dram(
    caches: &[impl Fn(u64) -> Option<usize> + Sync],
    threads: u64,
    turns: &mut Turns,
) -> Result<()> {
    const GETS: u64 = 1_000_000;
    let mut clients = Vec::from_iter((0..threads).map(Rng::with_seed).zip(caches.iter().cycle()));
    turns.repeat(|| {
        let watch = Stopwatch::start();
        in_parallel(&mut clients, |(rng, get)| {
            // On the thread's own stack, so that the generators share no cache line.
            let mut rng = rng.fork();
            ensure!((0..GETS).all(|_| get(rng.u64(..BLOCKS)) == Some(BLOCK_BYTES)), "a get missed");
            Ok(())
        })?;
        Ok(watch.stop(threads * GETS))
    })
}
