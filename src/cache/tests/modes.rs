//! The I/O modes on real files: faults, many threads, and going from one mode to another.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;

use super::*;
use crate::device::tests::forbid_io_uring;
use crate::{Codec, IoMode};

fn open(path: &Path, mode: IoMode) -> Cache {
    nvm_only(0).nvm(path, 2 * MIB).io(mode).open().unwrap()
}

/// Runs `test` on a new path in each mode, with io_uring allowed and blocked.
fn in_every_mode(test: impl Fn(&Path, IoMode) + Sync) {
    thread::scope(|scope| {
        for (&mode, blocked) in IoMode::ALL.iter().flat_map(|mode| [(mode, false), (mode, true)]) {
            let test = &test;
            let named = thread::Builder::new().name(format!("{mode}, blocked: {blocked}"));
            let run = move || {
                blocked.then(forbid_io_uring);
                test(&disk_dir().path().join(PATH), mode);
            };
            named.spawn_scoped(scope, run).unwrap();
        }
    });
}

#[test]
fn a_damaged_block_is_the_only_miss_alone_or_in_a_batch() {
    in_every_mode(|path, mode| {
        let cache = open(path, mode);
        fill(&cache, 0..40);
        let image = std::fs::read(path).unwrap();
        let file = File::options().write(true).open(path).unwrap();
        let start = |id| {
            let block = page_block(id);
            (128 << 10..).step_by(32).find(|&at| image[at..][..8] == block[..8]).unwrap() as u64
        };
        file.write_all_at(b"damage", start(3) + 100).unwrap();
        // This is the entry's length, which a mapped read goes by.
        file.write_all_at(&[0xff; 4], start(25) - 8).unwrap();

        assert_eq!(hits(&cache, 0..20), 19);
        let found = cache.get_many(&Vec::from_iter((20..40).map(immutable)));
        assert!(found.into_iter().eq((20..40).map(|id| (id != 25).then(|| page_block(id)))));
        assert_eq!(nvm(&cache).read_errors, 2);
    });
}

#[cfg(linux_io)]
#[test]
fn writes_that_fail_cost_only_the_new_blocks() {
    use nix::libc;

    use crate::device::tests::seccomp::forbid;

    in_every_mode(|path, mode| {
        fill(&open(path, mode), 0..40);
        forbid(libc::SYS_pwrite64);
        forbid(libc::SYS_pwritev2);
        let cache = open(path, mode);
        (40..50).for_each(|id| drop(read_through(&cache, immutable(id), page_block(id))));
        cache.flush().unwrap_err();
        assert_eq!((hits(&cache, 0..40), hits(&cache, 40..50)), (40, 0));
    });
}

#[test]
fn thirty_two_threads_never_see_a_wrong_or_stale_value() {
    in_every_mode(|path, mode| {
        let cache = open(path, mode);
        let work = |thread: u64| {
            let key = |id: u64| Key::mutable((thread * 4 + id).into());
            let value = |id: u64, version: u64| block(thread << 16 | id << 8 | version, 6000);
            for version in 0..3 {
                (0..4).for_each(|id| cache.insert(key(id), value(id, version)).unwrap());
                cache.flush().unwrap();
                for (id, found) in (0..).zip(cache.get_many(&[0, 1, 2, 3].map(key))) {
                    let mut found = found.into_iter().chain(cache.get(key(id)));
                    assert!(found.all(|found| found == value(id, version)));
                }
            }
        };
        thread::scope(|scope| (0..32).for_each(|thread| drop(scope.spawn(move || work(thread)))));
        let stats = nvm(&cache);
        assert!(
            cache.stats().nvm_hits > 200 && stats.written * 6000 > 2 * MIB,
            "the log must wrap"
        );
        assert_eq!((stats.read_errors, stats.write_errors), (0, 0));
    });
}

#[test]
fn a_cache_stays_warm_from_mode_to_mode() {
    let dir = disk_dir();
    let modes = IoMode::ALL.iter().chain(IoMode::ALL.iter().rev());
    for (filled, &mode) in (0..).step_by(10).zip(modes) {
        let cache = open(&dir.path().join(PATH), mode);
        assert_eq!(hits(&cache, 0..filled), filled, "{mode}");
        fill(&cache, filled..filled + 10);
    }
}

#[test]
fn mapped_blocks_are_written_and_read_without_page_padding() {
    let cache = nvm_only(0).nvm_stand_in(8 * MIB, Default::default()).io(IoMode::Mmap);
    let cache = cache.open().unwrap();
    (0..1000).for_each(|id| cache.insert(immutable(id), block(id, 2080)).unwrap());
    cache.flush().unwrap();
    let before = nvm(&cache);
    assert!(before.bytes_written < 1000 * 2112 * 11 / 10, "{before:?}");
    assert!((0..1000).all(|id| cache.get(immutable(id)) == Some(block(id, 2080))));
    assert_eq!(nvm(&cache).bytes_read - before.bytes_read, 1000 * 2112);
}

#[test]
fn an_uncompressed_tier_never_calls_the_codec() {
    struct Forgets;
    impl Codec for Forgets {
        fn decode(&self, _: u8, _: &[u8]) -> Option<Bytes> {
            None
        }
        fn encode(&self, _: &[u8]) -> Option<(u8, Vec<u8>)> {
            Some((1, Vec::new()))
        }
    }
    for (uncompressed, expected) in [(false, 0), (true, 2)] {
        let cache = nvm_only(2 * MIB).uncompressed(uncompressed).open_on(&FaultyVolume::new(0));
        let cache = cache.unwrap().with_codec(Arc::new(Forgets));
        let load = || Ok::<_, Infallible>(Loaded::new(page_block(0)).stored_as(1, "short"));
        cache.get_or_load(immutable(0), load).unwrap();
        fill(&cache, 1..2);
        assert_eq!(hits(&cache, 0..2), expected);
    }
}
