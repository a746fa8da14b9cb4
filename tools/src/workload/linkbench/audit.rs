//! Reads a whole graph at rest, and holds its rows, its index and its counts against each other.

use std::iter::{self, Peekable};

use xxhash_rust::xxh3::xxh3_64;

use super::engine::{Engine, Pair};
use super::graph::{Graph, LINK_TYPES};
use super::rows::{Count, Link, List, Node};

/// One id in this many has its lists fetched as a request fetches them, to see that none is cut short.
const QUERIED: u64 = 16;

#[derive(Debug, Default)]
pub(crate) struct Faults {
    pub(crate) count: u64,
    /// What was wrong first.
    pub(crate) first: Option<String>,
}

impl Faults {
    fn check(&mut self, is_right: bool, fault: impl FnOnce() -> String) {
        if !is_right {
            self.count += 1;
            self.first.get_or_insert_with(fault);
        }
    }
}

/// Scans each index once, side by side, in constant memory. Nothing may be writing.
pub(crate) fn audit<E: Engine>(engine: &E, graph: &Graph) -> Result<Faults, E::Error> {
    let mut faults = Faults::default();
    for pair in engine.scan(Node::keys()) {
        let (key, value) = pair?;
        let id = Node::id_in(key.as_ref()).unwrap_or(0);
        faults.check(graph.is_node(id, value.as_ref()), || format!("node {id} is wrong"));
    }

    let mut links = LINK_TYPES.map(|link_type| engine.scan(List::link_keys(link_type)).peekable());
    let mut index = engine.scan(List::time_keys()).peekable();
    let mut counts = engine.scan(List::count_keys()).peekable();
    for id1 in graph.ids() {
        for (link_type, links) in iter::zip(LINK_TYPES, &mut links) {
            let list = List { id1, link_type };
            let fault = |what: &str| format!("id {id1}, link type {link_type}: {what}");
            let loaded = id1..id1 + graph.count(list);
            // `unindexed` sums the hashes of the index keys that are due, less those that are there.
            let (mut visible, mut kept, mut unindexed) = (0, 0, 0u64);

            let prefix = list.link_key(0);
            for pair in under::<E>(links, &prefix[..prefix.len() - 8]) {
                let (key, value) = pair?;
                let link = Link::parse(key.as_ref(), value.as_ref()).filter(|it| graph.is_link(it));
                faults.check(link.is_some(), || fault("a link is wrong"));
                let Some(link) = link else { continue };
                visible += u32::from(link.visible);
                kept += u64::from(loaded.contains(&link.id2));
                unindexed = unindexed.wrapping_add(xxh3_64(&link.time_key()));
            }
            faults.check(kept == loaded.end - id1, || fault("a loaded link is missing"));

            for pair in under::<E>(&mut index, &list.time_prefix()) {
                unindexed = unindexed.wrapping_sub(xxh3_64(pair?.0.as_ref()));
            }
            faults.check(unindexed == 0, || fault("the index by time differs from the links"));

            let row = under::<E>(&mut counts, &list.count_key()).next().transpose()?;
            let count = row.map_or(Some(0), |row| Count::parse(row.1.as_ref()).map(|it| it.links));
            faults.check(count == Some(visible), || fault("the count differs from the links"));

            if id1 % QUERIED == 1 {
                let listed =
                    engine.scan_back(list.by_time()).try_fold(0, |n, it| it.map(|_| n + 1))?;
                faults.check(listed == visible, || fault("the list differs from the links"));
            }
        }
    }
    let strays = links.into_iter().flatten().chain(index).chain(counts).next().transpose()?;
    faults.check(strays.is_none(), || "a row belongs to no list".into());
    Ok(faults)
}

/// The next pairs of `scan`, for as long as they start with `prefix`.
fn under<E: Engine>(
    scan: &mut Peekable<impl Iterator<Item = Pair<E>>>,
    prefix: &[u8],
) -> impl Iterator<Item = Pair<E>> {
    iter::from_fn(move || {
        scan.next_if(|pair| pair.as_ref().map_or(true, |(key, _)| key.as_ref().starts_with(prefix)))
    })
}
