//! Many callers at once, on real threads. The simulation has one at a time.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::*;

const CHANGERS: u64 = 3;
const KEYS: u64 = 900;

/// For each key, the oldest version that a read may still return.
struct Floors(Vec<AtomicU64>);

impl Floors {
    /// Says whether the key hits. It fails on a replaced value.
    fn check(&self, cache: &Cache, id: u64) -> bool {
        let floor = self.0[id as usize].load(SeqCst);
        let Some(value) = cache.get(mutable(id)) else { return false };
        let version = u64::from_le_bytes(value[..8].try_into().unwrap());
        assert!(version >= floor, "key {id} has version {version}, and not {floor}");
        true
    }
}

#[test]
fn changes_beside_reads_flushes_clearings_and_a_crash_bring_back_no_replaced_value() {
    let (volume, builder) = (&FaultyVolume::new(0), nvm_only(2 * MIB).dram(MIB / 8));
    let floors = Floors((0..KEYS).map(|_| AtomicU64::new(0)).collect());
    let (versions, mut survivors) = (AtomicU64::new(1), 0);
    for life in 0..12 {
        let cache = builder.open_on(volume).unwrap();
        survivors += (0..KEYS).filter(|&id| floors.check(&cache, id)).count();
        let change = |changer: u64| {
            let id = fastrand::u64(..KEYS / CHANGERS) * CHANGERS + changer;
            let version = versions.fetch_add(1, SeqCst);
            let changed = match fastrand::u8(..4) {
                0 => cache.remove(mutable(id)),
                _ => cache.insert(mutable(id), version.to_le_bytes().repeat(200)),
            };
            match changed {
                Ok(()) => floors.0[id as usize].store(version, SeqCst),
                Err(error) => assert!(volume.is_down(), "{error}"),
            }
        };
        let until_crash = |step: &dyn Fn()| {
            while !volume.is_down() {
                step();
            }
        };
        thread::scope(|scope| {
            let changers = Vec::from_iter((0..CHANGERS).map(|changer| {
                scope.spawn(move || {
                    (0..1500).take_while(|_| !volume.is_down()).for_each(|_| change(changer));
                })
            }));
            scope.spawn(|| until_crash(&|| _ = floors.check(&cache, fastrand::u64(..KEYS))));
            scope.spawn(|| {
                until_crash(&|| {
                    let done = if fastrand::u8(..16) == 0 { cache.clear() } else { cache.flush() };
                    assert!(done.is_ok() || volume.is_down(), "{done:?}");
                    thread::sleep(Duration::from_millis(2));
                });
            });
            // The crash comes when the first is done, and finds the others at work.
            while !changers.iter().any(|changer| changer.is_finished()) {
                thread::sleep(Duration::from_millis(1));
            }
            volume.crash(if life % 4 == 3 { Crash::PowerCut } else { Crash::Kill });
        });
        drop(cache);
        volume.restart();
    }
    assert!(survivors > 0);
}
