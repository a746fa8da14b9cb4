//! One seed decides a whole history: the cache's settings and devices, the calls, the order in which
//! the logs' actions happen, the faults, and the crashes. No read may return a wrong value or one that
//! has been replaced, and an undisturbed restart may lose nothing.
//!
//! The devices are tiny, so that segments and the journal wrap around within a few calls.
//! `NVTIER_CRASH_POINTS` sets the number of crashes, and `NVTIER_SEED` the first seed.

use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;

use super::crashes::{inject_random_faults, setting};
use super::replacing::RescueAnyHit;
use super::*;
use crate::cache::nvm::Superblock;
use crate::device::faulty::{Effect, Fault, Op};
use crate::wear::StoredLedger;
use crate::{ErrorKind, Eviction, Placement};

const KEYS: u64 = 120;
const CRASHES_PER_SEED: u64 = 50;
const DEVICES: [&str; 3] = ["a.nv", "b.nv", "c.nv"];
const CRASHES: [Crash; 4] = [Crash::Kill, Crash::Kill, Crash::PowerCut, Crash::PowerCutLosingAll];

/// A rule that the cache relies on, broken on purpose to show that the simulation can fail.
#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    None,
    /// Keys that change are called immutable, so they leave no tombstones.
    ImmutableKeys,
    /// A power cut looks like a kill, so a journal that has lost pages is believed.
    HiddenPowerCuts,
    /// An opening need not share a device with the one before.
    UnrelatedSets,
}

/// How often the simulation has met what it is there to test.
#[derive(Debug, Default)]
struct Coverage {
    crashes: u64,
    hits_after_restart: u64,
    changes_during_recovery: u64,
    changes_of_set: u64,
    keys_kept_warm: u64,
}

#[derive(Clone, Copy, Default)]
struct Versions {
    latest: u64,
    /// No older one may be served by this process, and none older than `durable` by any.
    floor: u64,
    durable: u64,
}

struct World<'a> {
    rng: Rng,
    volume: FaultyVolume,
    sabotage: Sabotage,
    versions: Vec<Versions>,
    has_budget: bool,
    /// Sets of devices have a bit for each.
    devices: u8,
    last_served: u8,
    /// A failed sync may have lost writes that only the next opening can notice.
    has_lost_writes: bool,
    /// The keys that the next opening must find, if it has the same devices and meets no fault.
    warm: Vec<u64>,
    colliding: Vec<u64>,
    coverage: &'a mut Coverage,
}

fn value(id: u64, version: u64) -> Bytes {
    let mut rng = Rng::with_seed(id << 32 | version);
    let length = if rng.u8(..8) == 0 { rng.usize(..6000) } else { rng.usize(..400) };
    [&version.to_le_bytes(), &block(rng.u64(..), length)[..]].concat().into()
}

/// An empty cache with a few segments of a few pages, and a journal of two to five, and its seed.
fn tiny_image(rng: &mut Rng) -> (Vec<u8>, u64) {
    let (first_segment, segment) = ((128 << 10) + rng.u64(2..6) * 4096, rng.u64(4..8) * 4096);
    let bytes = first_segment + rng.u64(3..12) * segment;
    let geometry = Geometry::of(4096, segment as u32, bytes, first_segment);
    let mut superblock = Superblock::new(rng.u64(..), geometry, StoredLedger::new(UNIX_EPOCH));
    let mut image = vec![0; bytes as usize];
    for generation in 0..2 {
        superblock.generation = generation;
        superblock.encode(&mut image[superblock.offset() as usize..]);
    }
    (image, superblock.seed)
}

/// The keys that share their signature in the index with another, so that only one can be found.
fn colliding_keys(seed: u64) -> Vec<u64> {
    let signatures = Vec::from_iter((0..KEYS).map(|id| mutable(id).hashed(seed).hash.0 as u32));
    let is_shared = |own: u32| signatures.iter().filter(|&&it| it == own).count() > 1;
    (0..KEYS).filter(|&id| is_shared(signatures[id as usize])).collect()
}

