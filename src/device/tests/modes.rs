//! Every I/O mode gives the same bytes, and says when it has had to fall back.

use std::thread;

use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::seccomp::{fail, forbid};
use super::*;

/// Reads a file in `mode` on a thread that may not make `forbidden`. Gives the mode in use and the
/// fallbacks, as they stood right after opening.
fn try_mode(dir: &Path, mode: IoMode, forbidden: Option<libc::c_long>) -> (IoMode, String) {
    let (path, contents) = (dir.join("file"), noise(300_001));
    fs::write(&path, &contents).unwrap();
    let reader = thread::spawn(move || {
        forbidden.inspect(|&system_call| forbid(system_call));
        let device = Disk.open_in(&path, OpenMode::Read, &mode.into()).unwrap();
        let opened = (device.io_mode(), device.fallbacks().join("\n"));
        assert_reads_as(&*device, &contents);
        assert_eq!(device.io_mode(), opened.0);
        opened
    });
    reader.join().unwrap()
}

#[test]
fn with_io_uring_blocked_every_mode_reads_rightly_and_says_so_from_the_start() {
    let dir = scratch();
    for system_call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        for &mode in IoMode::ALL {
            let (in_use, fallbacks) = try_mode(dir.path(), mode, Some(system_call));
            let needs_ring = !matches!(mode, IoMode::Sync | IoMode::Mmap);
            assert_eq!(fallbacks.contains("no io_uring"), needs_ring, "{mode}: {fallbacks}");
            assert_eq!(in_use == mode, !needs_ring || mode == IoMode::Hipri, "{mode}");
        }
    }
}

#[test]
fn a_batch_falls_back_when_the_ring_fails_after_opening() {
    let (dir, contents) = (scratch(), noise(300_001));
    let path = dir.path().join("file");
    fs::write(&path, &contents).unwrap();
    let device = Disk.open(&path, OpenMode::Read).unwrap();
    let blocked = move || {
        forbid(libc::SYS_io_uring_enter);
        assert_reads_as(&*device, &contents);
        device.fallbacks()
    };
    assert!(thread::spawn(blocked).join().unwrap()[0].starts_with("no io_uring"));
}

/// Reads a batch that only a ring can serve.
fn assert_has_a_ring(device: &dyn Device, contents: &[u8]) {
    forbid(libc::SYS_pread64);
    read_ranges(device, &[(0, 9), (0, 9)], |_, bytes| assert_eq!(bytes.unwrap(), &contents[..9]));
}

#[test]
#[ignore = "needs io_uring, which containers often block"]
fn a_thread_that_meets_emfile_rlimit_memlock_or_eagain_falls_back_and_the_others_keep_io_uring() {
    let (dir, contents) = (scratch(), noise(300_001));
    let path = dir.path().join("file");
    fs::write(&path, &contents).unwrap();
    for mode in [IoMode::Uring, IoMode::Poll, IoMode::Hybrid] {
        for (system_call, errno) in [
            (libc::SYS_io_uring_setup, libc::EMFILE),
            // This is what RLIMIT_MEMLOCK gives. The limit itself does not bind root.
            (libc::SYS_io_uring_setup, libc::ENOMEM),
            (libc::SYS_io_uring_setup, libc::EAGAIN),
            (libc::SYS_io_uring_enter, libc::EAGAIN),
        ] {
            let device = Disk.open_in(&path, OpenMode::Read, &mode.into()).unwrap();
            thread::scope(|scope| {
                let short = scope.spawn(|| {
                    fail(system_call, errno);
                    assert_reads_as(&*device, &contents);
                });
                short.join().unwrap();
                scope.spawn(|| assert_has_a_ring(&*device, &contents));
            });
            assert_eq!(device.io_mode(), mode);
            assert!(device.fallbacks().last().unwrap().contains("later ones try again"));
        }
    }
}

