//! Threads change and read a few hundred keys on a device that fails in every way and loses power
//! at random. No read may return a wrong value, or one that had been replaced when the read began.
//!
//! `NVTIER_CRASHES` sets the number of crashes, and `NVTIER_THREADS` that of threads.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use parking_lot::Mutex;

use super::replacing::RescueAnyHit;
use super::*;
use crate::device::faulty::{Effect, Fault, Op};
use crate::{Eviction, Placement};

const KEYS: u64 = 400;
const CRASHES_PER_SEED: u64 = 20;
const MAX_STEPS: u64 = 3000;

#[derive(Default)]
struct Versions {
    changing: Mutex<()>,
    /// What flash holds.
    latest: AtomicU64,
    /// Nothing older may be served by this process.
    floor: AtomicU64,
    /// Nor, below this, by any later one.
    durable_floor: AtomicU64,
}

struct Model {
    key: fn(u128) -> Key,
    versions: Vec<Versions>,
    recovered_hits: AtomicU64,
}

fn value(id: u64, version: u64) -> Bytes {
    let seed = id << 32 | version;
    let length = Rng::with_seed(seed).usize(..12_000);
    [&version.to_le_bytes(), &block(seed, length)[..]].concat().into()
}

impl Model {
    fn key(&self, id: u64) -> Key {
        (self.key)(id.into())
    }

    fn change(&self, cache: &Cache, id: u64, removes: bool) {
        let versions = &self.versions[id as usize];
        let _changing = versions.changing.lock();
        let version = versions.latest.fetch_add(1, SeqCst) + 1;
        let key = self.key(id);
        let outcome = if removes || !key.is_mutable() {
            cache.remove(key)
        } else {
            cache.insert(key, value(id, version))
        };
        versions.floor.store(version, SeqCst);
        if outcome.is_ok() {
            versions.durable_floor.store(version, SeqCst);
        }
    }

    /// Runs `read` for the keys, checks what it finds, and counts that.
    fn check(
        &self,
        ids: &[u64],
        read: impl FnOnce(&[Key]) -> Vec<Option<Bytes>>,
    ) -> Result<u64, String> {
        let floor = |&id: &u64| self.versions[id as usize].floor.load(SeqCst);
        let floors: Vec<u64> = ids.iter().map(floor).collect();
        let found = read(&ids.iter().map(|&id| self.key(id)).collect::<Vec<_>>());
        for ((&id, floor), bytes) in ids.iter().zip(floors).zip(&found) {
            let Some(bytes) = bytes else { continue };
            let version = bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
            if *bytes != value(id, version) {
                return Err(format!("wrong value for key {id}"));
            } else if version < floor {
                return Err(format!("stale value for key {id}: version {version}, not {floor}"));
            }
        }
        Ok(found.iter().flatten().count() as u64)
    }

    fn step(&self, cache: &Cache, rng: &mut Rng) -> Result<u64, String> {
        let flash =
            |id: u64| Loaded::new(value(id, self.versions[id as usize].latest.load(SeqCst)));
        let ids = [(); 4].map(|()| rng.u64(..KEYS));
        match rng.u32(..200) {
            0..60 => self.change(cache, ids[0], rng.u32(..4) == 0),
            60..110 => return self.check(&ids[..1], |keys| vec![cache.get(keys[0])]),
            110..120 => return self.check(&ids, |keys| cache.get_many(keys)),
            120..180 => {
                let load = || Ok::<_, ()>(flash(ids[0]));
                return self.check(&ids[..1], |keys| vec![cache.get_or_load(keys[0], load).ok()]);
            }
            180..198 => {
                let load =
                    |at: &[usize]| Ok::<_, ()>(at.iter().map(|&at| flash(ids[at])).collect());
                return self.check(&ids, |keys| {
                    cache.get_or_load_many(keys, load).into_iter().flatten().map(Some).collect()
                });
            }
            _ => drop(cache.flush()),
        }
        Ok(0)
    }

    /// One process: it opens the cache, checks every key, and works until it crashes.
    fn live(&self, volume: &FaultyVolume, rng: &mut Rng) -> Result<(), String> {
        for versions in &self.versions {
            versions.floor.store(versions.durable_floor.load(SeqCst), SeqCst);
        }
        let Ok(cache) = random_options(rng).open_on(volume) else { return Ok(()) };
        let recovered = self.check(&Vec::from_iter(0..KEYS), |keys| cache.get_many(keys))?;
        self.recovered_hits.fetch_add(recovered, SeqCst);

        let how = [Crash::Kill, Crash::PowerCut, Crash::PowerCut, Crash::PowerCutLosingAll];
        let op = [Op::Read, Op::Write, Op::Write, Op::Sync][rng.usize(..4)];
        let ordinal = rng.u64(..if op == Op::Read { 600 } else { 60 });
        volume.inject(Fault::on(op, Effect::Crash(how[rng.usize(..4)])).nth(ordinal));
        let (cache, threads) = (&cache, setting("NVTIER_THREADS", 3));
        let steps = rng.u64(..MAX_STEPS) / threads;
        thread::scope(|scope| {
            let spawn = |_| {
                let mut rng = rng.fork();
                let mut running = (0..steps).take_while(|_| !volume.is_down());
                scope.spawn(move || running.try_for_each(|_| self.step(cache, &mut rng).map(drop)))
            };
            let workers: Vec<_> = (0..threads).map(spawn).collect();
            workers.into_iter().try_for_each(|worker| worker.join().unwrap())
        })
    }
}

