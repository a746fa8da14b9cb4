//! Device DAX, played by a file, and NUMA nodes, played by the one that every machine has.

use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use nix::libc;

use super::seccomp::forbid;
use super::*;
use crate::device::dax::{self, DaxDevice};
use crate::{Admission, Bytes, Cache, CacheBuilder, Key, Records, Result};

const SIZE: u64 = 8 << 20;
const NODE: &str = "/sys/devices/system/node/node0";

/// Takes every file for a DAX device.
struct DaxVolume;

impl Volume for DaxVolume {
    fn open(&self, path: &Path, access: OpenMode) -> Result<Arc<dyn Device>> {
        Ok(Arc::new(DaxDevice::open(path, SIZE, access)?))
    }

    fn open_in(&self, path: &Path, access: OpenMode, _: &IoOptions) -> Result<Arc<dyn Device>> {
        self.open(path, access)
    }

    fn lock_shared(&self, path: &Path) -> Result<Box<dyn Send + Sync>> {
        Disk.lock_shared(path)
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        Disk.resolve(path)
    }

    fn draft(&self, path: &Path) -> Result<Box<dyn Draft>> {
        Disk.draft(path)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        Disk.remove(path)
    }

    fn list(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        Disk.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> Result<()> {
        Disk.create_dir(dir)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        Disk.sync_dir(dir)
    }
}

fn nvm_only() -> CacheBuilder {
    Cache::builder().dram(0).admission(Admission::All)
}

fn block(id: u128) -> Bytes {
    vec![id as u8; 3000].into()
}

fn fill(cache: &Cache) {
    (0..100).for_each(|id| _ = cache.insert(Key::immutable(id), block(id)));
    cache.flush().unwrap();
}

fn hits(cache: &Cache) -> usize {
    (0..100).filter(|&id| cache.get(Key::immutable(id)) == Some(block(id))).count()
}

fn medium(cache: &Cache) -> (String, IoMode) {
    cache.stats().nvm.map(|nvm| (nvm.medium, nvm.io)).unwrap()
}

#[test]
fn a_dax_device_is_known_by_its_subsystem_and_sized_by_sysfs() {
    for (subsystem, size) in [("bus/dax", Some(SIZE)), ("class/dax", Some(SIZE)), ("mtd", None)] {
        let dir = scratch();
        symlink(format!("../../{subsystem}"), dir.path().join("subsystem")).unwrap();
        fs::write(dir.path().join("size"), format!("{SIZE}\n")).unwrap();
        assert_eq!(dax::size_in_sysfs(dir.path()), size);
    }
    let refusal = Disk.open(Path::new("/dev/null"), OpenMode::Read).err().unwrap();
    assert!(refusal.to_string().contains("is a character device"));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_dax_device_has_one_owner_and_ends_where_sysfs_says() {
    let (dir, mut contents) = (scratch(), noise(100_000));
    let path = dir.path().join("dax0.0");
    fs::write(&path, noise(200_000)).unwrap();
    let open = |access| DaxDevice::open(&path, 100_000, access);
    let [owner, buffered, reader] =
        [OpenMode::Own, OpenMode::Buffered, OpenMode::Read].map(|access| open(access).unwrap());
    assert_eq!(open(OpenMode::Own).err().unwrap().kind(), ErrorKind::InUse);
    owner.write_at(b"end", 99_997).and_then(|()| buffered.write_at(b"note", 1)).unwrap();
    contents[99_997..].copy_from_slice(b"end");
    contents[1..5].copy_from_slice(b"note");
    assert!(owner.write_at(b"end", 99_998).is_err() && reader.write_at(b"x", 0).is_err());
    assert_reads_as(&reader, &contents);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_cache_on_a_dax_device_comes_back_warm_with_no_read_write_or_sync_call() {
    let dir = scratch();
    let path = dir.path().join("dax0.0");
    fs::File::create(&path).unwrap().set_len(SIZE).unwrap();
    let user = thread::spawn(move || {
        [libc::SYS_pread64, libc::SYS_pwrite64, libc::SYS_fdatasync].into_iter().for_each(forbid);
        let open = |force| nvm_only().nvm_whole(&path).force(force).open_on(&DaxVolume);
        fill(&open(true).unwrap());
        let cache = open(false).unwrap();
        (hits(&cache), medium(&cache))
    });
    assert_eq!(user.join().unwrap(), (100, ("device DAX".into(), IoMode::Mmap)));
}

#[test]
#[ignore = "needs a kernel with NUMA, and mbind, which containers often block"]
fn a_cache_on_a_numa_node_is_bound_to_it_and_starts_empty() {
    let cache = nvm_only().nvm(NODE, SIZE).open().unwrap();
    fill(&cache);
    assert_eq!(
        (hits(&cache), medium(&cache)),
        (100, ("memory of NUMA node 0".into(), IoMode::Mmap))
    );
    let maps = fs::read_to_string("/proc/self/numa_maps").unwrap();
    let is_ours = |line: &str| line.contains(" bind:0 file=/memfd:nvtier") && line.contains(" N0=");
    assert!(maps.lines().any(is_ours), "{maps}");
    assert_eq!(hits(&nvm_only().nvm(NODE, SIZE).open().unwrap()), 0);
}

#[test]
#[ignore = "needs a kernel with NUMA, and mbind, which containers often block"]
fn a_numa_node_refuses_what_it_cannot_hold() {
    let dir = scratch();
    for (error, words) in [
        (nvm_only().nvm(NODE.replace('0', "9999"), SIZE).open().err(), "no NUMA node with memory"),
        (nvm_only().nvm_whole(NODE).open().err(), "needs a size"),
        (nvm_only().nvm(NODE, 1 << 42).open().err(), "bytes are free"),
        (Records::builder().nvm(NODE, SIZE).open(dir.path()).err(), "can only hold a cache"),
        (Disk.open(Path::new(NODE), OpenMode::Buffered).err(), "is a NUMA node"),
    ] {
        let line = error.unwrap().to_string();
        assert!(line.contains(words), "{line}");
    }
}
