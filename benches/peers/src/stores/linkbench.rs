//! LinkBench on the paper's rig: two threads, direct I/O, and a memtable of 8 MiB.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use super::db::{Db, Setup};
use super::each_peer;
use super::ours::Ours;
use crate::args::Args;
use crate::report::{Cost, Line, TIME, compare};
use crate::side::{Sample, Series, Side, Stopwatch, alternate, in_parallel};
use crate::workload::linkbench::{
    self, Answer, Checker, Database, Graph, LIST_PREFIX, Popularity, Requester,
};

const SMALL_DRAM: u64 = 16 << 20;
const LARGE_DRAM: u64 = 96 << 20;
const NVM: u64 = 140 << 20;
const THREADS: u64 = 2;
/// Operations in a turn, over both threads.
const TURN: u64 = 8_000;
/// The turns in which a load is done.
const LOAD_TURNS: u32 = 16;

fn graph(args: &Args) -> Graph {
    Graph::new(args.ids, 1)
}

/// It gets this name only once it is complete.
fn loaded<D: Db>(args: &Args) -> PathBuf {
    args.dir.join(format!("{}-{}-ids", D::DIR, args.ids))
}

fn all_loaded(args: &Args) -> impl Iterator<Item = PathBuf> {
    [loaded::<Ours>(args)].into_iter().chain(each_peer!(loaded(args)))
}

pub fn is_loaded(args: &Args) -> bool {
    all_loaded(args).all(|dir| dir.exists())
}

/// Loads every side `times` over, and keeps the graphs.
pub fn load(args: &Args, times: u32) -> Result<Vec<Line>> {
    let mut totals = Vec::new();
    for _ in 0..times {
        let scratch = TempDir::new_in(&args.dir)?;
        let dir = scratch.path();
        let sides = [loader::<Ours>(args, dir)].into_iter().chain(each_peer!(loader(args, dir)));
        let sides = alternate(sides.collect::<Result<_>>()?, LOAD_TURNS)?;
        for (at, Series { name, samples }) in sides.into_iter().enumerate() {
            if at == totals.len() {
                totals.push(Series { name, samples: Vec::new() });
            }
            totals[at].samples.push(samples.into_iter().sum());
        }
        for kept in all_loaded(args) {
            if kept.exists() {
                fs::rename(&kept, TempDir::new_in(dir)?.keep())?;
            }
            fs::rename(dir.join(kept.strip_prefix(&args.dir)?), kept)?;
        }
    }
    let show = |it: &Sample| {
        let [time, cpu, mib] =
            [it.seconds, it.cpu_seconds, it.bytes / f64::from(1 << 20)].map(|sum| sum / it.ops);
        format!("{time:.1} s, {cpu:.1} s of CPU, {mib:.0} MiB")
    };
    let measure = "LinkBench's load, until no compaction is due";
    Ok(vec![compare(measure, Cost { show, ..TIME }, &totals[0], &totals[1..])])
}

/// The whole load counts as one operation.
fn loader<D: Db>(args: &Args, scratch: &Path) -> Result<Side> {
    Side::start(D::NAME, |turns| {
        let dir = &scratch.join(loaded::<D>(args).strip_prefix(&args.dir)?);
        let db = D::open(Setup { dir, dram: SMALL_DRAM, nvm: None, prefix: LIST_PREFIX })?;
        let graph = graph(args);
        turns.pass(Sample::default())?;
        let (mut watch, mut turn, mut passed) = (Stopwatch::start(), 1, Ok(()));
        let mut reached = |id: u64| {
            while passed.is_ok()
                && turn < LOAD_TURNS
                && id * u64::from(LOAD_TURNS) > args.ids * u64::from(turn)
            {
                passed = turns.pass(watch.stop(0));
                (watch, turn) = (Stopwatch::start(), turn + 1);
            }
        };
        linkbench::load(&db, &graph, &mut reached)?;
        reached(args.ids);
        passed?;
        db.settle()?;
        let sample = watch.stop(1);
        drop(db);
        let sizes = fs::read_dir(dir)?.map(|entry| Ok(entry?.metadata()?.len() as f64));
        turns.pass(Sample { bytes: sizes.sum::<Result<_>>()?, ..sample })
    })
}

