//! Tables for commands that read no block twice.

use std::path::Path;

use nvtier::{Cache, Table};

pub(crate) fn open(file: &Path) -> nvtier::Result<Table> {
    Table::open(file, &Cache::builder().dram(0).open()?)
}
