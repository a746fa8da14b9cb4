//! Whose device it is, and what is kept of it.

use super::*;
use crate::ErrorKind;
use crate::device::faulty::{Effect, Fault, Op};

fn filled(bytes: u64, blocks: u64) -> FaultyVolume {
    let volume = FaultyVolume::new(0);
    fill(&nvm_only(bytes).open_on(&volume).unwrap(), 0..blocks);
    volume
}

fn edit(volume: &FaultyVolume, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = volume.contents(PATH).unwrap();
    change(&mut bytes);
    volume.set_contents(PATH, bytes);
}

#[test]
fn a_close_loses_nothing_and_opening_reads_only_summaries() {
    let volume = FaultyVolume::new(0);
    let cache = nvm_only(128 * MIB).open_on(&volume).unwrap();
    fill(&cache, 0..29_990);
    (29_990..30_000).for_each(|id| cache.insert(immutable(id), page_block(id)).unwrap());
    drop(cache);
    let before = volume.counts(PATH);
    let cache = nvm_only(128 * MIB).open_on(&volume).unwrap();
    let after = volume.counts(PATH);
    assert!(after.bytes_read - before.bytes_read < 128 * MIB / 100);
    assert_eq!(after.bytes_written, before.bytes_written);
    assert_eq!(nvm(&cache).opening, "kept 30000 blocks");
    assert_eq!(hits(&cache, 0..30_000), 30_000);
}

#[test]
fn a_kill_loses_only_the_open_segment_and_a_power_cut_a_second_more() {
    for (how, seconds) in [(Crash::Kill, 0), (Crash::PowerCut, 1), (Crash::PowerCutLosingAll, 1)] {
        let volume = FaultyVolume::new(0);
        let (cache, runtime) = stepped(&nvm_only(32 * MIB), &volume);
        for id in 0..7000 {
            cache.insert(immutable(id), page_block(id)).unwrap();
            runtime.settle();
        }
        runtime.pass(std::time::Duration::from_secs(seconds));
        runtime.settle();
        let written = nvm(&cache).written;
        crash(&volume, cache, how);
        assert!(
            hits(&recovered(&nvm_only(32 * MIB), &volume), 0..7000) >= written - 128,
            "{how:?}"
        );
    }
}

#[test]
fn many_short_lived_processes_share_a_segment() {
    let volume = FaultyVolume::new(0);
    (0..40).for_each(|id| fill(&nvm_only(2 * MIB).open_on(&volume).unwrap(), id..id + 1));
    assert_eq!(hits(&nvm_only(2 * MIB).open_on(&volume).unwrap(), 0..40), 40);
}

#[test]
fn the_cache_is_reopened_with_other_geometry() {
    let volume = filled(8 * MIB, 1500);
    let reopen = |bytes| {
        let cache = nvm_only(bytes).open_on(&volume).unwrap();
        assert_eq!(volume.contents(PATH).unwrap().len() as u64, bytes);
        (hits(&cache, 0..1500), nvm(&cache).opening)
    };
    let said = |from: u64, to: u64, kept: u64| {
        (kept, format!("resized from {} to {} bytes; kept {kept} blocks", from * MIB, to * MIB))
    };
    assert_eq!(reopen(12 * MIB), said(8, 12, 1500));
    assert_eq!(reopen(4 * MIB), said(12, 4, 7 * 126));
    assert_eq!(reopen(8 * MIB), said(4, 8, 7 * 126));

    let wider = volume.clone().aligned(16 << 10);
    let cache = nvm_only(8 * MIB).open_on(&wider).unwrap();
    assert!(nvm(&cache).opening.ends_with("kept no blocks"));
    fill(&cache, 2000..2100);
    assert_eq!((hits(&cache, 0..1500), hits(&cache, 2000..2100)), (0, 100));
    assert_eq!(ledger(&wider).bytes_written, volume.counts(PATH).bytes_written);
}

#[test]
fn a_raw_device_gives_its_own_size_and_what_shrinking_cut_off_stays_gone() {
    let volume = FaultyVolume::new(0);
    volume.add_raw_device(PATH, 8 << 20);
    let whole = || nvm_only(0).nvm_whole(PATH);
    assert_eq!(whole().open_on(&volume).unwrap_err().kind(), ErrorKind::Foreign);
    let too_large = nvm_only(9 * MIB).force(true).open_on(&volume).unwrap_err();
    assert!(too_large.to_string().contains("the device has 8388608 bytes"));

    let cache = whole().force(true).open_on(&volume).unwrap();
    assert_eq!(nvm(&cache).capacity, 8 * MIB);
    fill(&cache, 0..1500);
    cache.insert(Key::mutable(1), "old").unwrap();
    drop(cache);
    nvm_only(2 * MIB).open_on(&volume).unwrap().remove(Key::mutable(1)).unwrap();
    for _ in 0..2 {
        assert_eq!(whole().open_on(&volume).unwrap().get(Key::mutable(1)), None);
    }
}

