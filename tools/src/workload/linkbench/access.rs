//! What LinkBench's requesters ask for, and how often.
//!
//! This follows LinkBench's code where that differs from its configuration: the writes that ignore
//! link counts have the reads' share and shape, and a multiget asks for at least two links.

use fastrand::Rng;

use super::super::{Permutation, Zipf};
use super::graph::{Graph, LINK_TYPES, Stream};
use super::request::{Answer, LIST_LIMIT, Request};
use super::rows::List;

/// The percentage of each of [`OPERATIONS`](super::OPERATIONS).
const MIX: [f64; 10] = [
    50.711_914_5,
    12.932_668_3,
    8.988_660_1,
    8.012_212_5,
    7.366_437,
    4.886_356_7,
    2.990_766_4,
    2.573_278_9,
    1.011_591_4,
    0.526_114_2,
];

/// The share of link operations that favour the ids with the most links.
const CORRELATED: f64 = 0.005;

/// The share of list queries that go on with a list that reached the limit.
const HISTORY: f64 = 0.003;
const REMEMBERED_LISTS: usize = 2048;

/// The popularity of a graph's ids.
pub(crate) struct Popularity<'a> {
    graph: &'a Graph,
    link_reads: Zipf,
    correlated_writes: Zipf,
    node_reads: Zipf,
    node_updates: Zipf,
    link_order: Permutation,
    node_order: Permutation,
}

impl<'a> Popularity<'a> {
    pub(crate) fn new(graph: &'a Graph) -> Self {
        let (ids, mut rng) = (*graph.ids().end(), graph.stream(Stream::Popularity));
        Self {
            graph,
            link_reads: Zipf::new(ids, 0.8),
            correlated_writes: Zipf::new(ids, 0.741),
            node_reads: Zipf::new(ids, 0.625),
            node_updates: Zipf::new(ids, 0.606),
            link_order: Permutation::new(ids, rng.fork()),
            node_order: Permutation::new(ids, rng.fork()),
        }
    }

    fn node(&self, ranks: &Zipf, rng: &mut Rng) -> u64 {
        self.node_order.apply(ranks.sample(rng)) + 1
    }

    fn list(&self, correlated: &Zipf, rng: &mut Rng) -> List {
        let id1 = match rng.f64() < CORRELATED {
            true => self.graph.id_by_degree(correlated.sample(rng)),
            false => self.link_order.apply(self.link_reads.sample(rng)) + 1,
        };
        List { id1, link_type: LINK_TYPES[rng.usize(..LINK_TYPES.len())] }
    }

    /// An id2 that `list` was loaded with, by the chance `present`.
    fn target(&self, list: List, present: f64, rng: &mut Rng) -> u64 {
        let span = (self.graph.count(list) as f64 / present).ceil() as u64;
        list.id1 + rng.u64(..span.max(1))
    }

    fn write(&self, request: fn(List, u64) -> Request, present: f64, rng: &mut Rng) -> Request {
        let list = self.list(&self.correlated_writes, rng);
        request(list, self.target(list, present, rng))
    }

    fn multiget(&self, rng: &mut Rng) -> Request {
        let list = self.list(&self.link_reads, rng);
        let wanted = 2 + (2..128).take_while(|_| rng.f64() >= 0.382).count();
        Request::GetLink(list, (0..wanted).map(|_| self.target(list, 0.5, rng)).collect())
    }
}

/// One thread's stream of requests.
pub(crate) struct Requester {
    rng: Rng,
    /// Lists that reached the limit, each with the last key that it gave.
    unfinished: Vec<(List, Vec<u8>)>,
}

impl Requester {
    pub(crate) fn new(rng: Rng) -> Self {
        Self { rng, unfinished: Vec::new() }
    }

    pub(crate) fn next(&mut self, access: &Popularity) -> Request {
        // A generator for each request, so that the answers to earlier ones do not shift the rest.
        let rng = &mut self.rng.fork();
        let mut left = 100.0 * rng.f64();
        let operation = MIX.iter().position(|percent| {
            left -= percent;
            left < 0.0
        });
        match operation {
            Some(1) => Request::GetNode(access.node(&access.node_reads, rng)),
            Some(2) => access.write(Request::AddLink, 0.05, rng),
            Some(3) => access.write(Request::UpdateLink, 0.9, rng),
            Some(4) => Request::UpdateNode(access.node(&access.node_updates, rng)),
            Some(5) => Request::CountLink(access.list(&access.link_reads, rng)),
            Some(6) => access.write(Request::DeleteLink, 0.9, rng),
            Some(7) => Request::AddNode,
            Some(8) => Request::DeleteNode(rng.u64(access.graph.ids())),
            Some(9) => access.multiget(rng),
            _ if rng.f64() < HISTORY && !self.unfinished.is_empty() => {
                let (list, last) = self.unfinished.swap_remove(rng.usize(..self.unfinished.len()));
                Request::GetLinkList(list, Some(last))
            }
            _ => Request::GetLinkList(access.list(&access.link_reads, rng), None),
        }
    }

    /// Remembers a list that reached the limit, so that a later query can go on with it.
    pub(crate) fn note(&mut self, request: &Request, answer: &Answer<impl AsRef<[u8]>>) {
        let (Request::GetLinkList(list, _), Answer::List(keys)) = (request, answer) else { return };
        let Some(last) = keys.get(LIST_LIMIT - 1) else { return };
        self.unfinished.retain(|(known, _)| known != list);
        if self.unfinished.len() == REMEMBERED_LISTS {
            self.unfinished.remove(0);
        }
        self.unfinished.push((*list, last.as_ref().into()));
    }
}

