//! Many async tasks that get blocks at the same time.

use std::fs;

use anyhow::{Context, Result};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

pub struct Tally {
    pub found: u64,
    /// Those of the process as the first task ends, while the others still read.
    pub threads: u64,
}

/// Runs a task for each of `lists`. `finds` tells whether the cache gave the right block.
pub fn run<F: Future<Output = Result<bool>> + Send>(
    runtime: &Runtime,
    lists: Vec<Vec<u64>>,
    finds: impl Fn(u64) -> F + Clone + Send + 'static,
) -> Result<Tally> {
    runtime.block_on(async {
        let task = |ids: Vec<u64>| {
            let finds = finds.clone();
            async move {
                let mut found = 0;
                for id in ids {
                    found += u64::from(finds(id).await?);
                }
                anyhow::Ok(found)
            }
        };
        let mut tasks = JoinSet::from_iter(lists.into_iter().map(task));
        let first = tasks.join_next().await.context("there are no tasks")???;
        let threads = fs::read_dir("/proc/self/task")?.count() as u64;
        let others: Result<u64> = tasks.join_all().await.into_iter().sum();
        Ok(Tally { found: first + others?, threads })
    })
}
