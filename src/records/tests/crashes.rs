//! The store crashes at a random operation, opening and closing included, life after life. Each key
//! must come back in a state no older than the last that was promised.
//!
//! `NVTIER_CRASHES` sets the number of crashes.

use super::*;

const CRASHES_PER_SEED: u64 = 20;
const KEYS: u64 = 500;

/// For each key, the states that a crash may leave, from the last that is known to be durable.
struct History {
    keys: Vec<States>,
    openings: u64,
}

#[derive(Clone)]
struct States {
    states: Vec<Option<Bytes>>,
    /// The earliest that may be found after a kill.
    floor: usize,
}

impl History {
    fn check(&mut self, records: &Records) -> Result<()> {
        let mut found = contents(records)?;
        for (id, States { states, floor }) in (0..).zip(&mut self.keys) {
            let found = found.remove(&key(id));
            let position = states.iter().rposition(|state| *state == found);
            let position = position.expect("a synced change is lost, or a state was made up");
            assert!(position >= *floor, "an acknowledged change is lost");
            states.truncate(position + 1);
            *floor = position;
        }
        assert!(found.is_empty());
        self.openings += 1;
        Ok(())
    }

    fn all_is_durable(&mut self) {
        for States { states, floor } in &mut self.keys {
            states.drain(..states.len() - 1);
            *floor = 0;
        }
    }

    /// Opens the store and works on it for a while, unless a call fails.
    fn live(&mut self, volume: &FaultyVolume, rng: &mut Rng) -> Result<()> {
        let (log, sync) =
            rng.choice([(true, false), (true, false), (true, true), (false, false)]).unwrap();
        let builder = if rng.u8(..4) == 0 { tiny().write_budget(MIB) } else { tiny() };
        let records = open(builder.log(log).sync(sync), volume)?;
        self.check(&records)?;
        for _ in 0..rng.u32(..400) {
            let id = rng.u64(..KEYS) >> rng.u8(..2);
            match rng.u32(..1000) {
                0..10 => records.sync().map(|()| self.all_is_durable())?,
                10 => records.evacuate_nvm().map(|()| self.all_is_durable())?,
                11..200 => drop(records.get(key(id))?),
                dice => {
                    let new = (dice > 300).then(|| value(rng.u64(..), rng.usize(8..20_000)));
                    let States { states, floor } = &mut self.keys[id as usize];
                    states.push(new.clone());
                    match new {
                        Some(value) => records.put(key(id), value)?,
                        None => records.delete(key(id))?,
                    }
                    if sync {
                        states.drain(..states.len() - 1);
                    }
                    *floor = if log { states.len() - 1 } else { *floor };
                }
            }
        }
        drop(records);
        if !volume.is_down() {
            self.all_is_durable();
        }
        Ok(())
    }
}

#[test]
fn no_crash_loses_a_promised_write_or_brings_back_a_deleted_record() {
    let crashes = std::env::var("NVTIER_CRASHES").map_or(60, |count| count.parse().unwrap());
    let (seeds, mut openings) = (u64::div_ceil(crashes, CRASHES_PER_SEED), 0);
    for seed in 0..seeds {
        let (volume, mut rng) = (FaultyVolume::new(seed), Rng::with_seed(seed));
        let keys = vec![States { states: vec![None], floor: 0 }; KEYS as usize];
        let mut history = History { keys, openings: 0 };
        for life in 0..CRASHES_PER_SEED {
            let kinds = [Crash::Kill, Crash::PowerCut, Crash::PowerCut, Crash::PowerCutLosingAll];
            let how = rng.choice(kinds).unwrap();
            let crash = Effect::Crash(how);
            // Reads and log writes outnumber the rest, and would take nearly every crash.
            let (fault, within) = match rng.u8(..7) {
                0 => (Fault::on(Op::Rename, crash), 30),
                1 => (Fault::on(Op::Remove, crash), 8),
                2 => (Fault::on(Op::Sync, crash), 80),
                3 => (Fault::on(Op::Write, crash).path(NVM), 100),
                4 => (Fault::on(Op::Write, crash).path("flash"), 30),
                5 => (Fault::on_any(crash).path(".log"), 300),
                _ => (Fault::on_any(crash), if life < 2 { 40 } else { 1500 }),
            };
            println!("seed {seed}, life {life}: {how:?}");
            volume.inject(fault.nth(rng.u64(..within)));
            while !volume.is_down() {
                if let Err(error) = history.live(&volume, &mut rng) {
                    assert!(volume.is_down() && error.kind() == ErrorKind::Io, "{error}");
                }
            }
            if how != Crash::Kill {
                history.keys.iter_mut().for_each(|key| key.floor = 0);
            }
            volume.heal();
            volume.restart();
        }
        history.check(&open(tiny(), &volume).unwrap()).unwrap();
        openings += history.openings;
    }
    println!("{} crashes, {openings} openings checked", seeds * CRASHES_PER_SEED);
    assert!(openings > crashes / 2);
}
