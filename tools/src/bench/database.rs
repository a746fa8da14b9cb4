//! The stores that a benchmark runs on: their flags, and loading them once.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::value_parser;
use nvtier::{Cache, ErrorKind, Store};

use super::{marker, scratch};
use crate::exit::Usage;
use crate::layout_args::LayoutArgs;
use crate::{progress, size};

/// The flags that every benchmark on stores takes.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Database")]
pub(crate) struct DatabaseArgs {
    /// Directory for the data: loaded if it is new or empty, and reused by later runs
    #[arg(long, value_name = "DIR")]
    pub(crate) dir: PathBuf,

    /// Records to load into each store
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=10_000_000_000))]
    pub(crate) records: u64,

    /// Stores that share the cache and the operations
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=64))]
    pub(crate) instances: u64,

    /// Size of each store's memtable
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "8MiB")]
    pub(crate) memtable: u64,

    #[command(flatten)]
    pub(crate) layout: LayoutArgs,

    /// The bytes that the keys of one scan share, if the workload has such a number.
    #[arg(skip)]
    pub(crate) prefix_filter: usize,
}

impl DatabaseArgs {
    /// Has `fill` load each instance, unless an earlier run did. Returns whether it loaded.
    ///
    /// `data` names the data and whatever decides it beside these flags: `linkbench --seed 1`.
    pub(crate) fn load(
        &self,
        data: &str,
        mut fill: impl FnMut(u64, &Store) -> Result<()>,
    ) -> Result<bool> {
        let Self { records, instances, .. } = self;
        let layout = self.layout.flags();
        let recipe = format!("{data} --records {records} --instances {instances} {layout}");
        let Some(claim) = marker::claim(&self.dir, &recipe)? else { return Ok(false) };
        // The cache under test stays as it was, so a run that loads measures what a later one does.
        let no_cache = Cache::builder().dram(0).open()?;
        for instance in 0..*instances {
            let path = self.path(instance);
            if path.exists() {
                fs::remove_dir_all(&path).with_context(|| {
                    format!("{}: cannot remove an unfinished load", path.display())
                })?;
            }
            let store = scratch::making_folders(|| self.open_one(instance, &no_cache, true))?;
            fill(instance, &store)?;
            let _clock = progress::clock("compacting");
            store.flush()?;
            store.settle()?;
        }
        claim.complete()?;
        Ok(true)
    }

    /// Opens the loaded instances, all on `cache`.
    pub(crate) fn open(&self, cache: &Cache) -> Result<Vec<Store>> {
        (0..self.instances).map(|instance| self.open_one(instance, cache, false)).collect()
    }

    fn open_one(&self, instance: u64, cache: &Cache, create: bool) -> Result<Store> {
        let builder = Store::builder().cache(cache).memtable(self.memtable).create(create);
        let builder = builder.tables(self.layout.options()).prefix_filter(self.prefix_filter);
        let opened = builder.open(self.path(instance));
        opened.map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Usage(error.to_string()).into(),
            _ => error.into(),
        })
    }

    fn path(&self, instance: u64) -> PathBuf {
        self.dir.join(format!("store-{instance}"))
    }
}
