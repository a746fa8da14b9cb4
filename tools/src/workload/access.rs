//! What LinkBench's requesters read, and how often.

use fastrand::Rng;

use super::graph::{Graph, LINK_TYPES};
use super::rows::List;
use super::{Permutation, Zipf, stream};

/// The most links that one list query returns.
pub(crate) const LIST_LIMIT: usize = 10_000;

/// The share of link reads that favour the ids with the most links.
const CORRELATED: f64 = 0.005;

#[derive(Clone, Copy)]
pub(crate) enum Read {
    LinkList,
    Node,
    Count,
    Links,
}

impl Read {
    pub(crate) const NAMES: [&str; 4] = ["getlinklist", "getnode", "countlink", "getlink"];

    /// Percentages of all of LinkBench's operations. The rest are writes.
    const MIX: [(Self, f64); 4] = [
        (Self::LinkList, 50.711_914_5),
        (Self::Node, 12.932_668_3),
        (Self::Count, 4.886_356_7),
        (Self::Links, 0.526_114_2),
    ];

    pub(crate) fn sample(rng: &mut Rng) -> Self {
        let mut left = rng.f64() * Self::MIX.iter().map(|(_, percent)| percent).sum::<f64>();
        let found = Self::MIX.into_iter().find(|(_, percent)| {
            left -= percent;
            left < 0.0
        });
        found.map_or(Self::LinkList, |(read, _)| read)
    }
}

/// The popularity of a graph's ids.
pub(crate) struct Access<'a> {
    graph: &'a Graph,
    link_ranks: Zipf,
    link_order: Permutation,
    node_ranks: Zipf,
    node_order: Permutation,
}

impl<'a> Access<'a> {
    pub(crate) fn new(graph: &'a Graph, seed: u64) -> Self {
        let (ids, mut rng) = (*graph.ids().end(), stream(seed, &[]));
        Self {
            graph,
            link_ranks: Zipf::new(ids, 0.8),
            link_order: Permutation::new(ids, rng.fork()),
            node_ranks: Zipf::new(ids, 0.625),
            node_order: Permutation::new(ids, rng.fork()),
        }
    }

    pub(crate) fn node(&self, rng: &mut Rng) -> u64 {
        self.node_order.apply(self.node_ranks.sample(rng)) + 1
    }

    pub(crate) fn list(&self, rng: &mut Rng) -> List {
        let rank = self.link_ranks.sample(rng);
        let id1 = match rng.f64() < CORRELATED {
            true => self.graph.id_by_degree(rank),
            false => self.link_order.apply(rank) + 1,
        };
        List { id1, link_type: LINK_TYPES[rng.usize(..LINK_TYPES.len())] }
    }

    /// The id2s of one multiget: two or more, and each has even odds of being in `list`.
    pub(crate) fn targets(&self, list: List, rng: &mut Rng) -> Vec<u64> {
        let wanted = 2 + (2..128).take_while(|_| rng.f64() >= 0.382).count();
        let span = (2 * self.graph.count(list)).max(1);
        (0..wanted).map(|_| list.id1 + rng.u64(..span)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mix_of_reads_matches_linkbench() {
        let (mut rng, mut counts) = (Rng::with_seed(1), [0; 4]);
        // Reads are 69.06% of all operations.
        (0..69_060).for_each(|_| counts[Read::sample(&mut rng) as usize] += 1);
        for (count, expected) in counts.into_iter().zip([50_712.0, 12_933.0, 4_886.0, 526.0]) {
            assert!((f64::from(count) - expected).abs() < 4.0 * expected.sqrt(), "{counts:?}");
        }
    }

    #[test]
    fn a_multiget_asks_for_3_6_links_and_finds_half() {
        let graph = Graph::new(1000, 1);
        let (access, mut rng) = (Access::new(&graph, 1), Rng::with_seed(1));
        let list = List { id1: graph.id_by_degree(5), link_type: LINK_TYPES[0] };
        let asked: Vec<_> = (0..10_000).flat_map(|_| access.targets(list, &mut rng)).collect();
        let found = asked.iter().filter_map(|&id2| graph.find_link(list, id2)).count();
        assert!(asked.len().abs_diff(36_200) < 700 && found.abs_diff(asked.len() / 2) < 400);
    }
}
