//! The social graph that LinkBench loads. Every row follows from the seed and its key, so the graph
//! takes no memory, and a reader can work out what it should have been given.

use std::ops::RangeInclusive;

use super::payload::Payloads;
use super::rows::{Link, List, Node, Row};
use super::{Permutation, degree, stream};

pub(crate) const LINK_TYPES: [u64; 2] = [123_456_789, 123_456_790];

/// The moment of loading, in milliseconds since 1970. It is fixed so that rows repeat.
const LOADED_AT: u64 = 1_700_000_000_000;

/// Keeps the graph's random streams apart.
enum Stream {
    Degrees,
    NodeMotif,
    LinkMotif,
    Node,
    Link,
}

pub(crate) struct Graph {
    ids: u64,
    seed: u64,
    most_links: u64,
    by_degree: Permutation,
    node_payloads: Payloads,
    link_payloads: Payloads,
}

impl Graph {
    /// A graph with the ids `1..=ids`.
    pub(crate) fn new(ids: u64, seed: u64) -> Self {
        Self {
            ids,
            seed,
            most_links: u64::MAX,
            by_degree: Permutation::new(ids, stream(seed, &[Stream::Degrees as u64])),
            node_payloads: Payloads::for_nodes(stream(seed, &[Stream::NodeMotif as u64])),
            link_payloads: Payloads::for_links(stream(seed, &[Stream::LinkMotif as u64])),
        }
    }

    /// Cuts down the ids that would draw over `most_links` links.
    pub(crate) fn with_most_links(self, most_links: u64) -> Self {
        Self { most_links, ..self }
    }

    pub(crate) fn ids(&self) -> RangeInclusive<u64> {
        1..=self.ids
    }

    /// The id that comes at `rank` by its number of links, the most first.
    pub(crate) fn id_by_degree(&self, rank: u64) -> u64 {
        self.by_degree.apply(rank) + 1
    }

    pub(crate) fn node(&self, id: u64) -> Node {
        let data = self.node_payloads.sample(&mut stream(self.seed, &[Stream::Node as u64, id]));
        Node { id, version: 1, time: (LOADED_AT / 1000) as u32, data }
    }

    /// How many links `list` has. They lead to `id1`, `id1 + 1` and so on.
    pub(crate) fn count(&self, list: List) -> u64 {
        let total = degree::links(self.by_degree.invert(list.id1 - 1), self.ids);
        degree::of_type(total.min(self.most_links), list.link_type - LINK_TYPES[0])
    }

    pub(crate) fn find_link(&self, list: List, id2: u64) -> Option<Link> {
        (list.id1..list.id1 + self.count(list)).contains(&id2).then(|| self.link(list, id2))
    }

    fn link(&self, list: List, id2: u64) -> Link {
        let mut rng = stream(self.seed, &[Stream::Link as u64, list.link_type, list.id1, id2]);
        let time = LOADED_AT - u64::from(rng.u32(..));
        Link { list, id2, version: 0, time, data: self.link_payloads.sample(&mut rng) }
    }

    pub(crate) fn links(&self, list: List) -> impl Iterator<Item = Link> {
        (0..self.count(list)).map(move |i| self.link(list, list.id1 + i))
    }

    /// A list with no links has no count row.
    pub(crate) fn count_row(&self, list: List) -> Option<Row> {
        let count = self.count(list);
        (count > 0).then(|| list.count_row(count as u32, LOADED_AT, 0))
    }

    /// The nodes, in key order. The four kinds of row also sort in the order of these methods.
    pub(crate) fn node_rows(&self) -> impl Iterator<Item = Row> {
        self.ids().map(|id| self.node(id).row())
    }

    /// The links, in key order.
    pub(crate) fn link_rows(&self) -> impl Iterator<Item = Row> {
        let lists = |link_type| self.ids().map(move |id1| List { id1, link_type });
        let links = LINK_TYPES.into_iter().flat_map(lists).flat_map(|list| self.links(list));
        links.map(|link| link.row())
    }

    /// The index of links by time, in key order.
    pub(crate) fn time_rows(&self) -> impl Iterator<Item = Row> {
        self.lists().flat_map(move |list| {
            // Only the order is kept, as the longest lists have half a million links.
            let mut order: Vec<_> = self.links(list).map(|link| (link.time, link.id2)).collect();
            order.sort_unstable();
            order.into_iter().map(move |(_, id2)| (self.link(list, id2).time_key(), Vec::new()))
        })
    }

    /// The counts, in key order.
    pub(crate) fn count_rows(&self) -> impl Iterator<Item = Row> {
        self.lists().filter_map(|list| self.count_row(list))
    }

    fn lists(&self) -> impl Iterator<Item = List> {
        self.ids().flat_map(|id1| LINK_TYPES.map(|link_type| List { id1, link_type }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of each kind of row, which stops short of the longest list for this seed.
    fn some_rows(seed: u64) -> Vec<Row> {
        let graph = Graph::new(1_000_000, seed);
        let nodes = graph.node_rows().take(3000);
        let links = graph.link_rows().take(3000).chain(graph.time_rows().take(3000));
        nodes.chain(links).chain(graph.count_rows().take(3000)).collect()
    }

    #[test]
    fn rows_come_in_key_order() {
        assert!(some_rows(1).is_sorted_by(|a, b| a.0 < b.0));
    }

    #[test]
    fn the_seed_decides_the_rows() {
        assert!(some_rows(1) == some_rows(1));
        assert!(some_rows(1) != some_rows(2));
    }

    #[test]
    fn counts_agree_with_the_index_by_time() {
        let graph = Graph::new(1_000_000, 1);
        let rows: Vec<Row> = graph.time_rows().take(3000).collect();
        for list in graph.lists().take(200) {
            let range = list.by_time();
            let indexed = rows.iter().filter(|row| range.contains(&row.0)).count() as u32;
            let counted = graph.count_row(list).map(|row| row.1[..4].to_vec());
            assert_eq!(counted, (indexed > 0).then(|| indexed.to_le_bytes().to_vec()));
        }
    }

    #[test]
    fn the_top_rank_has_the_most_links() {
        let graph = Graph::new(50_000, 1);
        let list = List { id1: graph.id_by_degree(0), link_type: LINK_TYPES[0] };
        assert_eq!(graph.count(list), 961_963 / 2 + 1);
    }
}
