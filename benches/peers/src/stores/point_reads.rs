//! Uniform gets on one thread from a compacted store that is all in DRAM. Keys and values are
//! `db_bench`'s: 16 bytes, and 100 that compress to half.

use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use super::db::{Db, Setup};
use super::each_peer;
use super::ours::Ours;
use crate::args::Args;
use crate::report::{Line, TIME, compare};
use crate::side::{Sample, Side, Stopwatch, alternate};

const RECORDS: u64 = 1_000_000;
const GETS: u64 = 100_000;
const DRAM: u64 = 512 << 20;

pub fn measure(args: &Args) -> Result<Vec<Line>> {
    let dir = TempDir::new_in(&args.dir)?;
    let sides = [side::<Ours>(dir.path())].into_iter().chain(each_peer!(side(dir.path())));
    let sides = alternate(sides.collect::<Result<_>>()?, args.rounds)?;
    Ok(vec![compare("Point read of a store, all in DRAM", TIME, &sides[0], &sides[1..])])
}

fn side<D: Db>(parent: &Path) -> Result<Side> {
    Side::start(D::NAME, |turns| {
        let db = D::open(Setup { dir: &parent.join(D::DIR), dram: DRAM, nvm: None, prefix: 0 })?;
        let mut rng = Rng::with_seed(1);
        for first in (0..RECORDS).step_by(1000) {
            let put = |id| (key(id).into(), Some(value(id, &mut rng)));
            db.write(&Vec::from_iter((first..first + 1000).map(put)))?;
        }
        db.settle()?;
        db.compact()?;
        let get = |id: u64| {
            let is_right = db.peek(&key(id), |value| value.starts_with(&id.to_le_bytes()))?;
            ensure!(is_right == Some(true), "record {id} is missing or wrong");
            Ok(())
        };
        (0..RECORDS).try_for_each(get)?;
        db.take_flash_reads();
        turns.repeat(|| -> Result<Sample> {
            let watch = Stopwatch::start();
            (0..GETS).try_for_each(|_| get(rng.u64(..RECORDS)))?;
            let sample = watch.stop(GETS);
            ensure!(db.take_flash_reads() == 0, "not all of it is in DRAM");
            Ok(sample)
        })
    })
}

fn key(id: u64) -> [u8; 16] {
    let mut key = [b'0'; 16];
    key[..8].copy_from_slice(&id.to_be_bytes());
    key
}

fn value(id: u64, rng: &mut Rng) -> Vec<u8> {
    let mut half = [0; 50];
    rng.fill(&mut half);
    half[..8].copy_from_slice(&id.to_le_bytes());
    half.repeat(2)
}