impl World<'_> {
    fn replace_devices(&mut self) {
        self.colliding.clear();
        for path in DEVICES {
            let (image, seed) = tiny_image(&mut self.rng);
            self.volume.set_contents(path, image);
            self.colliding.extend(colliding_keys(seed));
        }
        self.warm.clear();
    }

    fn key(&self, id: u64) -> Key {
        if self.sabotage == Sabotage::ImmutableKeys { immutable(id) } else { mutable(id) }
    }

    fn paths(devices: u8) -> impl Iterator<Item = (u8, &'static str)> {
        [1, 2, 4].into_iter().zip(DEVICES).filter(move |(bit, _)| devices & bit != 0)
    }

    fn builder(&mut self, is_calm: bool) -> CacheBuilder {
        let rng = &mut self.rng;
        let mut builder = Cache::builder()
            .dram(if is_calm || rng.bool() { 1 } else { 8 << 10 })
            .admission(if rng.bool() {
                Admission::All
            } else {
                *rng.choice(Admission::ALL).unwrap()
            })
            .eviction(*rng.choice(Eviction::ALL).unwrap())
            .placement(*rng.choice(Placement::ALL).unwrap())
            .discard(rng.u8(..4) == 0);
        builder.nvm.wall_clock = || UNIX_EPOCH;
        if rng.bool() {
            builder = builder.filter(RescueAnyHit);
        }
        if self.has_budget {
            builder = builder.write_budget(rng.u64(..100_000));
        }
        Self::paths(self.devices).fold(builder, |builder, (_, path)| builder.add_nvm_whole(path))
    }

    fn read(&self, cache: &Cache, id: u64, loads: bool) -> Result<bool, String> {
        let Versions { latest, floor, .. } = self.versions[id as usize];
        let found = match loads {
            true => Some(read_through(cache, self.key(id), value(id, latest))),
            false => cache.get(self.key(id)),
        };
        let Some(bytes) = found else { return Ok(false) };
        match bytes.first_chunk().copied().map_or(0, u64::from_le_bytes) {
            version if bytes != value(id, version) => Err(format!("wrong value for key {id}")),
            version if version < floor => {
                Err(format!("stale value for key {id}: version {version}, not {floor}"))
            }
            _ => Ok(true),
        }
    }

    fn cached_keys(&self, cache: &Cache) -> Result<Vec<u64>, String> {
        let keep = |id| self.read(cache, id, false).map(|is_hit| is_hit.then_some(id)).transpose();
        (0..KEYS).filter_map(keep).collect()
    }

    /// A damaged copy of a key that an earlier process gave up is back after a restart, and may cost
    /// one miss before the sound copy is read.
    fn is_lost(&self, cache: &Cache, id: u64) -> Result<bool, String> {
        loop {
            let read_errors = nvm(cache).read_errors;
            let is_hit = self.read(cache, id, false)?;
            if is_hit || nvm(cache).read_errors == read_errors {
                return Ok(!is_hit);
            }
        }
    }

    fn change(&mut self, cache: &Cache, id: u64, removes: bool) {
        let key = self.key(id);
        let versions = &mut self.versions[id as usize];
        versions.latest += 1;
        let outcome = match removes || !key.is_mutable() {
            true => cache.remove(key),
            false => cache.insert(key, value(id, versions.latest)),
        };
        versions.floor = versions.latest;
        if outcome.is_ok() {
            versions.durable = versions.latest;
        }
    }

    fn clear(&mut self, cache: &Cache) {
        let is_durable = cache.clear().is_ok();
        for versions in &mut self.versions {
            versions.latest += 1;
            versions.floor = versions.latest;
            versions.durable = if is_durable { versions.latest } else { versions.durable };
        }
    }

    fn work(&mut self, cache: &Cache, runtime: &Stepped) -> Result<(), String> {
        // A long life fills pages of the journal, which it does only if it seldom flushes.
        let is_long = self.rng.u8(..64) == 0;
        let (calls, pace) =
            (self.rng.u32(..if is_long { 6000 } else { 150 }), self.rng.usize(1..12));
        let mut is_recovering = true;
        for _ in 0..calls {
            is_recovering = is_recovering && nvm(cache).recovery_progress < 1.0;
            let id = self.rng.u64(..KEYS);
            match self.rng.u32(..if is_long { 950 } else { 1000 }) {
                _ if self.volume.is_down() => break,
                choice @ 0..500 => {
                    self.coverage.changes_during_recovery += u64::from(is_recovering);
                    self.change(cache, id, choice < 80);
                }
                choice @ 500..950 => drop(self.read(cache, id, choice < 750)?),
                950..970 => drop(cache.flush()),
                970..972 => self.clear(cache),
                972..976 => runtime.pass(Duration::from_secs(100)),
                _ => runtime.pass(Duration::from_millis(self.rng.u64(..6000))),
            }
            runtime.step(self.rng.usize(..=pace));
        }
        Ok(())
    }

    fn inject_faults(&mut self) {
        if self.rng.bool() {
            self.has_lost_writes = inject_random_faults(&self.volume, &mut self.rng);
        }
        let rng = &mut self.rng;
        match rng.u8(..16) {
            0 => {
                let page = Fault::on(Op::Write, Effect::Error).at(rng.u64(32..80) * 4096);
                self.volume.inject(page);
            }
            1 => {
                let dead = Fault::on_any(Effect::Error).path(DEVICES[rng.usize(..3)]);
                self.volume.inject(dead.after(rng.u64(..60)));
                self.has_lost_writes = true;
            }
            _ => {}
        }
        let op = [Op::Read, Op::Write, Op::Write, Op::Write, Op::Sync][rng.usize(..5)];
        let ordinal = if rng.u8(..8) == 0 { rng.u64(..4000) } else { rng.u64(..60) };
        self.volume.inject(Fault::on(op, Effect::Crash(CRASHES[rng.usize(..4)])).nth(ordinal));
    }

    /// Opens the cache. `None` is for an opening that has failed, or that must not serve.
    fn open(&mut self, runtime: &Stepped, is_calm: bool) -> Result<Option<Cache>, String> {
        let cache = match self.builder(is_calm).open_with(&self.volume, runtime) {
            Ok(cache) => cache,
            Err(error) if error.kind() == ErrorKind::Io && is_calm => return Err(error.to_string()),
            Err(error) => {
                // Faults have destroyed both superblocks, and a tiny device cannot be formatted.
                if error.kind() != ErrorKind::Io {
                    self.replace_devices();
                }
                return Ok(None);
            }
        };
        let working =
            Self::paths(self.devices).zip(nvm(&cache).devices).filter(|(_, it)| it.healthy);
        let working = working.map(|((bit, _), _)| bit).sum::<u8>();
        let may_serve = working & self.last_served != 0 || self.sabotage == Sabotage::UnrelatedSets;
        if may_serve {
            self.coverage.changes_of_set += u64::from(working != self.last_served);
            self.last_served = working;
        }
        Ok(may_serve.then_some(cache))
    }

    /// One process, from its opening to its close or its crash.
    fn live(&mut self, devices: usize) -> Result<(), String> {
        self.versions.iter_mut().for_each(|versions| versions.floor = versions.durable);
        let follows_loss = std::mem::take(&mut self.has_lost_writes);
        let is_calm = follows_loss || !self.warm.is_empty() || self.rng.u8(..12) == 0;
        if !is_calm {
            if self.rng.u8(..6) == 0 || self.devices & self.last_served == 0 {
                self.devices = self.rng.u8(1..1 << devices);
            }
            self.inject_faults();
        }
        let runtime = Stepped::new(self.rng.u64(..));
        let Some(cache) = self.open(&runtime, is_calm)? else { return Ok(()) };
        if !self.warm.is_empty() || self.rng.bool() {
            runtime.settle();
            let (found, warm) = (self.cached_keys(&cache)?, std::mem::take(&mut self.warm));
            for &id in warm.iter().filter(|id| !found.contains(id)) {
                if nvm(&cache).read_errors == 0 || self.is_lost(&cache, id)? {
                    let opening = nvm(&cache).opening;
                    return Err(format!("an undisturbed restart lost key {id}: {opening}"));
                }
            }
            self.coverage.hits_after_restart += found.len() as u64;
            self.coverage.keys_kept_warm += warm.len() as u64;
        }
        self.work(&cache, &runtime)?;
        if is_calm && !self.has_budget && self.rng.bool() {
            return self.end_warm(cache, &runtime);
        } else if self.rng.u8(..4) > 0 && !self.volume.is_down() {
            self.volume.crash(CRASHES[self.rng.usize(..4)]);
        }
        Ok(())
    }

    fn end_warm(&mut self, cache: Cache, runtime: &Stepped) -> Result<(), String> {
        runtime.settle();
        cache.flush().map_err(|error| error.to_string())?;
        let NvmStats { queued, buffer_bytes, .. } = nvm(&cache);
        if (queued, buffer_bytes) != (0, 0) {
            return Err(format!("a flush left {queued} blocks in {buffer_bytes} bytes"));
        }
        let removals = self.rng.u64(..4);
        (0..removals).for_each(|id| self.change(&cache, id, true));
        // Reads may move blocks between the tiers, so these are asked for without one.
        self.warm = (0..KEYS).filter(|&id| cache.may_contain(self.key(id))).collect();
        let found = self.cached_keys(&cache)?;
        self.warm.retain(|id| found.contains(id) && !self.colliding.contains(id));
        match self.rng.u8(..3) {
            0 if removals == 0 => self.volume.crash(Crash::PowerCutLosingAll),
            0 | 1 => self.volume.crash(Crash::Kill),
            _ => {}
        }
        Ok(())
    }
}

