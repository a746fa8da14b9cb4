//! What only Linux does to files and block devices.

use std::os::unix::fs::MetadataExt;

use super::*;
use crate::Cache;

#[test]
fn a_file_system_that_refuses_o_direct_is_read_through_the_page_cache_and_says_so() {
    let device = Disk.open(Path::new("/proc/version"), OpenMode::Read).unwrap();
    assert_eq!(read_range(&*device, 0, 5, <[u8]>::to_vec).unwrap(), b"Linux");
    assert!(device.fallbacks()[0].starts_with("no O_DIRECT"));
}

#[test]
fn a_discard_zeroes_its_range_alone_and_keeps_the_size() {
    let dir = scratch();
    for mode in [IoMode::Uring, IoMode::Mmap] {
        let file = Disk.open_in(&dir.path().join("cache.nv"), OpenMode::Own, &mode.into()).unwrap();
        for device in [&*file, &StandIn::new(Duration::ZERO, &mode.into()).unwrap()] {
            let mut contents = AlignedBuf::zeroed(8 * PAGE);
            contents.copy_from_slice(&noise(8 * PAGE));
            device.resize(8 * PAGE as u64).and_then(|()| device.write_at(&contents, 0)).unwrap();
            device.discard(0, 0).unwrap();
            device.discard(4 * PAGE as u64, 4 * PAGE as u64).unwrap();
            contents[4 * PAGE..].fill(0);
            assert_reads_as(device, &contents);
        }
    }
}

#[test]
fn the_boot_id_is_the_kernels() {
    let uuid = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    assert_eq!(format!("{:032x}", Disk.boot_id().unwrap()), uuid.trim().replace('-', ""));
}

/// A loop device over a file, detached when dropped.
struct LoopDevice(String);

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
#[ignore = "needs root, losetup and io_uring"]
fn a_raw_device_gives_its_own_size_and_alignment_and_has_one_owner() {
    let (dir, contents) = (scratch(), noise(1 << 20));
    let image = dir.path().join("image");
    fs::write(&image, &contents).unwrap();
    let attached = Command::new("losetup")
        .args(["--find", "--show", "--sector-size=4096"])
        .arg(&image)
        .output()
        .unwrap();
    assert!(attached.status.success(), "{}", String::from_utf8_lossy(&attached.stderr));
    let raw = LoopDevice(String::from_utf8(attached.stdout).unwrap().trim().into());

    let device = Disk.open(Path::new(&raw.0), OpenMode::Own).unwrap();
    assert_eq!((device.size().unwrap(), device.alignment()), (1 << 20, 4096));
    assert!(device.has_fixed_size() && device.resize(4096).is_err());
    assert!(device.read_at(&mut AlignedBuf::zeroed(512), 0).is_err(), "O_DIRECT is off");
    assert_reads_as(&*device, &contents);
    assert_eq!(Disk.open(Path::new(&raw.0), OpenMode::Own).err().unwrap().kind(), ErrorKind::InUse);

    let mut contents = contents;
    assert_shares_with_a_buffered_handle(&*device, &mut contents);

    // A loop device punches a hole in its file, and so reads as zeros.
    device.discard(1 << 18, 1 << 19).unwrap();
    contents[1 << 18..3 << 18].fill(0);
    assert_reads_as(&*device, &contents);

    drop(device);
    for &mode in IoMode::ALL {
        let device = Disk.open_in(Path::new(&raw.0), OpenMode::Own, &mode.into()).unwrap();
        let mut page = AlignedBuf::zeroed(PAGE);
        page.fill(mode as u8);
        device.write_at(&page, 0).and_then(|()| device.sync()).unwrap();
        contents[..PAGE].copy_from_slice(&page);
        assert_reads_as(&*device, &contents);
        assert_eq!(device.io_mode(), mode);
    }
}

#[test]
fn a_cache_may_be_created_in_dev_shm() {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    assert!(Cache::builder().nvm(dir.path().join("cache.nv"), 2 << 20).open().is_ok());
}

#[test]
fn a_sparse_file_stays_sparse_at_any_size_and_a_new_file_is_reserved() {
    let dir = scratch();
    let [sparse, new] = ["sparse.nv", "new.nv"].map(|name| dir.path().join(name));
    let taken = |path: &Path| path.metadata().unwrap().blocks() * 512;
    fs::File::create(&sparse).unwrap().set_len(64 << 20).unwrap();
    for size in [64 << 20, 256 << 20, 32 << 20] {
        Cache::builder().nvm(&sparse, size).force(true).open().unwrap();
        assert_eq!(sparse.metadata().unwrap().len(), size);
        assert!(taken(&sparse) < 1 << 20, "{} of {size}", taken(&sparse));
    }
    Cache::builder().nvm(&new, 16 << 20).open().unwrap();
    assert!(taken(&new) > 15 << 20);
}
