//! Chooses the next compaction. It does no I/O.

use std::sync::Arc;

use super::config::{COMPACT_RUNS, Config, FANOUT};
use super::tree::{LAST, LEVELS, LiveTable, Run, Tree};

/// The last level may have this many tables of any size, and this many if they are not tiny.
const FEW_TABLES: usize = 16;
const MANY_TABLES: usize = 1024;
/// The fewest neighbours that are worth joining.
const MIN_JOINED: usize = 4;

pub(super) enum Job {
    /// Tables that overlap nothing on their way to `level`, so that only the manifest changes.
    Move {
        tables: Vec<Arc<LiveTable>>,
        level: usize,
    },
    Rewrite(Rewrite),
}

pub(super) struct Rewrite {
    /// Newest first.
    pub inputs: Vec<Run>,
    pub level: usize,
    /// Whether the aim is fewer tables, so that gaps must not end any.
    pub joining: bool,
}

pub(super) fn next(tree: &Tree, config: &Config) -> Option<Job> {
    trivial_move(tree, config)
        .or_else(|| level_compaction(tree, config))
        .or_else(|| join(&tree.levels[LAST], config))
}

pub(super) fn everything(tree: &Tree) -> Job {
    Job::Rewrite(Rewrite { inputs: tree.runs().cloned().collect(), level: LAST, joining: false })
}

/// Sends the tables of level 0 that overlap nothing older straight to the last level.
fn trivial_move(tree: &Tree, config: &Config) -> Option<Job> {
    let mut tables = Vec::new();
    for (age, run) in tree.level0.iter().enumerate() {
        let older = tree.level0[age + 1..].iter().chain(&tree.levels);
        let is_free = |table: &&Arc<LiveTable>| {
            table.meta.bytes >= config.min_split_bytes() / 16
                && older.clone().all(|run| run.overlapping(table).is_empty())
        };
        tables.extend(run.iter().filter(is_free).cloned());
    }
    (!tables.is_empty()).then_some(Job::Move { tables, level: LAST })
}

/// Compacts the level that is furthest over its size. Sizes follow from that of the last level, so
/// there are as few levels as the fan-out allows.
fn level_compaction(tree: &Tree, config: &Config) -> Option<Job> {
    let mut targets = [tree.levels[LAST].bytes(); LEVELS];
    for level in (0..LAST).rev() {
        let target = targets[level + 1] / FANOUT;
        targets[level] = if target >= config.min_level_bytes() { target } else { 0 };
    }
    let excess = |level: usize| tree.levels[level].bytes() as f64 / targets[level].max(1) as f64;
    let fullest = (0..LAST).max_by(|&a, &b| excess(a).total_cmp(&excess(b)))?;
    let level0_excess = tree.level0.len() as f64 / COMPACT_RUNS as f64;

    if level0_excess >= excess(fullest).max(1.0) {
        let in_use = |&level: &usize| targets[level] > 0 || !tree.levels[level].is_empty();
        Some(merge_into(tree, tree.level0.clone(), (0..LAST).find(in_use).unwrap_or(LAST)))
    } else if excess(fullest) > 1.0 {
        let below = &tree.levels[fullest + 1];
        let cost = |table: &LiveTable| {
            let rewritten: u64 = below.overlapping(table).iter().map(|it| it.meta.bytes).sum();
            rewritten as f64 / table.meta.bytes as f64
        };
        let cheapest = tree.levels[fullest].iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        let tables = vec![cheapest.clone()];
        Some(match below.overlapping(cheapest) {
            [] => Job::Move { tables, level: fullest + 1 },
            _ => merge_into(tree, vec![Run(tables)], fullest + 1),
        })
    } else {
        None
    }
}

fn merge_into(tree: &Tree, mut inputs: Vec<Run>, level: usize) -> Job {
    let is_touched =
        |table: &&Arc<LiveTable>| inputs.iter().any(|run| !run.overlapping(table).is_empty());
    inputs.push(Run(tree.levels[level].iter().filter(is_touched).cloned().collect()));
    Job::Rewrite(Rewrite { inputs, level, joining: false })
}

/// Keeps the number of tables in step with their bytes, by joining the longest stretch of neighbours
/// that fits in one.
fn join(run: &Run, config: &Config) -> Option<Job> {
    let allowed = FEW_TABLES + (run.bytes() / config.min_split_bytes()) as usize;
    if run.len() <= allowed.min(MANY_TABLES) {
        return None;
    }
    let (mut longest, mut start, mut bytes) = (0..0, 0, 0);
    for (end, table) in (1..).zip(run.iter()) {
        bytes += table.meta.bytes;
        while bytes > config.table_bytes() {
            bytes -= run[start].meta.bytes;
            start += 1;
        }
        if end - start > longest.len() {
            longest = start..end;
        }
    }
    (longest.len() >= MIN_JOINED).then(|| {
        Job::Rewrite(Rewrite {
            inputs: vec![Run(run[longest].to_vec())],
            level: LAST,
            joining: true,
        })
    })
}
