//! Real files and devices. They lie beside the test binary, as a tmpfs would hide alignment faults.

mod creating;
#[cfg(linux_io)]
mod linux;
#[cfg(linux_io)]
mod media;
#[cfg(linux_io)]
mod modes;
#[cfg(not(linux_io))]
mod portable;
#[cfg(linux_io)]
pub(crate) mod seccomp;

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::parent_id;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::faulty::{Effect, Fault, FaultyVolume, Op};
use super::*;
use crate::ErrorKind;

/// Keeps this thread, and those that it starts, from making a ring. Plain file I/O makes none.
pub(crate) fn forbid_io_uring() {
    #[cfg(linux_io)]
    seccomp::forbid(nix::libc::SYS_io_uring_setup);
}

pub(super) fn scratch() -> TempDir {
    tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}

pub(super) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    bytes
}

/// Holds single and batched reads of random ranges, some past the end, against `contents`.
pub(super) fn assert_reads_as(device: &dyn Device, contents: &[u8]) {
    let mut random = fastrand::Rng::with_seed(11);
    let mut ranges: Vec<_> =
        (0..200).map(|_| (random.u64(..contents.len() as u64), random.usize(..9000))).collect();
    let end = contents.len() as u64;
    ranges.extend([(0, contents.len()), (0, 0), (end - 1, 1), (end - 1, 2), (end + 70_000, 1)]);

    let expected = |(offset, len): (u64, usize)| {
        contents.get(offset as usize..offset as usize + len).ok_or(io::ErrorKind::UnexpectedEof)
    };
    let mut seen = 0;
    read_ranges(device, &ranges, |position, bytes| {
        assert_eq!(position, seen);
        seen += 1;
        let range @ (offset, len) = ranges[position];
        // The single read comes first, to show that it leaves the batch's bytes alone.
        let single = read_range(device, offset, len, <[u8]>::to_vec);
        assert!(single.as_deref().map_err(io::Error::kind) == expected(range), "{range:?}");
        assert!(bytes.map_err(|error| error.kind()) == expected(range), "{range:?} in a batch");
    });
    assert_eq!(seen, ranges.len());
}

#[test]
fn any_range_of_a_direct_file_reads_rightly() {
    let (dir, contents) = (scratch(), noise(700_001));
    let path = dir.path().join("file");
    fs::write(&path, &contents).unwrap();
    assert_reads_as(&*Disk.open(&path, OpenMode::Read).unwrap(), &contents);
}

#[test]
fn a_device_that_needs_16_kib_alignment_reads_rightly() {
    let (volume, contents) = (FaultyVolume::new(0).aligned(16 << 10), noise(700_001));
    volume.set_contents("file", contents.clone());
    assert_reads_as(&*volume.open(Path::new("file"), OpenMode::Read).unwrap(), &contents);
}

#[test]
fn one_failed_read_spares_the_rest_of_its_batch() {
    let volume = FaultyVolume::new(0);
    volume.set_contents("file", noise(20_000));
    volume.inject(Fault::on(Op::Read, Effect::Error).nth(1));
    let mut succeeded = Vec::new();
    let device = volume.open(Path::new("file"), OpenMode::Read).unwrap();
    read_ranges(&*device, &[(0, 10), (5000, 10), (9000, 10)], |_, bytes| {
        succeeded.push(bytes.is_ok())
    });
    assert_eq!(succeeded, [true, false, true]);
    assert_eq!(volume.counts("file").reads, 3);
}

#[test]
fn a_second_owner_is_refused_until_the_first_lets_go() {
    let dir = scratch();
    let path = dir.path().join("cache.nv");
    let first = Disk.open(&path, OpenMode::Own).unwrap();
    let refusal = Disk.open(&path, OpenMode::Own).err().unwrap();
    assert_eq!(refusal.kind(), ErrorKind::InUse);
    assert_eq!(refusal.to_string(), format!("{}: in use by another process", path.display()));
    assert!(Disk.open(&path, OpenMode::Read).is_ok());
    drop(first);
    assert!(Disk.open(&path, OpenMode::Own).is_ok());
}

/// Writes beside `owner`, off any alignment, and holds both handles against the new `contents`.
fn assert_shares_with_a_buffered_handle(owner: &dyn Device, contents: &mut [u8]) {
    let buffered = Disk.open(owner.path(), OpenMode::Buffered).unwrap();
    buffered.write_at(b"note", 5001).and_then(|()| owner.sync()).unwrap();
    contents[5001..5005].copy_from_slice(b"note");
    assert_reads_as(&*buffered, contents);
    assert_reads_as(owner, contents);
    drop(buffered);
    assert_eq!(Disk.open(owner.path(), OpenMode::Own).err().unwrap().kind(), ErrorKind::InUse);
}