fn run_seed(seed: u64, sabotage: Sabotage, coverage: &mut Coverage) -> Result<(), String> {
    // The library draws from this one.
    fastrand::seed(seed);
    let (mut rng, goal) = (Rng::with_seed(!seed), coverage.crashes + CRASHES_PER_SEED);
    let devices = rng.usize(1..=DEVICES.len());
    let mut world = World {
        volume: FaultyVolume::new(seed),
        sabotage,
        versions: vec![Versions::default(); KEYS as usize],
        has_budget: rng.u8(..4) == 0,
        devices: 1,
        last_served: 1,
        has_lost_writes: false,
        warm: Vec::new(),
        colliding: Vec::new(),
        rng,
        coverage,
    };
    world.replace_devices();
    if sabotage == Sabotage::HiddenPowerCuts {
        world.volume.hide_power_cuts();
    }
    while world.coverage.crashes < goal {
        world.live(devices).map_err(|fault| format!("NVTIER_SEED={seed}: {fault}"))?;
        world.coverage.crashes += u64::from(world.volume.is_down());
        world.volume.heal();
        world.volume.restart();
    }
    Ok(())
}

fn run(first_seed: u64, crashes: u64, sabotage: Sabotage) -> Result<Coverage, String> {
    let (mut coverage, seeds) = (Coverage::default(), crashes.div_ceil(CRASHES_PER_SEED));
    (first_seed..first_seed + seeds)
        .try_for_each(|seed| run_seed(seed, sabotage, &mut coverage))?;
    Ok(coverage)
}

#[test]
fn no_history_brings_a_wrong_or_stale_value() {
    let crashes = setting("NVTIER_CRASH_POINTS", 2000);
    let coverage = run(setting("NVTIER_SEED", 0), crashes, Sabotage::None).unwrap();
    println!("{coverage:?}");
    let Coverage {
        hits_after_restart,
        changes_during_recovery,
        changes_of_set,
        keys_kept_warm,
        ..
    } = coverage;
    let least =
        [hits_after_restart, keys_kept_warm, 5 * changes_during_recovery, 50 * changes_of_set];
    assert!(crashes < 1000 || least.iter().all(|&count| count > crashes), "{coverage:?}");
}

#[test]
fn the_simulation_fails_when_a_rule_is_broken_and_the_failure_replays_from_its_seed() {
    for sabotage in [Sabotage::ImmutableKeys, Sabotage::HiddenPowerCuts, Sabotage::UnrelatedSets] {
        let failure = run(0, 20_000, sabotage).unwrap_err();
        assert!(failure.contains("stale value"), "{failure}");
        let seed = failure.split(['=', ':']).nth(1).unwrap().parse().unwrap();
        assert_eq!(run(seed, 1, sabotage).unwrap_err(), failure);
    }
}
