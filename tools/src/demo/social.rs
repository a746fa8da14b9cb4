//! LinkBench's graph in four tables, and its four kinds of read.

use std::path::Path;
use std::thread;

use anyhow::Result;
use fastrand::Rng;
use nvtier::{Bytes, Cache, Table, TableOptions, TableWriter};

use crate::bench::harness::Workload;
use crate::bench::tally::Tally;
use crate::progress;
use crate::workload::access::{self, Access, Read};
use crate::workload::graph::Graph;
use crate::workload::rows::{Link, List, Node, Row};

const FILES: [&str; 4] = ["nodes.sst", "links.sst", "links-by-time.sst", "counts.sst"];

/// Writes the tables into `dir`, and returns their size.
pub(super) fn write(graph: &Graph, dir: &Path) -> Result<u64> {
    let _clock = progress::clock("writing tables");
    let [nodes, links, by_time, counts] = FILES.map(|name| dir.join(name));
    thread::scope(|scope| {
        let writers = [
            scope.spawn(|| write_table(&nodes, graph.node_rows())),
            scope.spawn(|| write_table(&links, graph.link_rows())),
            scope.spawn(|| write_table(&by_time, graph.time_rows())),
            scope.spawn(|| write_table(&counts, graph.count_rows())),
        ];
        writers.into_iter().map(|writer| writer.join().expect("writing does not panic")).sum()
    })
}

fn write_table(path: &Path, rows: impl Iterator<Item = Row>) -> Result<u64> {
    let mut writer = TableWriter::create(path, &TableOptions::default())?;
    for (key, value) in rows {
        writer.put(&key, &value)?;
    }
    Ok(writer.finish()?)
}

pub(super) struct Social<'a> {
    graph: &'a Graph,
    access: Access<'a>,
    nodes: Table,
    links: Table,
    by_time: Table,
    counts: Table,
}

impl<'a> Social<'a> {
    pub(super) fn open(graph: &'a Graph, dir: &Path, cache: &Cache, seed: u64) -> Result<Self> {
        let [nodes, links, by_time, counts] = FILES.map(|name| Table::open(dir.join(name), cache));
        let access = Access::new(graph, seed);
        Ok(Self { graph, access, nodes: nodes?, links: links?, by_time: by_time?, counts: counts? })
    }

    /// Whether `rows` are as many as `list` should give, all its own, and newest first.
    fn is_list(&self, list: List, rows: &[(Bytes, Bytes)]) -> bool {
        let count = self.graph.count(list);
        let is_link = |key: &[u8]| {
            let id2 = Link::id2_in_time_key(key);
            id2.and_then(|id2| self.graph.find_link(list, id2))
                .is_some_and(|link| link.time_key() == key)
        };
        rows.len() == access::LIST_LIMIT.min(count as usize)
            && rows.is_sorted_by(|newer, older| newer.0 > older.0)
            && rows.iter().all(|(key, value)| is_link(key) && value.is_empty())
    }
}

fn is_row(value: Option<&[u8]>, row: Option<Row>) -> bool {
    value == row.as_ref().map(|(_, value)| &value[..])
}

impl Workload for Social<'_> {
    const OPERATIONS: &'static [&'static str] = &Read::NAMES;
    type Client = Rng;

    fn client(&self, rng: Rng) -> Rng {
        rng
    }

    fn operate(&self, rng: &mut Rng, tally: &mut Tally) -> nvtier::Result<()> {
        let Self { graph, access, .. } = self;
        let read = Read::sample(rng);
        let operation = read as usize;
        match read {
            Read::LinkList => {
                let list = access.list(rng);
                let keys = list.by_time();
                let newest = || self.by_time.range(keys).rev().take(access::LIST_LIMIT).collect();
                let rows: nvtier::Result<Vec<_>> = tally.time(operation, newest);
                let rows = rows?;
                tally
                    .check(|| self.is_list(list, &rows), || format!("the list of id {}", list.id1));
            }
            Read::Node => {
                let id = access.node(rng);
                let key = Node::key(id);
                let value = tally.time(operation, || self.nodes.get(&key))?;
                tally.check(
                    || is_row(value.as_deref(), Some(graph.node(id).row())),
                    || format!("node {id}"),
                );
            }
            Read::Count => {
                let list = access.list(rng);
                let key = list.count_key();
                let value = tally.time(operation, || self.counts.get(&key))?;
                tally.check(
                    || is_row(value.as_deref(), graph.count_row(list)),
                    || format!("the count of id {}", list.id1),
                );
            }
            Read::Links => {
                let list = access.list(rng);
                let targets = access.targets(list, rng);
                let keys: Vec<_> = targets.iter().map(|&id2| list.link_key(id2)).collect();
                let values = tally.time(operation, || self.links.get_many(&keys))?;
                let row = |id2| graph.find_link(list, id2).map(|link| link.row());
                let all_right = || {
                    values.len() == targets.len()
                        && values
                            .iter()
                            .zip(targets)
                            .all(|(value, id2)| is_row(value.as_deref(), row(id2)))
                };
                tally.check(all_right, || format!("a link of id {}", list.id1));
            }
        }
        Ok(())
    }
}