#[test]
fn a_buffered_handle_creates_nothing_and_works_beside_the_owner() {
    let (dir, mut contents) = (scratch(), noise(100_000));
    let path = dir.path().join("cache.nv");
    assert!(Disk.open(&path, OpenMode::Buffered).is_err() && !path.exists());
    fs::write(&path, &contents).unwrap();
    assert_shares_with_a_buffered_handle(&*Disk.open(&path, OpenMode::Own).unwrap(), &mut contents);
}

#[test]
fn a_second_process_is_refused_and_the_lock_is_free_after_kill_9() {
    const CHILD_OWNS: &str = "NVTIER_TEST_CHILD_OWNS";
    if let Some(path) = std::env::var_os(CHILD_OWNS) {
        let owned = Disk.open_in(Path::new(&path), OpenMode::Own, &IoMode::Uring.into()).unwrap();
        eprintln!("owned");
        // The kernel finishes these after the process has ended, and keeps the file open until then.
        let mut pages = Vec::from_iter((0..32).map(|_| AlignedBuf::zeroed(64 << 10)));
        let offsets = (0..).step_by(128 << 10);
        let mut reads = Vec::from_iter(pages.iter_mut().map(|it| &mut it[..]).zip(offsets));
        let parent = parent_id();
        while parent_id() == parent {
            owned.read_batch(&mut reads);
        }
        return;
    }
    let dir = scratch();
    let path = dir.path().join("cache.nv");
    fs::write(&path, noise(4 << 20)).unwrap();
    for round in 0..20 {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "a_second_process_is_refused_and_the_lock_is_free_after_kill_9"])
            .env(CHILD_OWNS, &path)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let greeting = BufReader::new(child.stderr.take().unwrap()).lines().next();
        let refusal = Disk.open(&path, OpenMode::Own).err().map(|error| error.kind());
        std::thread::sleep(Duration::from_micros(round * 200));
        child.kill().and_then(|()| child.wait()).unwrap();
        assert_eq!((&*greeting.unwrap().unwrap(), refusal), ("owned", Some(ErrorKind::InUse)));
        Disk.open(&path, OpenMode::Own).unwrap();
    }
}

#[test]
fn directories_and_pipes_are_refused_by_name() {
    let dir = scratch();
    let pipe = dir.path().join("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    for (path, kind) in [(dir.path(), "is a directory"), (&pipe, "is a pipe")] {
        for access in [OpenMode::Read, OpenMode::Own, OpenMode::Append] {
            assert!(Disk.open(path, access).err().unwrap().to_string().contains(kind));
        }
        assert!(Disk.draft(path).err().unwrap().to_string().contains(kind));
    }
}

#[test]
fn an_impossible_size_is_refused_and_changes_nothing() {
    let dir = scratch();
    let file = Disk.open(&dir.path().join("cache.nv"), OpenMode::Own).unwrap();
    for device in [&*file, &StandIn::new(Duration::ZERO, &IoOptions::default()).unwrap()] {
        device.resize(1 << 20).unwrap();
        assert!(device.resize(1 << 62).is_err() && device.resize(u64::MAX).is_err());
        assert_eq!(device.size().unwrap(), 1 << 20);
    }
}

#[test]
fn files_are_listed_in_order_and_removed() {
    let root = scratch();
    let dir = root.path().join("a/b");
    Disk.create_dir(&dir).unwrap();
    for name in ["3", "1", "2"] {
        Disk.open(&dir.join(name), OpenMode::Append).unwrap().write_at(name.as_bytes(), 0).unwrap();
    }
    Disk.remove(&dir.join("2")).unwrap();
    assert_eq!(Disk.list(&dir).unwrap(), [dir.join("1"), dir.join("3")]);
    assert_eq!(fs::read(dir.join("1")).unwrap(), b"1");
}

#[test]
fn the_stand_in_reads_rightly_and_never_faster_than_its_latency() {
    let (latency, contents) = (Duration::from_micros(500), noise(100_000));
    let device = StandIn::new(latency, &IoOptions::default()).unwrap();
    device.write_at(&contents, 0).unwrap();
    assert_reads_as(&device, &contents);
    let start = Instant::now();
    read_range(&device, 0, 1, |_| ()).unwrap();
    read_ranges(&device, &[(0, 1), (1, 1)], |_, _| ());
    assert!(start.elapsed() >= 2 * latency);
}
