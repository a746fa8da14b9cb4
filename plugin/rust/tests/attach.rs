//! What safe Rust may do with its options after `attach`.

use std::error::Error;
use std::fs::File;
use std::sync::{Arc, Weak};

use rocksdb::{DB, Options};

/// Sets a comparator, and gives something that lives exactly as long as it does.
fn set_comparator(options: &mut Options) -> Weak<()> {
    let life = Arc::new(());
    let witness = Arc::downgrade(&life);
    let compare = move |a: &[u8], b: &[u8]| {
        let _held = &life;
        a.cmp(b)
    };
    options.set_comparator("own", Box::new(compare));
    witness
}

#[test]
fn a_replaced_comparator_lives_as_long_as_the_database() -> Result<(), Box<dyn Error>> {
    let (dir, mut options) = (tempfile::tempdir()?, Options::default());
    options.create_if_missing(true);
    // With a dictionary, hot blocks are read back from each new table, which takes the comparator.
    options.set_compression_options(-14, 3, 0, 4096);
    let first = set_comparator(&mut options);
    let uri = format!("nvtier://{}/cache.nv?size=8MiB&block_cache=1MiB", dir.path().display());
    nvtier_rocksdb::attach(&mut options, &uri)?;
    set_comparator(&mut options);

    let db = DB::open(&options, dir.path().join("db"))?;
    drop(options);
    assert_eq!(first.strong_count(), 1);
    db.put("pear", "green")?;
    db.flush()?;
    assert_eq!(db.get("pear")?.as_deref(), Some(&b"green"[..]));
    drop(db);
    assert_eq!(first.strong_count(), 0);
    Ok(())
}

#[test]
fn a_refusal_keeps_nothing_of_the_options() -> Result<(), Box<dyn Error>> {
    let (dir, mut options) = (tempfile::tempdir()?, Options::default());
    let comparator = set_comparator(&mut options);
    let uri = format!("nvtier://{}/cache.nv?size=8MiB", dir.path().display());
    let reason = nvtier_rocksdb::attach(&mut options, &uri).err().ok_or("it was accepted")?;
    assert!(reason.to_string().contains("block_cache"), "{reason}");
    drop(options);
    assert_eq!(comparator.strong_count(), 0);
    Ok(())
}

#[test]
fn a_second_attach_closes_the_first_device() -> Result<(), Box<dyn Error>> {
    let (dir, mut options) = (tempfile::tempdir()?, Options::default());
    let [first, second] = ["first.nv", "second.nv"].map(|name| dir.path().join(name));
    for device in [&first, &second] {
        let uri = format!("nvtier://{}?size=8MiB&block_cache=1MiB", device.display());
        nvtier_rocksdb::attach(&mut options, &uri)?;
    }
    // An open device is locked.
    assert!(File::open(second)?.try_lock().is_err());
    File::open(first)?.try_lock()?;
    Ok(())
}
