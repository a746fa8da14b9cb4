//! A store and its cache crash at a random operation, opening included, life after life. What comes
//! back must be the state after some whole change, no earlier than the last that was promised.
//!
//! `NVTIER_CRASHES` sets the number of crashes.

use super::*;

const CRASHES_PER_SEED: u64 = 20;

/// The states that a crash may leave, from the last one that is known to be durable.
struct History {
    states: Vec<Model>,
    /// The last state that a call acknowledged.
    acknowledged: usize,
    /// The earliest state that the next opening may find.
    floor: usize,
    openings: u64,
}

impl History {
    fn check(&mut self, found: &Model) {
        let position = self.states.iter().rposition(|state| state == found);
        let position = position.expect("a synced change is lost, or a state was made up");
        assert!(position >= self.floor, "an acknowledged change is lost");
        self.states.truncate(position + 1);
        (self.acknowledged, self.floor) = (position, position);
        self.openings += 1;
    }

    fn attempt(&mut self, change: &Change, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.states[self.acknowledged].clone();
        apply(&mut state, change);
        self.states.push(state);
        call()?;
        self.acknowledged += 1;
        self.floor = self.acknowledged;
        Ok(())
    }

    fn all_is_durable(&mut self) {
        self.states.drain(..self.acknowledged);
        (self.acknowledged, self.floor) = (0, 0);
    }

    /// Opens the store and works on it for a while, unless a call fails.
    fn live(&mut self, volume: &FaultyVolume, cache: &CacheBuilder, rng: &mut Rng) -> Result<()> {
        let syncs = rng.u8(..4) == 0;
        // With the smaller memtable, the data fills a level above the last.
        let memtable = if rng.bool() { 4 * KIB } else { 16 * KIB };
        let store =
            open_on(tiny(&cache.open_on(volume)?).memtable(memtable).sync(syncs), volume, DIR)?;
        self.check(&contents(&store)?);
        for _ in 0..rng.u32(..150) {
            let length = rng.usize(..12);
            let mut change = random_change(rng, length);
            // It makes each state differ from every other.
            change.push(("mark".into(), Some(value(rng.u64(..), 16))));
            match rng.u32(..100) {
                0..5 => store.sync().map(|()| self.all_is_durable())?,
                5 => store.flush().map(|()| self.all_is_durable())?,
                6..10 => store.settle()?,
                10 => store.compact()?,
                11..13 => {
                    change.retain(|(_, value)| value.is_some());
                    let mut low = Model::new();
                    apply(&mut low, &change);
                    let mut tables = vec![low.split_off(&b"b"[..]), low];
                    tables.retain(|table| !table.is_empty());
                    self.attempt(&change, || ingest(volume, &store, &tables))?;
                    self.all_is_durable();
                }
                _ => {
                    self.attempt(&change, || write(&store, &change))?;
                    if syncs {
                        self.all_is_durable();
                    }
                }
            }
        }
        Ok(())
    }
}

#[test]
fn no_crash_loses_a_promised_write_or_splits_a_batch() {
    let crashes = std::env::var("NVTIER_CRASHES").map_or(100, |count| count.parse().unwrap());
    let seeds = u64::div_ceil(crashes, CRASHES_PER_SEED);
    let mut openings = 0;
    for seed in 0..seeds {
        let (volume, mut rng) = (FaultyVolume::new(seed), Rng::with_seed(seed));
        let cache = rng.choice(cache_configurations()).unwrap();
        let states = vec![Model::new()];
        let mut history = History { states, acknowledged: 0, floor: 0, openings: 0 };
        for life in 0..CRASHES_PER_SEED {
            let kinds = [Crash::Kill, Crash::PowerCut, Crash::PowerCut, Crash::PowerCutLosingAll];
            let how = rng.choice(kinds).unwrap();
            // Reads and log writes outnumber the rest, and would take nearly every crash.
            let (fault, within) = match rng.u8(..8) {
                0 => (Fault::on(Op::Rename, Effect::Crash(how)), 16),
                1 => (Fault::on(Op::Remove, Effect::Crash(how)), 16),
                2 => (Fault::on(Op::Sync, Effect::Crash(how)), 40),
                3 => (Fault::on_any(Effect::Crash(how)).path(MANIFEST), 30),
                4 => (Fault::on_any(Effect::Crash(how)).path(LOG), 150),
                5 => (Fault::on_any(Effect::Crash(how)), 60),
                _ => (Fault::on_any(Effect::Crash(how)), 800),
            };
            println!("seed {seed}, life {life}: {how:?}");
            volume.inject(fault.nth(rng.u64(..within)));
            while !volume.is_down() {
                if let Err(error) = history.live(&volume, &cache, &mut rng) {
                    assert!(volume.is_down() && error.kind() == ErrorKind::Io, "{error}");
                }
            }
            if how != Crash::Kill {
                history.floor = 0;
            }
            volume.heal();
            volume.restart();
        }
        let store = open(&volume, &cache.open_on(&volume).unwrap()).unwrap();
        history.check(&contents(&store).unwrap());
        openings += history.openings;
        store.compact().unwrap();
        let counted = store.stats().table_bytes;
        drop(store);
        assert_eq!(bytes_of_tables(&volume), counted, "seed {seed} left stray tables");
    }
    println!("{} crashes, {openings} openings checked", seeds * CRASHES_PER_SEED);
    assert!(openings > crashes / 2);
}

fn bytes_of_tables(volume: &FaultyVolume) -> u64 {
    files(volume, TABLE).iter().map(|path| volume.contents(path).unwrap().len() as u64).sum()
}
