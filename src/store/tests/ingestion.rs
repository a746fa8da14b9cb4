//! Which version an ingestion takes, and that its inputs are safe.

use nvtier_sst::key::{InternalKey, Kind};

use super::*;

/// Entries without a value are tombstones.
fn table(volume: &FaultyVolume, path: &str, entries: &[(&str, u64, Option<&str>)]) {
    let mut writer = TableWriter::create_on(volume, Path::new(path), &layout()).unwrap();
    for &(key, sequence, value) in entries {
        let kind = if value.is_some() { Kind::VALUE } else { Kind::DELETE };
        let key = InternalKey { user: key.as_bytes(), sequence, kind };
        writer.add(key, value.unwrap_or_default().as_bytes()).unwrap();
    }
    writer.finish().unwrap();
}

#[test]
fn the_higher_sequence_number_wins_and_only_equal_ones_go_by_the_order_of_the_files() {
    for (paths, last) in [(["x", "y"], "y"), (["y", "x"], "x")] {
        let volume = FaultyVolume::new(0);
        let (x, y) = (Some("x"), Some("y"));
        table(&volume, "x", &[("a", 9, x), ("a", 1, x), ("b", 2, x), ("c", 8, None), ("d", 5, x)]);
        table(&volume, "y", &[("a", 4, y), ("b", 7, y), ("c", 3, y), ("d", 5, y)]);
        let store = open(&volume, &no_cache()).unwrap();
        store.put("c", "before").unwrap();
        store.ingest(&paths).unwrap();
        let expected = [("a", "x"), ("b", "y"), ("d", last)];
        assert_eq!(contents(&store).unwrap(), expected.map(|(k, v)| (k.into(), v.into())).into());
    }
}

#[test]
fn an_input_in_the_directory_outlasts_ingestion_compaction_and_reopening() {
    let volume = FaultyVolume::new(0);
    let other = open_on(tiny(&no_cache()), &volume, "other").unwrap();
    put_all(&other, &rows(0..20, 0));
    other.flush().unwrap();
    let listed = volume.list(Path::new("other")).unwrap();
    let original =
        listed.iter().find(|path| path.extension().is_some_and(|it| it == "sst")).unwrap();
    let bytes = volume.contents(original).unwrap();

    // One is there at the opening, under its first name. One takes a number that is yet to come.
    let inputs = [Path::new(DIR).join(original.file_name().unwrap()), "db/000012.sst".into()];
    drop(open(&volume, &no_cache()).unwrap());
    volume.set_contents(&inputs[0], bytes.clone());
    let store = open(&volume, &no_cache()).unwrap();
    volume.set_contents(&inputs[1], bytes.clone());
    store.ingest(&inputs).unwrap();
    assert!(contents(&store).unwrap() == rows(0..20, 0));
    put_all(&store, &rows(0..900, 1));
    store.compact().unwrap();
    drop(store);
    drop(open(&volume, &no_cache()).unwrap());
    assert!(inputs.iter().all(|path| volume.contents(path).as_ref() == Some(&bytes)));
}

#[test]
fn an_input_with_the_name_of_the_next_table_is_not_replaced_by_a_flush() {
    let volume = FaultyVolume::new(0);
    let store = open(&volume, &no_cache()).unwrap();
    store.put("a", "own").unwrap();
    let inputs = Vec::from_iter((1..6).map(|number| format!("db/{number:06}.sst")));
    inputs.iter().for_each(|path| table(&volume, path, &[("b", 1, Some("input"))]));
    let bytes = || Vec::from_iter(inputs.iter().map(|path| volume.contents(path).unwrap()));
    let before = bytes();
    store.ingest(&inputs).unwrap();
    assert!(bytes() == before);
    assert_eq!(contents(&store).unwrap().into_values().collect::<Vec<_>>(), ["own", "input"]);
}

#[test]
fn a_table_that_the_store_itself_may_delete_is_refused() {
    let volume = FaultyVolume::new(0);
    let store = open(&volume, &no_cache()).unwrap();
    put_all(&store, &rows(0..20, 0));
    store.flush().unwrap();
    let error = store.ingest(&files(&volume, TABLE)).unwrap_err();
    assert!(error.to_string().contains("the store's own files"), "{error}");
}
