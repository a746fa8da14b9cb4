//! A device that is slow, full or failing costs hits, and nothing else.

use super::*;
use crate::device::faulty::{Effect, Fault, Gate, Op};

fn holding_300(bytes: u64) -> (FaultyVolume, Cache) {
    let volume = FaultyVolume::new(0);
    let cache = nvm_only(bytes).open_on(&volume).unwrap();
    // Blocks that fill their page leave no padding for a flipped bit to hide in.
    (0..300).for_each(|id| cache.insert(immutable(id), block(id, 4064)).unwrap());
    cache.flush().unwrap();
    (volume, cache)
}

fn read_all(cache: &Cache, ids: Range<u64>) {
    for id in ids {
        assert!(read_through(cache, immutable(id), block(id, 4064)) == block(id, 4064));
    }
}

#[test]
fn the_device_returns_eio_zeros_or_flipped_bits() {
    for effect in [Effect::Error, Effect::Zeros, Effect::FlipBit, Effect::Short] {
        let (volume, cache) = holding_300(4 * MIB);
        volume.inject(Fault::on(Op::Read, effect.clone()).nth(5));
        read_all(&cache, 0..100);
        assert_eq!((cache.stats().flash_reads, nvm(&cache).read_errors), (1, 1));
        assert!(nvm(&cache).healthy);

        volume.inject(Fault::on(Op::Read, effect));
        let before = volume.counts(PATH).reads;
        read_all(&cache, 100..300);
        assert_eq!(volume.counts(PATH).reads - before, 64, "then it is taken out of use");
        let stats = nvm(&cache);
        assert_eq!((cache.stats().flash_reads, stats.read_errors, stats.healthy), (201, 65, false));
    }
}

#[test]
fn a_damaged_block_in_a_batch_is_the_only_miss() {
    let (volume, cache) = holding_300(4 * MIB);
    volume.inject(Fault::on(Op::Read, Effect::FlipBit).nth(2));
    let found = cache.get_many(&[0, 1, 2, 3].map(immutable));
    assert!(found == [0, 1, 2, 3].map(|id| (id != 2).then(|| block(id, 4064))));
}

#[test]
fn the_disk_fills_or_a_write_is_short() {
    for effect in [Effect::NoSpace, Effect::Short, Effect::Torn] {
        let (volume, cache) = holding_300(8 * MIB);
        volume.inject(Fault::on(Op::Write, effect));
        read_all(&cache, 300..600);
        read_all(&cache, 600..601);
        cache.flush().unwrap_err();
        let stats = nvm(&cache);
        assert!(stats.write_errors >= 4 && !stats.healthy, "{stats:?}");
        assert_eq!((stats.written, stats.skipped.device), (300, 301));
        read_all(&cache, 0..300);
        assert_eq!(cache.stats().nvm_hits, 300);
    }
}

#[test]
fn inserts_of_20_times_the_capacity_against_a_slow_device() {
    let (volume, gate) = (FaultyVolume::new(0), Gate::default());
    let cache = nvm_only(4 * MIB).dram(MIB).write_buffer(MIB).open_on(&volume).unwrap();
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())).after(20));
    for id in 0..20_000 {
        cache.insert(Key::mutable((id % 15_000).into()), page_block(id)).unwrap();
        if id == 10_000 {
            gate.open();
        }
        if id.is_multiple_of(50) {
            assert!(cache.stats().dram_bytes <= MIB && nvm(&cache).buffer_bytes <= MIB);
        }
    }
    cache.flush().unwrap();
    let NvmStats { written, skipped, queued, buffer_bytes, .. } = nvm(&cache);
    assert_eq!(
        (written + skipped.buffer_full + skipped.superseded, queued, buffer_bytes),
        (20_000, 0, 0)
    );
    assert!(written > 250 && skipped.buffer_full > 9000, "{written} {skipped:?}");
}

#[test]
fn close_with_a_full_queue_on_a_slow_device() {
    let (volume, cache) = holding_300(16 * MIB);
    let gate = Gate::default();
    volume.inject(Fault::on(Op::Write, Effect::Stall(gate.clone())));
    read_all(&cache, 300..2000);
    gate.wait_until_reached();
    drop(cache);
    let refusal = nvm_only(16 * MIB).open_on(&volume).unwrap_err();
    assert_eq!(refusal.kind(), crate::ErrorKind::InUse, "the stuck write keeps the device");
    gate.open();
    let reopened = std::iter::repeat_with(|| nvm_only(16 * MIB).open_on(&volume)).flatten().next();
    assert!(nvm(&reopened.unwrap()).recovered >= 300);
}
