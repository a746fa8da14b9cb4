//! nvtier's cache.

use std::cell::LazyCell;
use std::ops::Range;
use std::path::Path;
use std::thread;

use anyhow::{Result, ensure};
use nvtier::{Admission, Bytes, Cache, CacheBuilder, Key, TypedCache};
use tokio::runtime::Runtime;

use super::hybrid::{
    BLOCKS, Hybrid, LARGE_DRAM, PAUSE, SMALL_DRAM, WRITE_BUFFER, block, is_block, names,
};
use super::tasks::{self, Tally};

/// Without a flush, this much may wait for more blocks. The next turn then writes it.
const PARTIAL_BATCHES: u64 = 320 << 10;

struct Ours {
    cache: Cache,
    options: CacheBuilder,
    /// Only the rows with tasks start it.
    runtime: LazyCell<Runtime>,
}

pub fn open(dir: &Path, bytes: u64) -> Result<Box<dyn Hybrid>> {
    let options = Cache::builder().dram(SMALL_DRAM).write_buffer(WRITE_BUFFER);
    let options = options.nvm(dir.join("cache.nv"), bytes);
    let cache = options.clone().admission(Admission::All).open()?;
    let fallbacks = cache.stats().fallbacks;
    ensure!(fallbacks.is_empty(), "the medium is not the same on both sides: {fallbacks:?}");
    let runtime: LazyCell<_> = LazyCell::new(|| Runtime::new().expect("tokio starts"));
    Ok(Box::new(Ours { cache, options, runtime }))
}

pub fn memory() -> Result<impl Fn(u64) -> Option<usize>> {
    let cache = Cache::builder().dram(LARGE_DRAM).open()?;
    (0..BLOCKS).try_for_each(|id| cache.insert(key(id), block(id)))?;
    Ok(move |id| cache.get(key(id)).map(|block| block.len()))
}

pub fn typed_memory() -> Result<impl Fn(u64) -> Option<usize>> {
    let cache: TypedCache<String, Bytes> = Cache::builder().dram(LARGE_DRAM).open_typed()?;
    let names = names();
    (0..BLOCKS).zip(&names).try_for_each(|(id, name)| cache.insert(name.clone(), block(id)))?;
    Ok(move |id: u64| cache.get(names[id as usize].as_str()).map(|block| block.len()))
}

fn key(id: u64) -> Key {
    Key::immutable(id.into())
}

impl Ours {
    fn insert_each(&self, ids: Range<u64>) -> Result<()> {
        for id in ids {
            self.cache.insert(key(id), block(id))?;
            if id.is_multiple_of(256) {
                self.wait_until_buffered(WRITE_BUFFER / 2);
            }
        }
        Ok(())
    }

    fn wait_until_buffered(&self, at_most: u64) {
        while self.cache.stats().nvm.is_some_and(|nvm| nvm.buffer_bytes > at_most) {
            thread::sleep(PAUSE);
        }
    }
}

impl Hybrid for Ours {
    fn fill(&self, ids: Range<u64>) -> Result<()> {
        self.insert_each(ids)?;
        Ok(self.cache.flush()?)
    }

    fn fill_without_sync(&self, ids: Range<u64>) -> Result<()> {
        self.insert_each(ids)?;
        self.wait_until_buffered(PARTIAL_BATCHES);
        Ok(())
    }

    fn get_each(&self, ids: Vec<u64>) -> Result<u64> {
        let found = |&&id: &&u64| self.cache.get(key(id)).is_some_and(|it| is_block(id, &it));
        Ok(ids.iter().filter(found).count() as u64)
    }

    fn get_in_tasks(&self, lists: Vec<Vec<u64>>) -> Result<Tally> {
        let cache = self.cache.clone();
        tasks::run(&self.runtime, lists, move |id| {
            let cache = cache.clone();
            async move { Ok(cache.get_async(key(id)).await.is_some_and(|it| is_block(id, &it))) }
        })
    }

    fn nvm_hits(&self) -> u64 {
        self.cache.stats().nvm_hits
    }

    /// Reopened with the default admission, which is shown every key. It remembers none until the tier
    /// is full; `cargo bench --bench scale -- hits` measures that case.
    fn in_service(self: Box<Self>, blocks: u64) -> Result<Box<dyn Hybrid>> {
        let Self { cache, options, runtime } = *self;
        drop(cache);
        let reopened = Self { cache: options.open()?, options, runtime };
        reopened.fill(0..blocks)?;
        Ok(Box::new(reopened))
    }
}
