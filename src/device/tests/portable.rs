//! Plain file I/O.

use super::*;

#[test]
fn every_mode_reads_rightly_and_says_what_it_lacks() {
    let (dir, contents) = (scratch(), noise(100_000));
    let path = dir.path().join("cache.nv");
    fs::write(&path, &contents).unwrap();
    for &mode in IoMode::ALL {
        let device = Disk.open_in(&path, OpenMode::Own, &mode.into()).unwrap();
        assert_reads_as(&*device, &contents);
        let (is_mapped, fallbacks) = (mode == IoMode::Mmap, device.fallbacks().join("\n"));
        assert_eq!(device.io_mode(), if is_mapped { mode } else { IoMode::Sync });
        assert!(fallbacks.contains("through the page cache"), "{mode}: {fallbacks}");
        assert_eq!(fallbacks.contains("no io_uring"), !is_mapped && mode != IoMode::Sync);
        assert_eq!(device.discard(0, 4096).unwrap_err().kind(), io::ErrorKind::Unsupported);
    }
}

#[test]
fn tasks_read_on_the_pool_and_say_so() {
    let (dir, contents) = (scratch(), noise(100_000));
    let path = dir.path().join("cache.nv");
    fs::write(&path, &contents).unwrap();
    let read = start_read(&Disk.open(&path, OpenMode::Read).unwrap(), 5001, 9000);
    assert!(read.fallback().unwrap().starts_with("no io_uring for tasks"));
    assert_eq!(*futures_lite::future::block_on(read.finish()).unwrap(), contents[5001..14_001]);
}
