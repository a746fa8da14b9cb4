//! `nvtier sst info`: what a table holds, and how it lies on its pages.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use nvtier::TableInfo;
use serde_json::json;

use crate::output::Format;
use crate::size;

pub(super) fn run(file: &Path, format: Format) -> Result<()> {
    let info = super::uncached::open(file)?.info()?;
    let report = json!({
        "format_version": info.format_version,
        "comparator": info.comparator,
        "checksum": info.checksum,
        "compression": info.compression,
        "entries": info.entries,
        "range_deletions": info.range_deletions,
        "data_blocks": info.data_blocks,
        "blocks_on_extra_page": info.blocks_on_extra_page,
        "index_partitions": info.index_partitions,
        "has_filter": info.has_filter,
        "raw_bytes": info.raw_bytes,
        "data_bytes": info.data_bytes,
        "dictionary_bytes": info.dictionary_bytes,
        "padding_bytes": info.padding_bytes,
        "file_bytes": info.file_bytes,
    });
    format.print(&report, |out| write_text(&info, out))
}

fn write_text(info: &TableInfo, out: &mut dyn Write) -> io::Result<()> {
    let share =
        |part: u64, whole: u64| format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64);
    let extra = info.blocks_on_extra_page;
    let rows = [
        ("format version", info.format_version.to_string()),
        ("comparator", info.comparator.clone()),
        ("checksum", info.checksum.clone()),
        ("compression", info.compression.clone()),
        ("entries", info.entries.to_string()),
        ("range deletions", info.range_deletions.to_string()),
        ("data blocks", info.data_blocks.to_string()),
        ("on an extra page", format!("{extra} ({})", share(extra, info.data_blocks))),
        ("index partitions", info.index_partitions.to_string()),
        ("filter", if info.has_filter { "yes" } else { "no" }.into()),
        ("keys and values", size::format(info.raw_bytes)),
        ("data as stored", size::format(info.data_bytes)),
        ("dictionary", size::format(info.dictionary_bytes)),
        (
            "padding",
            format!(
                "{} ({})",
                size::format(info.padding_bytes),
                share(info.padding_bytes, info.file_bytes)
            ),
        ),
        ("file", size::format(info.file_bytes)),
    ];
    rows.iter().try_for_each(|(name, value)| writeln!(out, "{name:<18}{value}"))
}
