//! The cache behind another engine's own, which shows it only lookups and evictions.

use std::sync::Arc;

use super::*;
use crate::Codec;
use crate::device::faulty::{Effect, Fault, Gate, Op};

/// Keeps one word of the test blocks, which repeat it, padded to a quarter of a page.
struct Quarter;

impl Codec for Quarter {
    fn decode(&self, _: u8, stored: &[u8]) -> Option<Bytes> {
        Some(stored[..8].repeat(500).into())
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        Some((1, block[..960].to_vec()))
    }
}

#[test]
fn admission_remembers_as_many_keys_as_fit_once_they_are_encoded() {
    let volume = FaultyVolume::new(1);
    let cache = nvm_only(8 * MIB).admission(Admission::SimLru).open_on(&volume).unwrap();
    let cache = cache.with_codec(Arc::new(Quarter));
    fill(&cache, 0..500);
    fill(&cache, 0..500);

    // Twice what the tier would hold as they are, and half of what it holds encoded.
    let ids = 1000..5000;
    fill(&cache, ids.clone());
    fill(&cache, ids.clone());
    assert!(hits(&cache, ids) > 3600);
}

#[test]
fn warming_passes_admission_and_waits_for_a_slow_device() {
    let volume = FaultyVolume::new(1);
    let builder = nvm_only(16 * MIB).admission(Admission::SimLru).write_buffer(MIB);
    let cache = builder.open_on(&volume).unwrap();
    let keys = (0..2000).map(Key::immutable);
    let gate = Gate::default();
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    std::thread::scope(|scope| {
        scope.spawn(|| keys.clone().for_each(|key| cache.warm(key, vec![7; 4000]).unwrap()));
        gate.wait_until_reached();
        std::thread::sleep(std::time::Duration::from_millis(200));
        gate.open();
    });
    assert!(keys.clone().all(|key| cache.nvm_hits(key) == Some(0)));
    assert!(keys.clone().all(|key| cache.get(key).is_some() && cache.nvm_hits(key) == Some(1)));
    assert_eq!(cache.nvm_hits(Key::immutable(2000)), None);
}

#[test]
fn warming_gives_up_on_a_stuck_device() {
    let volume = FaultyVolume::new(1);
    let cache = nvm_only(16 * MIB).write_buffer(MIB).open_on(&volume).unwrap();
    let gate = Gate::default();
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    (0..2000).for_each(|id| cache.warm(Key::immutable(id), vec![7; 4000]).unwrap());
    gate.open();
    assert_eq!(cache.nvm_hits(Key::immutable(1999)), None);
}