fn random_options(rng: &mut Rng) -> CacheBuilder {
    // Forced, because a fault may have destroyed both superblocks.
    let mut builder = nvm_only(if rng.u32(..8) == 0 { 3 * MIB } else { 2 * MIB })
        .seed(rng.u64(..))
        .dram([0, MIB / 8][rng.usize(..2)])
        .admission(*rng.choice(Admission::ALL).unwrap())
        .eviction(*rng.choice(Eviction::ALL).unwrap())
        .placement(*rng.choice(Placement::ALL).unwrap())
        .io(*rng.choice(&[crate::IoMode::Uring, crate::IoMode::Mmap]).unwrap())
        .force(true);
    if rng.bool() {
        builder = builder.filter(RescueAnyHit);
    }
    if rng.u32(..4) == 0 { builder.write_budget(20 * MIB).write_burst(MIB) } else { builder }
}

/// Returns true if a sync may fail, and so lose writes that had succeeded.
pub(super) fn inject_random_faults(volume: &FaultyVolume, rng: &mut Rng) -> bool {
    let mut loses_writes = false;
    let reads = [Effect::Error, Effect::Short, Effect::FlipBit, Effect::Zeros];
    let writes = reads.iter().cloned().chain([Effect::NoSpace, Effect::Torn]);
    let faults = (writes.map(|effect| (Op::Write, effect)))
        .chain(reads.iter().map(|effect| (Op::Read, effect.clone())))
        .chain([(Op::Sync, Effect::Error)]);
    for (op, effect) in faults {
        if rng.u32(..5) == 0 {
            volume.inject(Fault::on(op, effect).chance(0.05));
            loses_writes |= op == Op::Sync;
        }
    }
    // A life that ends soon after a failed sync leaves it to the next one to find out.
    if rng.u32(..6) == 0 {
        let ordinal = rng.u64(..6);
        volume.inject(Fault::on(Op::Sync, Effect::Error).after(ordinal));
        volume.inject(Fault::on(Op::Write, Effect::Crash(Crash::Kill)).nth(ordinal + 2));
        loses_writes = true;
    }
    if rng.u32(..10) == 0 {
        volume.inject(Fault::on_any(Effect::Crash(Crash::PowerCut)).nth(rng.u64(..16)));
    }
    loses_writes
}

pub(super) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Returns how many blocks were hit straight after a restart.
fn run(key: fn(u128) -> Key, crashes: u64) -> Result<u64, String> {
    let mut recovered_hits = 0;
    for seed in 0..crashes.div_ceil(CRASHES_PER_SEED) {
        let mut rng = Rng::with_seed(seed);
        let volume = FaultyVolume::new(seed).aligned([512, 4096, 16384][rng.usize(..3)]);
        let versions = (0..KEYS).map(|_| Versions::default()).collect();
        let model = Model { key, versions, recovered_hits: AtomicU64::new(0) };
        let (mut crashed, mut has_lost_writes) = (0, false);
        while crashed < CRASHES_PER_SEED {
            // Only the first opening can tell what a failed sync has lost, so it gets to say so.
            if has_lost_writes {
                drop(nvm_only(0).nvm_whole(PATH).open_on(&volume));
            }
            has_lost_writes = inject_random_faults(&volume, &mut rng);
            model.live(&volume, &mut rng).map_err(|fault| format!("seed {seed}: {fault}"))?;
            crashed += u64::from(volume.is_down());
            volume.heal();
            volume.restart();
        }
        recovered_hits += model.recovered_hits.into_inner();
    }
    Ok(recovered_hits)
}

#[test]
fn no_fault_or_power_cut_brings_a_wrong_or_stale_value() {
    let crashes = setting("NVTIER_CRASHES", 100);
    let recovered_hits = run(Key::mutable, crashes).unwrap();
    println!("{crashes} crashes, {recovered_hits} blocks checked straight after a restart");
    assert!(recovered_hits > crashes * 5, "a cache that restarts cold proves nothing");
}

/// Immutable keys leave no tombstones, so changing what they mean breaks the invariant on purpose.
#[test]
fn the_model_catches_a_cache_that_leaves_no_tombstones() {
    assert!(run(Key::immutable, 200).unwrap_err().contains("stale value"));
}
