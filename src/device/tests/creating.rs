//! Where files are created, who may read them, and how much space they take.

use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

use super::*;
use crate::{Cache, Records};

#[test]
fn a_path_in_dev_where_no_such_device_exists_is_an_error_and_no_file_is_created() {
    let dir = scratch();
    let absent = PathBuf::from(format!("/dev/nvtier-test-{:x}", fastrand::u64(..)));
    let (link, dev) = (dir.path().join("link"), dir.path().join("dev"));
    symlink(&absent, &link).and_then(|()| symlink("/dev", &dev)).unwrap();
    for path in [&absent, &link, &dev.join(absent.file_name().unwrap())] {
        let errors = [
            Cache::builder().nvm(path, 2 << 20).open().err(),
            Records::builder().nvm(path, 2 << 20).open(dir.path().join("records")).err(),
            Disk.open(path, OpenMode::Append).err(),
            Disk.draft(path).err(),
            Disk.create_dir(&path.join("below")).err(),
        ];
        let created = fs::remove_file(&absent).or_else(|_| fs::remove_dir_all(&absent)).is_ok();
        assert!(!created, "{}", path.display());
        for error in errors {
            assert!(error.unwrap().to_string().contains("there is no such device"));
        }
    }
}

#[test]
fn the_nvm_file_of_a_cache_or_a_record_store_is_created_with_mode_0600() {
    let dir = scratch();
    let [cache, records] = ["cache.nv", "records.nv"].map(|name| dir.path().join(name));
    Cache::builder().nvm(&cache, 2 << 20).open().unwrap();
    Records::builder().nvm(&records, 2 << 20).open(dir.path().join("records")).unwrap();
    assert_eq!([cache, records].map(|path| path.metadata().unwrap().mode() & 0o777), [0o600; 2]);
}
