//! A device of format 1 becomes one of format 2 when it is opened.

use super::*;
use crate::device::faulty::{Effect, Fault};

const LEDGER_BYTES: u64 = 1_130_496;

fn version_1(seed: u64) -> FaultyVolume {
    let (volume, image) =
        (FaultyVolume::new(seed), include_bytes!("../../../tests/fixtures/cache-v1.nv.zst"));
    volume.set_contents(PATH, zstd::decode_all(&image[..]).unwrap());
    volume
}

/// The fixture's blocks that hit. It fails on a wrong one.
fn found(cache: &Cache) -> Vec<u128> {
    let hit = |&id: &u128| {
        let key =
            if id.is_multiple_of(2) { Key::immutable(id << 100 | id) } else { Key::mutable(id) };
        cache.get(key).inspect(|it| assert!(*it == vec![id as u8; id as usize * 19])).is_some()
    };
    (0..300).filter(hit).collect()
}

fn all_blocks() -> Vec<u128> {
    (0..300).filter(|id| id % 14 != 1).collect()
}

#[test]
fn a_crash_at_any_step_of_the_migration_loses_no_block_and_not_the_ledger() {
    let crashes = [Crash::Kill, Crash::PowerCutLosingAll].into_iter().chain([Crash::PowerCut; 8]);
    for (seed, how) in (0..).zip(crashes) {
        for step in 0.. {
            let volume = version_1(seed);
            volume.inject(Fault::on_any(Effect::Crash(how)).nth(step));
            drop(nvm_only(2 * MIB).open_with(&volume, &Stepped::new(seed)));
            let has_crashed = volume.is_down();
            volume.heal();
            volume.restart();
            assert_eq!(
                found(&recovered(&nvm_only(2 * MIB), &volume)),
                all_blocks(),
                "{how:?} {step}"
            );
            assert!(
                (LEDGER_BYTES..=LEDGER_BYTES + 4 * 4096).contains(&ledger(&volume).bytes_written)
            );
            if !has_crashed {
                assert!(step > 10);
                break;
            }
        }
    }
}

#[test]
fn a_migrated_device_has_a_journal_and_takes_new_blocks() {
    let volume = version_1(0);
    let cache = recovered(&nvm_only(2 * MIB), &volume);
    assert_eq!(nvm(&cache).opening, "upgraded from format version 1; kept 278 blocks");
    fill(&cache, 1000..1020);
    cache.remove(Key::mutable(3)).unwrap();
    crash(&volume, cache, Crash::Kill);
    let cache = recovered(&nvm_only(2 * MIB), &volume);
    assert_eq!(found(&cache), Vec::from_iter(all_blocks().into_iter().filter(|&id| id != 3)));
    assert_eq!((hits(&cache, 1000..1020), nvm(&cache).opening.as_str()), (20, "kept 297 blocks"));
}
