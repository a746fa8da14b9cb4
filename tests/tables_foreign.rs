//! Tables that RocksDB wrote give the pairs that RocksDB says they hold.

#![cfg(test)]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nvtier::{Bytes, Cache, ErrorKind, Table};

type Pairs = BTreeMap<Bytes, Bytes>;

fn samples(folder: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/tables").join(folder)
}

fn tables_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "sst")).collect()
}

fn open(path: &Path) -> (Table, Cache) {
    println!("{}", path.display());
    let cache = Cache::builder().dram(64 << 20).open().unwrap();
    (Table::open(path, &cache).unwrap(), cache)
}

/// Checks every way of reading. The keys of `pairs` with a zero byte added must be absent.
fn assert_holds(table: &Table, pairs: &Pairs) {
    table.verify().unwrap();
    let in_order = || pairs.iter().map(|(key, value)| (key.clone(), value.clone()));
    assert!(table.iter().map(Result::unwrap).eq(in_order()));
    assert!(table.iter().rev().map(Result::unwrap).eq(in_order().rev()));

    let keys: Vec<_> = pairs.keys().collect();
    assert!(table.get_many(&keys).unwrap().into_iter().eq(pairs.values().cloned().map(Some)));
    for (position, (key, value)) in pairs.iter().enumerate() {
        assert_eq!(table.get(key).unwrap().as_ref(), Some(value));
        let absent = [&key[..], b"\0"].concat();
        assert_eq!(table.get(&absent).unwrap(), None);
        if position % 16 == 0 {
            assert_eq!(table.range(..absent.clone()).next_back().unwrap().unwrap().0, key);
            assert_eq!(
                table.range(absent..).next().map(|pair| pair.unwrap().0).as_ref(),
                keys.get(position + 1).copied()
            );
        }
    }
}

#[test]
#[ignore = "needs the sample tables in ../shared"]
fn the_hamlet_tables_hold_the_word_counts() {
    let text = fs::read_to_string(samples("hamlet/h.txt")).unwrap();
    let lines = text.lines().map(|line| line.trim().split_once(' ').unwrap());
    let pairs: Pairs =
        lines.map(|(count, word)| (word.to_owned().into(), count.to_owned().into())).collect();
    let tables = tables_in(&samples("hamlet"));
    assert_eq!((tables.len(), pairs.len()), (8, 1710));
    tables.iter().for_each(|path| assert_holds(&open(path).0, &pairs));
}

fn users() -> Pairs {
    let pair = |i: usize| {
        let value = format!(
            r#"{{"id":{},"score":{},"tag":"{}"}}"#,
            3 * i,
            7919 * i % 1000,
            "ab".repeat(i % 23)
        );
        (format!("user{:08}", 3 * i).into(), value.into())
    };
    (0..8000).map(pair).collect()
}

#[test]
#[ignore = "needs the sample tables in ../shared"]
fn the_rocksdb_11_tables_hold_their_pairs() {
    let (tables, pairs) = (tables_in(&samples("rocksdb-11")), users());
    assert_eq!(tables.len(), 11);
    tables.iter().for_each(|path| assert_holds(&open(path).0, &pairs));
}

#[test]
#[ignore = "needs the sample tables in ../shared"]
fn every_kind_of_filter_spares_the_reads_for_absent_keys() {
    for name in [
        "v2-snappy-crc32c-legacy-bloom",
        "v5-zstd-dictionary-partitioned-bloom",
        "v6-zstd-ribbon",
        "v6-zlib-dictionary-partitioned-ribbon",
    ] {
        let (table, cache) = open(&samples(&format!("rocksdb-11/{name}.sst")));
        (0..8000)
            .for_each(|i| assert_eq!(table.get(format!("user{:08}", 3 * i + 1)).unwrap(), None));
        // A partitioned filter takes one block for each key; a key that passes takes up to two more.
        let filter_blocks = if name.contains("partitioned") { 8000 } else { 0 };
        let stats = cache.stats();
        assert!(stats.dram_hits + stats.flash_reads < filter_blocks + 400, "{stats:?}");
    }
}