#[test]
#[ignore = "needs io_uring, which containers often block"]
fn a_thread_that_met_emfile_when_it_made_its_ring_tries_again() {
    // The limit is the whole process's.
    const IS_CHILD: &str = "NVTIER_TEST_CHILD_HAS_NO_DESCRIPTORS";
    if std::env::var_os(IS_CHILD).is_none() {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--ignored", "a_thread_that_met_emfile_when"]).env(IS_CHILD, "1");
        let report = String::from_utf8(child.output().unwrap().stdout).unwrap();
        assert!(report.contains(" 1 passed"), "{report}");
        return;
    }
    let (dir, contents) = (scratch(), noise(300_001));
    let path = dir.path().join("file");
    fs::write(&path, &contents).unwrap();
    let device = Disk.open(&path, OpenMode::Read).unwrap();
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    let reader = thread::spawn(move || {
        setrlimit(Resource::RLIMIT_NOFILE, 0, hard).unwrap();
        assert_reads_as(&*device, &contents);
        setrlimit(Resource::RLIMIT_NOFILE, soft, hard).unwrap();
        assert!(device.fallbacks()[0].contains("Too many open files"));
        assert_has_a_ring(&*device, &contents);
    });
    reader.join().unwrap();
}

#[test]
fn hipri_and_mmap_fall_back_where_they_are_refused() {
    let (in_use, fallbacks) = try_mode(scratch().path(), IoMode::Hipri, Some(libc::SYS_preadv2));
    assert!(in_use != IoMode::Hipri && fallbacks.starts_with("no RWF_HIPRI"), "{fallbacks}");

    let device = Disk.open_in("/proc/version".as_ref(), OpenMode::Read, &IoMode::Mmap.into());
    let device = device.unwrap();
    assert!(device.io_mode() != IoMode::Mmap && device.fallbacks()[0].starts_with("no mmap"));
    assert_eq!(read_range(&*device, 0, 5, <[u8]>::to_vec).unwrap(), b"Linux");
}

#[test]
#[ignore = "needs io_uring, which containers often block"]
fn polling_needs_no_pread_and_says_if_the_device_has_no_poll_queues() {
    let dir = scratch();
    let path = dir.path().join("file");
    fs::write(&path, noise(PAGE)).unwrap();
    let queues = os::has_poll_queues(&fs::File::open(&path).unwrap());
    for mode in [IoMode::Poll, IoMode::Hybrid] {
        let (in_use, fallbacks) = try_mode(dir.path(), mode, None);
        assert_eq!((in_use, fallbacks.contains("no poll queues")), (mode, !queues));
        assert_reads_without_pread(Disk.open_in(&path, OpenMode::Read, &mode.into()).unwrap());
    }
}

#[test]
#[ignore = "needs io_uring, which containers often block"]
fn a_polled_ring_that_the_device_refuses_gives_way_to_a_plain_one() {
    let dir = scratch();
    let path = dir.path().join("file");
    fs::write(&path, noise(PAGE)).unwrap();
    // Without `O_DIRECT`, no device can be polled. This engine has not been told.
    let (file, mut bytes) = (fs::File::open(&path).unwrap(), [0; 100]);
    let engine = os::Engine::new(&IoMode::Hybrid.into());
    assert!(engine.read(&file, &mut bytes, 0));
    assert_eq!((&bytes[..], engine.mode()), (&noise(PAGE)[..100], IoMode::Hybrid));
    assert!(engine.fallbacks()[0].starts_with("no polling of the device"));
}

fn assert_reads_without_pread(device: std::sync::Arc<dyn Device>) {
    let read = thread::spawn(move || {
        forbid(libc::SYS_pread64);
        read_range(&*device, 5, 100, <[u8]>::to_vec).unwrap()
    });
    assert_eq!(read.join().unwrap(), noise(PAGE)[5..105]);
}

#[test]
fn a_mapping_follows_writes_and_resizes_and_needs_no_pread() {
    let (dir, contents) = (scratch(), noise(300_001));
    let path = dir.path().join("file");
    let device = Disk.open_in(&path, OpenMode::Own, &IoMode::Mmap.into()).unwrap();
    device.write_at(&contents, 0).unwrap();
    assert_reads_as(&*device, &contents);
    for size in [300_001, 10_000] {
        device.resize(size as u64).unwrap();
        assert_reads_as(&*device, &contents[..size]);
    }
    assert_reads_without_pread(device);
}

#[test]
fn a_mapped_record_is_read_to_its_own_end_and_never_past_the_range() {
    let device = StandIn::new(Duration::ZERO, &IoMode::Mmap.into()).unwrap();
    device.resize(1000).unwrap();
    device.write_at(&[2, 7, 200, 9, 9, 9], 0).unwrap();
    let extent = Extent { header: 1, body: |header| header[0].into() };
    let read = |range| read_record(&device, range, extent, <[u8]>::to_vec).unwrap();
    assert_eq!((read((0, 100)), read((2, 3))), (vec![2, 7, 200], vec![200, 9, 9]));
}