pub fn run(args: &Args) -> Result<Vec<Line>> {
    if !is_loaded(args) {
        load(args, 1)?;
    }
    let (scratch, tmpfs) = (TempDir::new_in(&args.dir)?, TempDir::new_in(&args.tmpfs)?);
    let nvm = tmpfs.path().join("cache.nv");
    let small = Setup { dir: scratch.path(), dram: SMALL_DRAM, nvm: None, prefix: LIST_PREFIX };
    let large = Setup { dram: LARGE_DRAM, ..small };
    let ours =
        [small, Setup { nvm: Some((&nvm, NVM)), ..small }].map(|it| server::<Ours>(args, it));
    let peers = each_peer!(server(args, small)).into_iter().chain(each_peer!(server(args, large)));
    let sides = alternate(ours.into_iter().chain(peers).collect::<Result<_>>()?, args.rounds)?;

    // Threads interleave differently, but a side whose scans skipped rows would stand out.
    let listed = |side: &Series| side.samples.iter().map(|it| it.listed).sum::<f64>();
    for side in &sides {
        let share = listed(side) / listed(&sides[0]);
        ensure!((0.99..1.01).contains(&share), "{} listed {share} times our rows", side.name);
    }
    let show = |it: &Sample| {
        let (rate, reads) = (it.ops / it.seconds / 1e3, it.flash_reads / it.ops);
        format!("{rate:.1}k operations/s, {reads:.2} flash reads each")
    };
    let (cost, (small, large)) = (Cost { show, ..TIME }, sides[2..].split_at(sides.len() / 2 - 1));
    Ok(vec![
        compare("LinkBench, both with 16 MiB", cost, &sides[0], small),
        compare("LinkBench, 16 MiB + NVM on tmpfs against 16 MiB", cost, &sides[1], small),
        compare("LinkBench, 16 MiB + NVM on tmpfs against 96 MiB", cost, &sides[1], large),
    ])
}

/// Serves the same requests as every other side, from a copy of its graph within `setup.dir`.
fn server<D: Db>(args: &Args, setup: Setup<'_>) -> Result<Side> {
    Side::start(D::NAME, |turns| {
        let dir = &TempDir::new_in(setup.dir)?.keep();
        copy(&loaded::<D>(args), dir)?;
        let (db, graph) = (D::open(Setup { dir, ..setup })?, graph(args));
        let (database, access) = (Database::open(db.clone(), &graph)?, Popularity::new(&graph));
        let client = |thread| (Requester::new(Rng::with_seed(thread)), Checker::new(&graph));
        let mut clients = Vec::from_iter((0..THREADS).map(client));
        let mut serve = |ops: u64, checked: bool| -> Result<Sample> {
            let watch = Stopwatch::start();
            let counts = in_parallel(&mut clients, |(requester, checker)| {
                let mut listed = 0;
                for _ in 0..ops / THREADS {
                    let request = requester.next(&access);
                    let answer = database.execute(&request)?;
                    requester.note(&request, &answer);
                    ensure!(!checked || checker.is_right(&request, &answer), "wrong: {request:?}");
                    listed += if let Answer::List(keys) = answer { keys.len() } else { 0 };
                }
                let flash_reads = db.take_flash_reads() as f64;
                Ok(Sample { flash_reads, listed: listed as f64, ..Sample::default() })
            })?;
            Ok(counts.into_iter().chain([watch.stop(ops)]).sum())
        };
        serve(TURN, true)?;
        serve(args.warmup, false)?;
        turns.repeat(|| serve(TURN, false))
    })
}

/// Tables never change, so a link is as good as a copy.
fn copy(from: &Path, to: &Path) -> Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match from.extension() {
            Some(extension) if extension == "sst" => fs::hard_link(from, to)?,
            _ => drop(fs::copy(from, to)?),
        }
    }
    Ok(())
}
