//! Finds the order of tables that no manifest lists.
//!
//! Their numbers do not give it, since compaction writes old entries into new tables. So they are
//! stacked by number, and a new run on top holds each entry that this order would wrongly hide.

use std::sync::Arc;

use crate::Result;
use crate::store::descriptors;
use crate::store::output::{Boundaries, TableFactory};
use crate::store::tree::{LAST, LiveTable, Run, Tree};
use crate::store::versions::{Input, Version, Versions};
use crate::table::{Heat, HotPartitions};

/// The fewest runs in which each of `tables` lies above those before it that it overlaps.
pub(super) fn stack(tables: Vec<Arc<LiveTable>>) -> Tree {
    let mut runs: Vec<Run> = Vec::new();
    for table in tables {
        let below = runs.iter().rposition(|run| !run.overlapping(&table).is_empty());
        match runs.get_mut(below.map_or(0, |below| below + 1)) {
            Some(run) => {
                let position = run.before(table.first());
                run.0.insert(position, table);
            }
            None => runs.push(Run(vec![table])),
        }
    }
    let (mut tree, mut runs) = (Tree::default(), runs.into_iter());
    tree.levels[LAST] = runs.next().unwrap_or_default();
    runs.for_each(|run| tree.push(run));
    tree
}

/// The newest version of a key, while its older ones go by.
#[derive(Default)]
struct Newest {
    value: Option<Vec<u8>>,
    version: Option<Version>,
    is_hidden: bool,
    is_tied: bool,
}

/// The run to put above `tables`, and how many keys have two values of the same sequence number.
pub(super) fn corrections(factory: &TableFactory, tables: &[Arc<LiveTable>]) -> Result<(Run, u64)> {
    let directory = &factory.directory;
    let input = |table: &Arc<LiveTable>| {
        let file = descriptors::open(&directory.volume, &directory.table_path(table.meta.number))?;
        Ok(Input { file, first_key: Some(table.first().to_vec()), sequence: None })
    };
    let inputs = tables.iter().map(input).collect::<Result<Vec<_>>>()?;
    let mut versions = Versions::new(&inputs, &directory.cache);
    let mut output = factory.output(Boundaries::default(), HotPartitions::default());
    let (mut newest, mut ties) = (Newest::default(), 0);
    while let Some((entry, is_newest)) = versions.next()? {
        let (this, value) = (entry.version(), entry.value()?);
        let Some(winner) = newest.version.filter(|_| !is_newest) else {
            let value = value.map(<[u8]>::to_vec);
            newest = Newest { value, version: Some(this), ..Newest::default() };
            continue;
        };
        if this.input > winner.input && !newest.is_hidden {
            newest.is_hidden = true;
            output.add(entry.key(), winner.sequence, newest.value.as_deref(), Heat::Cold)?;
        }
        if this.sequence == winner.sequence && value != newest.value.as_deref() && !newest.is_tied {
            newest.is_tied = true;
            ties += 1;
        }
    }
    Ok((output.finish()?, ties))
}
