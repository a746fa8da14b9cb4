//! What tables that are cut to fit pages cost in flash, on LinkBench's rows.

use nvtier::{Cache, Dictionary, Table, TableInfo, TableOptions, TableWriter};

use super::graph::{Graph, LINK_TYPES};
use super::rows::{List, Row};

const IDS: u64 = 1_000_000;

fn nodes(count: u64) -> Vec<Row> {
    let graph = Graph::new(IDS, 1);
    (1..=count).map(|id| graph.loaded_node(id).row()).collect()
}

fn links(count: usize) -> Vec<Row> {
    let graph = Graph::new(IDS, 1);
    let lists = graph.ids().map(|id1| List { id1, link_type: LINK_TYPES[0] });
    lists.flat_map(|list| graph.loaded_links(list)).take(count).map(|link| link.row()).collect()
}

fn measure(rows: &[Row], options: &TableOptions) -> TableInfo {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("table.sst");
    let mut writer = TableWriter::create(&path, options).unwrap();
    rows.iter().for_each(|(key, value)| writer.put(key, value).unwrap());
    writer.finish().unwrap();
    Table::open(&path, &Cache::builder().dram(0).open().unwrap()).unwrap().info().unwrap()
}

/// Holds the default layout to its bounds, and prints it beside `others`.
fn check(name: &str, rows: &[Row], others: &[(&str, TableOptions)]) {
    let plain = TableOptions::default().block_size(16 << 10).aligned(false).partitioned(false);
    let plain = measure(rows, &plain.dictionary(Dictionary::None));
    let report = |layout: &str, info: &TableInfo| {
        let size = info.file_bytes as f64 / plain.file_bytes as f64;
        let extra = 100.0 * info.blocks_on_extra_page as f64 / info.data_blocks as f64;
        println!(
            "{name}, {layout}: size {size:.3}, {extra:.1}% on an extra page, {} bytes",
            info.file_bytes
        );
        (size, extra)
    };
    report("plain 16 KiB blocks", &plain);
    for (layout, options) in others {
        report(layout, &measure(rows, options));
    }
    let (size, extra) = report("default", &measure(rows, &TableOptions::default()));
    assert!(size <= 1.015 && extra <= 1.0);
}

#[test]
fn nodes_fit_pages_in_the_space_of_plain_large_blocks() {
    check("nodes", &nodes(40_000), &[]);
}

#[test]
fn links_fit_pages_in_the_space_of_plain_large_blocks() {
    check("links", &links(100_000), &[]);
}

#[test]
#[ignore = "writes large tables, for the figures in docs/table-layout.md"]
fn large_tables_fit_pages_in_the_space_of_plain_large_blocks() {
    let default = TableOptions::default;
    let others = [
        ("unaligned, no dictionary", default().aligned(false).dictionary(Dictionary::None)),
        ("unaligned", default().aligned(false)),
        ("sampled dictionary", default().dictionary(Dictionary::Sampled)),
    ];
    check("nodes", &nodes(200_000), &others);
    check("links", &links(500_000), &others);
}