#[test]
#[ignore = "needs the sample tables in ../shared"]
fn damage_to_any_format_gives_an_error_or_the_right_pairs() {
    let (dir, pairs) = (tempfile::tempdir().unwrap(), users());
    let (path, cache) = (dir.path().join("damaged.sst"), Cache::builder().dram(0).open().unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    for sample in tables_in(&samples("rocksdb-11")) {
        let sound = fs::read(sample).unwrap();
        for from_end in [53, 1500, 20_000, sound.len()].repeat(6) {
            let mut bytes = sound.clone();
            bytes[random.usize(sound.len().saturating_sub(from_end)..sound.len())] ^=
                1 << random.u8(..8);
            fs::write(&path, bytes).unwrap();
            match Table::open(&path, &cache)
                .and_then(|table| table.iter().collect::<Result<Pairs, _>>())
            {
                Ok(read) => assert!(read == pairs),
                Err(error) => {
                    assert!(error.path() == Some(&path) && error.offset().is_some(), "{error}")
                }
            }
        }
    }
}

fn run(tool: &str, arguments: impl IntoIterator<Item = String>) -> String {
    let output =
        Command::new(tool).args(arguments).output().expect("install Debian's rocksdb-tools");
    assert!(output.status.success(), "{tool}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn db_bench(dir: &Path, options: &str) -> Vec<PathBuf> {
    let common = "--num=4000 --seed=1 --write_buffer_size=262144 --disable_auto_compactions";
    run(
        "db_bench",
        format!("{common} {options}")
            .split(' ')
            .map(String::from)
            .chain([format!("--db={}", dir.display())]),
    );
    let tables = tables_in(dir);
    assert!(!tables.is_empty());
    tables
}

/// The newest version of each key that is a value, from lines of `'KEY' seq:N, type:T => VALUE`.
fn sst_dump(path: &Path) -> Pairs {
    let unhex = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect::<Bytes>()
    };
    let listing = run(
        "sst_dump",
        [format!("--file={}", path.display()), "--command=scan".into(), "--output_hex".into()],
    );
    let mut newest = BTreeMap::new();
    for line in listing.lines().filter_map(|line| line.strip_prefix('\'')) {
        let (key, rest) = line.split_once('\'').unwrap();
        newest
            .entry(unhex(key))
            .or_insert(rest.split_once("type:1 => ").map(|(_, value)| unhex(value)));
    }
    assert!(!newest.is_empty());
    newest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

#[test]
#[ignore = "needs db_bench and sst_dump"]
fn tables_from_db_bench_agree_with_sst_dump() {
    for options in [
        "--compression_type=snappy",
        "--compression_type=none --format_version=2 --checksum_type=0 --bloom_bits=10 --block_align",
        "--compression_type=zlib --format_version=3 --checksum_type=1 --index_block_restart_interval=4",
        "--compression_type=bzip2 --format_version=4 --checksum_type=2 --index_with_first_key --index_block_restart_interval=4",
        "--compression_type=lz4 --checksum_type=3 --compression_max_dict_bytes=4096 --use_data_block_hash_index",
        "--compression_type=zstd --compression_max_dict_bytes=4096 --compression_zstd_max_train_bytes=65536 --bloom_bits=10 --use_ribbon_filter",
        "--bloom_bits=10 --partition_index_and_filters --metadata_block_size=128 --block_size=512 --index_block_restart_interval=4",
        "--bloom_bits=10 --prefix_size=8 --whole_key_filtering=false --use_hash_search",
        "--bloom_bits=10 --prefix_size=7 --whole_key_filtering=false --partition_index_and_filters --metadata_block_size=64 --block_size=512",
    ] {
        let dir = tempfile::tempdir().unwrap();
        // Deleting as many keys as were written leaves tables of values, of deletions and of both.
        for path in
            db_bench(dir.path(), &format!("--benchmarks=fillrandom,deleterandom,flush {options}"))
        {
            let (table, _) = open(&path);
            assert_eq!(
                table.info().unwrap().has_filter,
                options.contains("bloom_bits"),
                "{options}"
            );
            assert_holds(&table, &sst_dump(&path));
        }
    }
}

#[test]
#[ignore = "needs db_bench"]
fn merge_operands_from_db_bench_are_unsupported() {
    let dir = tempfile::tempdir().unwrap();
    let (table, _) = open(
        &db_bench(dir.path(), "--benchmarks=mergerandom,flush --merge_operator=stringappend")[0],
    );
    assert_eq!(table.iter().next().unwrap().unwrap_err().kind(), ErrorKind::Unsupported);
    table.verify().unwrap();
}