#[cfg(test)]
mod tests {
    use super::super::OPERATIONS;
    use super::*;

    const IDS: u64 = 100_000;

    fn requests(graph: &Graph) -> impl Iterator<Item = Request> {
        let (access, mut requester) = (Popularity::new(graph), Requester::new(Rng::with_seed(1)));
        (0..500_000).map(move |_| requester.next(&access))
    }

    /// Holds the share of `trials` that are true to four standard deviations from `chance`.
    #[track_caller]
    fn assert_chance(trials: impl Iterator<Item = bool>, chance: f64, slack: f64) {
        let (hits, all) = trials.fold((0.0, 0.0), |sum, hit| (sum.0 + f64::from(hit), sum.1 + 1.0));
        let tolerance = slack + 4.0 * (chance * (1.0 - chance) / all).sqrt();
        assert!(all > 100.0 && (hits / all - chance).abs() < tolerance, "{hits} of {all}");
    }

    #[test]
    fn the_mix_matches_linkbench() {
        let names: Vec<_> =
            requests(&Graph::new(IDS, 1)).map(|it| OPERATIONS[it.operation()]).collect();
        for (name, percent) in [
            ("addlink", 8.989),
            ("addnode", 2.573),
            ("countlink", 4.886),
            ("deletelink", 2.991),
            ("deletenode", 1.012),
            ("getlink", 0.526),
            ("getlinklist", 50.712),
            ("getnode", 12.933),
            ("updatelink", 8.012),
            ("updatenode", 7.366),
        ] {
            assert_chance(names.iter().map(|&it| it == name), percent / 100.0, 0.0);
        }
    }

    #[test]
    fn each_kind_of_access_has_its_skew() {
        let graph = Graph::new(IDS, 1);
        let Popularity { link_order, node_order, .. } = Popularity::new(&graph);
        let mut ranks: [Vec<u64>; 5] = Default::default();
        for request in requests(&graph) {
            match request {
                Request::GetLinkList(list, _) => ranks[0].push(link_order.invert(list.id1 - 1)),
                Request::AddLink(list, _) => ranks[1].push(link_order.invert(list.id1 - 1)),
                Request::GetNode(id) => ranks[2].push(node_order.invert(id - 1)),
                Request::UpdateNode(id) => ranks[3].push(node_order.invert(id - 1)),
                Request::DeleteNode(id) => ranks[4].push(node_order.invert(id - 1)),
                _ => {}
            }
        }
        for (ranks, shape) in ranks.iter().zip([0.8, 0.8, 0.625, 0.606, 0.0]) {
            let weight = |top| (1..=top).map(|rank| (rank as f64).powf(-shape)).sum::<f64>();
            let law = weight(10_000) / weight(IDS);
            assert_chance(ranks.iter().map(|&rank| rank < 10_000), law, 0.004);
        }
    }

    #[test]
    fn one_link_access_in_200_follows_the_link_counts() {
        let graph = Graph::new(IDS, 1);
        let (access, mut rng) = (Popularity::new(&graph), Rng::with_seed(1));
        let (top, longest) = (Zipf::new(1, 0.8), graph.id_by_degree(0));
        assert_chance((0..200_000).map(|_| access.list(&top, &mut rng).id1 == longest), 0.005, 0.0);
    }

    #[test]
    fn links_are_present_by_the_chance_that_each_operation_wants() {
        let graph = Graph::new(IDS, 1);
        let mut present: [Vec<bool>; 10] = Default::default();
        for request in requests(&graph) {
            let (list, targets) = match &request {
                Request::AddLink(list, id2)
                | Request::UpdateLink(list, id2)
                | Request::DeleteLink(list, id2) => (*list, std::slice::from_ref(id2)),
                Request::GetLink(list, targets) => (*list, &targets[..]),
                _ => continue,
            };
            // Rounding the span up lowers the chance in short lists, in LinkBench too.
            let (count, least) = (graph.count(list), if targets.len() > 1 { 1 } else { 50 });
            if count >= least {
                present[request.operation()].extend(targets.iter().map(|id| id - list.id1 < count));
            }
        }
        for (operation, chance) in [(2, 0.05), (3, 0.9), (9, 0.5)] {
            assert_chance(present[operation].iter().copied(), chance, 0.0);
        }
    }

    #[test]
    fn a_multiget_asks_for_3_6_links() {
        let sizes = Vec::from_iter(requests(&Graph::new(IDS, 1)).filter_map(|it| match it {
            Request::GetLink(_, targets) => Some(targets.len()),
            _ => None,
        }));
        assert_eq!(sizes.iter().min(), Some(&2));
        assert!((sizes.iter().sum::<usize>() as f64 / sizes.len() as f64 - 3.62).abs() < 0.16);
    }

    #[test]
    fn three_list_queries_in_1000_go_on_with_a_list_that_reached_the_limit() {
        let graph = Graph::new(IDS, 1);
        let (access, mut requester) = (Popularity::new(&graph), Requester::new(Rng::with_seed(1)));
        let long = Request::GetLinkList(List { id1: 1, link_type: LINK_TYPES[0] }, None);
        let full = Answer::List(vec![b"last"; LIST_LIMIT]);
        let continued = (0..400_000).filter_map(|_| {
            requester.note(&long, &full);
            match requester.next(&access) {
                Request::GetLinkList(_, before) => Some(before.is_some_and(|key| key == b"last")),
                _ => None,
            }
        });
        assert_chance(continued, 0.003, 0.0);
    }
}
