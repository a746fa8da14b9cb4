//! RocksDB's own tools read the tables that nvtier writes.

#![cfg(test)]

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use nvtier::{Dictionary, TableOptions, TableWriter};
use nvtier_sst::builder::{Builder, Options};
use nvtier_sst::key::{InternalKey, Kind};

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Keys of mixed lengths, with values that are empty, repetitive, random or several pages long.
fn pairs(count: usize) -> Pairs {
    let mut random = fastrand::Rng::with_seed(1);
    let pair = |number| {
        let key = format!("row/{:x}/{}", random.u32(..), "k".repeat(random.usize(..40)));
        let value = match random.u32(..1000) {
            0 => (0..random.usize(4000..40_000)).map(|_| random.u8(..)).collect(),
            1..100 => Vec::new(),
            100..300 => (0..random.usize(..300)).map(|_| random.u8(..)).collect(),
            _ => {
                format!(r#"{{"id":{number},"state":"visible","owner":{}}}"#, random.u16(..)).into()
            }
        };
        (key.into_bytes(), value)
    };
    (0..count).map(pair).collect()
}

fn layouts() -> Vec<TableOptions> {
    let default = TableOptions::default;
    vec![
        default(),
        default().aligned(false),
        default().partitioned(false).dictionary(Dictionary::Sampled),
        default().block_size(256),
        default()
            .block_size(16 << 10)
            .aligned(false)
            .partitioned(false)
            .dictionary(Dictionary::None),
    ]
}

fn write(path: &Path, options: &TableOptions, pairs: &Pairs) {
    let mut writer = TableWriter::create(path, options).unwrap();
    pairs.iter().for_each(|(key, value)| writer.put(key, value).unwrap());
    writer.finish().unwrap();
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        write!(text, "{byte:02X}").unwrap();
        text
    })
}

/// All that the command prints: `sst_dump` reports damage in words, and still exits with 0.
fn run(command: &mut Command) -> String {
    let output = command.output().expect("install rocksdb-tools");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

fn sst_dump(table: &Path, command: &str) -> String {
    let flags = [format!("--file={}", table.display()), format!("--command={command}")];
    run(Command::new("sst_dump").args(flags).args(["--verify_checksum", "--output_hex"]))
}

fn verifies(table: &Path) -> bool {
    sst_dump(table, "verify").contains("The file is ok")
}

fn assert_scans_as<'a>(table: &Path, entries: impl Iterator<Item = (InternalKey<'a>, &'a [u8])>) {
    let dump = sst_dump(table, "scan");
    let mut lines = dump.lines().filter(|line| line.contains(" => "));
    for (InternalKey { user, sequence, kind }, value) in entries {
        let line = format!("'{}' seq:{sequence}, type:{} => {}", hex(user), kind.0, hex(value));
        assert_eq!(lines.next(), Some(line.as_str()));
    }
    assert_eq!(lines.next(), None);
}

#[test]
#[ignore = "needs sst_dump from rocksdb-tools"]
fn sst_dump_verifies_and_scans_every_layout() {
    let dir = tempfile::tempdir().unwrap();
    let table = dir.path().join("table.sst");
    for pairs in [0, 1, 12_000].map(pairs) {
        for options in layouts() {
            write(&table, &options, &pairs);
            assert!(verifies(&table), "{options:?}");
            let live = |user| InternalKey { user, sequence: 0, kind: Kind::VALUE };
            assert_scans_as(&table, pairs.iter().map(|(key, value)| (live(key), &value[..])));
        }
    }

    let mut damaged = fs::read(&table).unwrap();
    damaged[100] ^= 1;
    fs::write(&table, damaged).unwrap();
    assert!(!verifies(&table), "sst_dump does not look at data blocks");
}

#[test]
#[ignore = "needs sst_dump from rocksdb-tools"]
fn sst_dump_sees_versions_and_tombstones_that_span_blocks() {
    let pairs = pairs(4000);
    let entries = pairs.iter().flat_map(|(user, value)| {
        [(9, Kind::VALUE, &value[..]), (5, Kind::DELETE, b""), (2, Kind::VALUE, b"old")]
            .map(|(sequence, kind, value)| (InternalKey { user, sequence, kind }, value))
    });
    let mut builder = Builder::new(Vec::new(), Options::default()).unwrap();
    entries.clone().for_each(|(key, value)| builder.add(key, value).unwrap());

    let dir = tempfile::tempdir().unwrap();
    let table = dir.path().join("table.sst");
    fs::write(&table, builder.finish().unwrap().sink).unwrap();
    assert!(verifies(&table));
    assert_scans_as(&table, entries);
}

#[test]
#[ignore = "needs ldb from rocksdb-tools"]
fn ldb_ingests_every_layout_and_finds_every_key() {
    let pairs = pairs(12_000);
    for options in layouts() {
        let dir = tempfile::tempdir().unwrap();
        let [table, db, queries] = ["table.sst", "db", "queries"].map(|name| dir.path().join(name));
        let ldb = || {
            let mut ldb = Command::new("ldb");
            // Without a filter policy RocksDB would leave our filter unread.
            ldb.arg(format!("--db={}", db.display())).arg("--bloom_bits=10");
            ldb
        };
        write(&table, &options, &pairs);
        run(ldb().args(["--create_if_missing", "ingest_extern_sst"]).arg(&table));

        let gets: String = pairs.keys().map(|key| format!("get 0x{}\n", hex(key))).collect();
        fs::write(&queries, gets).unwrap();
        let answers = run(ldb().args(["--hex", "query"]).stdin(File::open(&queries).unwrap()));
        let mut answers = answers.lines();
        for (key, value) in &pairs {
            let line = format!("0x{} ==> 0x{}", hex(key), hex(value));
            assert_eq!(answers.next(), Some(line.as_str()), "{options:?}");
        }
    }
}
