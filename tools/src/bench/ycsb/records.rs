//! `--engine records`: opening the record store of a run, and its figures in a cache's terms.

use std::fs;

use anyhow::{Context, Result, ensure};
use nvtier::{CacheStats, ErrorKind, NvmStats, OrderedIndex, Records};

use crate::bench::marker;
use crate::bench::single::StoreArgs;
use crate::cache_args::{NVM_BYTES, STAND_IN_LATENCY, has_size, open_error};
use crate::exit::Usage;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum IndexKind {
    Hash,
    Ordered,
}

/// An empty store.
pub(super) fn open(args: &StoreArgs, index: IndexKind, log: bool) -> Result<Records> {
    let StoreArgs { database, run, cache, .. } = args;
    ensure!(
        database.instances == 1 && run.trace_out.is_none(),
        Usage("--instances and --trace-out are for --engine store".into())
    );
    ensure!(
        cache.nvm.len() <= 1 && !cache.discard,
        Usage("several --nvm, and --discard, are for --engine store".into())
    );
    let builder = Records::builder().dram(cache.dram).io(cache.io).force(cache.force).log(log);
    let mut builder = cache.policy.budget.apply_to_records(builder);
    if index == IndexKind::Ordered {
        builder = builder.index(OrderedIndex::default());
    }
    let mut dir = database.dir.join(marker::RECORDS);
    let size = cache.sizes()?[0].unwrap_or(NVM_BYTES);
    builder = match cache.nvm.first() {
        Some(path) if cache.nvm_size.is_empty() && has_size(path) => builder.nvm_whole(path),
        Some(path) => builder.nvm(path, size),
        None => {
            // What an interrupted run kept on a stand-in is gone, and the rest is of no use.
            dir.set_extension("stand-in");
            if dir.exists() && Records::open(&dir).is_err_and(|it| it.kind() != ErrorKind::InUse) {
                fs::remove_dir_all(&dir).with_context(|| dir.display().to_string())?;
            }
            builder.nvm_stand_in(size, STAND_IN_LATENCY)
        }
    };
    let records = builder.open(dir).map_err(open_error)?;
    for pair in &records {
        records.delete(pair?.0)?;
    }
    Ok(records)
}

pub(super) fn stats(records: &Records) -> CacheStats {
    let (found, mut stats) = (records.stats(), CacheStats::default());
    (stats.dram_hits, stats.nvm_hits) = (found.dram_hits, found.nvm_hits);
    (stats.flash_reads, stats.dram_bytes) = (found.flash_reads, found.dram_bytes);
    stats.fallbacks = found.fallbacks;
    stats.nvm = found.medium.map(|medium| {
        let mut nvm = NvmStats::default();
        (nvm.medium, nvm.capacity) = (medium, found.nvm_capacity);
        (nvm.bytes_read, nvm.bytes_written) = (found.nvm_bytes_read, found.nvm_bytes_written);
        nvm.recovery_progress = 1.0;
        nvm
    });
    stats
}