#[test]
fn the_cache_is_reopened_by_an_older_version() {
    let volume = filled(2 * MIB, 10);
    edit(&volume, |bytes| {
        let length = u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
        bytes[8] += 1;
        let hash = xxhash_rust::xxh3::xxh3_64;
        let sum = hash(&bytes[..16]) ^ hash(&bytes[24..24 + length]);
        bytes[16..24].copy_from_slice(&sum.to_le_bytes());
    });
    let before = volume.contents(PATH);
    let error = nvm_only(2 * MIB).open_on(&volume).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().starts_with("cache.nv: the cache has format version 3"));
    assert!(volume.contents(PATH) == before);
    assert_eq!(hits(&nvm_only(2 * MIB).force(true).open_on(&volume).unwrap(), 0..10), 0);
}

#[test]
fn what_nvtier_did_not_format_is_left_alone_unless_forced() {
    for contents in [b"a user's file".to_vec(), vec![0; 4 << 20]] {
        let volume = FaultyVolume::new(0);
        volume.set_contents(PATH, contents.clone());
        assert_eq!(nvm_only(2 * MIB).open_on(&volume).unwrap_err().kind(), ErrorKind::Foreign);
        assert!(volume.contents(PATH) == Some(contents));
        fill(&nvm_only(2 * MIB).force(true).open_on(&volume).unwrap(), 0..10);
        assert_eq!(hits(&nvm_only(2 * MIB).force(true).open_on(&volume).unwrap(), 0..10), 10);
    }
}

#[test]
fn one_damaged_superblock_is_repaired_and_two_start_the_cache_cold() {
    let volume = filled(2 * MIB, 10);
    let reopen_with_damage = |offsets: &[usize]| {
        edit(&volume, |bytes| offsets.iter().for_each(|&offset| bytes[offset + 30] ^= 1));
        nvm(&nvm_only(2 * MIB).open_on(&volume).unwrap()).opening
    };
    assert_eq!(reopen_with_damage(&[0]), "repaired a superblock; kept 10 blocks");
    assert_eq!(reopen_with_damage(&[65536]), "repaired a superblock; kept 10 blocks");
    edit(&volume, |bytes| bytes[3] ^= 1);
    assert_eq!(reopen_with_damage(&[]), "repaired a superblock; kept 10 blocks");
    assert_eq!(reopen_with_damage(&[0, 65536]), "formatted anew, as both superblocks were damaged");
}

#[test]
fn a_second_process_opens_the_same_cache() {
    let volume = FaultyVolume::new(0);
    let owner = nvm_only(2 * MIB).open_on(&volume).unwrap();
    let refusal = nvm_only(2 * MIB).force(true).open_on(&volume).unwrap_err();
    assert_eq!(refusal.to_string(), "cache.nv: in use by another process");
    fill(&owner, 0..10);
    crash(&volume, owner, Crash::Kill);
    assert_eq!(hits(&nvm_only(2 * MIB).open_on(&volume).unwrap(), 0..10), 10);
}

#[test]
fn a_size_that_the_disk_cannot_hold_leaves_things_as_they_were() {
    for volume in [FaultyVolume::new(0), filled(2 * MIB, 10)] {
        let before = volume.contents(PATH);
        volume.inject(Fault::on(Op::Resize, Effect::NoSpace).nth(0));
        let error = nvm_only(8 * MIB).open_on(&volume).unwrap_err();
        assert!(error.to_string().starts_with("cache.nv: cannot make it 8388608 bytes long"));
        assert!(volume.contents(PATH) == before);
    }
}

/// A partition table or a file system's label may leave the second superblock as it was.
#[test]
fn a_former_cache_that_something_else_has_labelled_is_refused() {
    let volume = filled(2 * MIB, 10);
    let mut contents = volume.contents(PATH).unwrap();
    contents[..4096].fill(0);
    contents[512..520].copy_from_slice(b"EFI PART");
    volume.set_contents(PATH, contents.clone());

    let refusal = nvm_only(2 * MIB).open_on(&volume).map(drop).unwrap_err();
    assert_eq!(refusal.kind(), crate::ErrorKind::Foreign);
    assert!(volume.contents(PATH).unwrap() == contents);
    let cache = nvm_only(2 * MIB).force(true).open_on(&volume).unwrap();
    assert_eq!((nvm(&cache).opening.as_str(), hits(&cache, 0..10)), ("formatted by force", 0));
}
