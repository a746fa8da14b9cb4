//! The social graph. A row's payload follows from the seed and its other columns, so the graph
//! takes no memory, and a reader can tell a true row from a false one, whichever run wrote it.

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::super::{Permutation, stream};
use super::degree;
use super::payload::Payloads;
use super::rows::{Link, List, Node};

pub(super) const LINK_TYPES: [u64; 2] = [123_456_789, 123_456_790];

/// The moment of loading, in milliseconds since 1970. It is fixed so that rows repeat.
pub(super) const LOADED_AT: u64 = 1_700_000_000_000;

/// Keeps the graph's random streams apart.
pub(super) enum Stream {
    Degrees,
    NodeMotif,
    LinkMotif,
    Node,
    Link,
    Popularity,
}

pub(crate) struct Graph {
    ids: u64,
    seed: u64,
    by_degree: Permutation,
    node_payloads: Payloads,
    link_payloads: Payloads,
}

impl Graph {
    /// A graph with the ids `1..=ids`.
    ///
    /// LinkBench gives one id 961,963 links however small the graph, and that list would be most
    /// of a small one. So no id draws more links than there are ids, which changes nothing from a
    /// million ids up.
    pub(crate) fn new(ids: u64, seed: u64) -> Self {
        Self {
            ids,
            seed,
            by_degree: Permutation::new(ids, stream(seed, &[Stream::Degrees as u64])),
            node_payloads: Payloads::for_nodes(stream(seed, &[Stream::NodeMotif as u64])),
            link_payloads: Payloads::for_links(stream(seed, &[Stream::LinkMotif as u64])),
        }
    }

    pub(crate) fn ids(&self) -> RangeInclusive<u64> {
        1..=self.ids
    }

    pub(super) fn stream(&self, purpose: Stream) -> Rng {
        stream(self.seed, &[purpose as u64])
    }

    /// The id that comes at `rank` by its number of links, the most first.
    pub(super) fn id_by_degree(&self, rank: u64) -> u64 {
        self.by_degree.apply(rank) + 1
    }

    /// How many links `list` is loaded with. They lead to `id1`, `id1 + 1` and so on.
    pub(super) fn count(&self, list: List) -> u64 {
        let total = degree::links(self.by_degree.invert(list.id1 - 1), self.ids);
        degree::of_type(total.min(self.ids), list.link_type - LINK_TYPES[0])
    }

    pub(super) fn loaded_node(&self, id: u64) -> Node {
        let data = self.node_payloads.sample(&mut stream(self.seed, &[Stream::Node as u64, id]));
        Node { id, version: 1, time: (LOADED_AT / 1000) as u32, data }
    }

    /// The node as a request at `time` writes it. A loaded node has version 1 and its own time.
    pub(super) fn node(&self, id: u64, version: u64, time: u32) -> Node {
        if version == 1 && id <= self.ids {
            return self.loaded_node(id);
        }
        let mut rng = stream(self.seed, &[Stream::Node as u64, id, version, time.into()]);
        Node { id, version, time, data: self.node_payloads.sample(&mut rng) }
    }

    pub(super) fn loaded_links(&self, list: List) -> impl Iterator<Item = Link> {
        (0..self.count(list)).map(move |i| self.link(list, list.id1 + i, 0, LOADED_AT))
    }

    /// The link as a request at `time` writes it. A loaded link has version 0 and its own time.
    pub(super) fn link(&self, list: List, id2: u64, version: u32, time: u64) -> Link {
        let mut rng = stream(self.seed, &[Stream::Link as u64, list.link_type, list.id1, id2]);
        let time = if version == 0 {
            LOADED_AT - u64::from(rng.u32(..))
        } else {
            rng = stream(rng.u64(..), &[version.into(), time]);
            time
        };
        Link { list, id2, visible: true, version, time, data: self.link_payloads.sample(&mut rng) }
    }

    pub(super) fn is_node(&self, id: u64, value: &[u8]) -> bool {
        let columns = Node::version_in(value).zip(Node::time_in(value));
        columns.is_some_and(|(version, time)| self.node(id, version, time).row().1 == value)
    }

    pub(super) fn is_link(&self, link: &Link) -> bool {
        let true_link = self.link(link.list, link.id2, link.version, link.time);
        (true_link.time, &true_link.data) == (link.time, &link.data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seed_decides_the_rows() {
        let row = |seed| Graph::new(1000, seed).loaded_node(7).row();
        assert!(row(1) == row(1) && row(1) != row(2));
    }

    #[test]
    fn the_top_rank_has_the_most_links_that_the_ids_allow() {
        for (ids, links) in [(1_000_000, 961_963), (50_000, 50_000)] {
            let graph = Graph::new(ids, 1);
            let list = List { id1: graph.id_by_degree(0), link_type: LINK_TYPES[0] };
            assert_eq!(graph.count(list), links / 2 + 1);
        }
    }

    #[test]
    fn loaded_times_are_uniform_over_49_days() {
        let graph = Graph::new(20_000, 1);
        let list = List { id1: graph.id_by_degree(0), link_type: LINK_TYPES[0] };
        let mut quarters = [0; 4];
        graph.loaded_links(list).for_each(|it| quarters[(LOADED_AT - it.time) as usize >> 30] += 1);
        assert!(quarters.iter().all(|links| (2350..2650).contains(links)), "{quarters:?}");
    }
}
