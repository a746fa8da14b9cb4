//! The operations and their checks, on a map.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;

use super::graph::LINK_TYPES;
use super::request::{Answer, LIST_LIMIT, Request};
use super::rows::{List, Node};
use super::*;

#[derive(Default)]
struct Map {
    pairs: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    loses_writes: AtomicBool,
}

impl Engine for &Map {
    type Bytes = Vec<u8>;
    type Error = Infallible;

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Infallible> {
        let value = self.pairs.lock().unwrap().get(key).cloned();
        // Lets another writer in between a read and its write, unless a row lock keeps it out.
        thread::yield_now();
        Ok(value)
    }

    fn get_many(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>, Infallible> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    fn scan(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        let pairs = self.pairs.lock().unwrap();
        Vec::from_iter(pairs.range(keys).map(|(key, value)| Ok((key.clone(), value.clone()))))
            .into_iter()
    }

    fn scan_back(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>> {
        Vec::from_iter(self.scan(keys)).into_iter().rev()
    }

    fn write(&self, changes: &[Change]) -> Result<(), Infallible> {
        let mut pairs = self.pairs.lock().unwrap();
        for (key, value) in changes.iter().filter(|_| !self.loses_writes.load(Relaxed)).cloned() {
            match value {
                Some(value) => pairs.insert(key, value),
                None => pairs.remove(&key),
            };
        }
        Ok(())
    }
}

fn loaded(graph: &Graph) -> Map {
    let map = Map::default();
    load(&&map, graph, |_| {}).unwrap();
    map
}

/// Returns how many answers were wrong.
fn request(database: &Database<&Map>, graph: &Graph, seed: u64) -> usize {
    let (access, mut checker) = (Popularity::new(graph), Checker::new(graph));
    let mut requester = Requester::new(Rng::with_seed(seed));
    let requests = (0..1000).map(|_| requester.next(&access));
    requests.filter(|it| !checker.is_right(it, &database.execute(it).unwrap())).count()
}

#[test]
fn threads_and_later_runs_keep_rows_index_and_counts_in_step() {
    let graph = Graph::new(20, 1);
    let map = loaded(&graph);
    for run in 0..2 {
        let (database, graph) = (&Database::open(&map, &graph).unwrap(), &graph);
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || assert_eq!(request(database, graph, 4 * run + thread), 0));
            }
        });
        assert_eq!(audit(&&map, graph).unwrap().first, None);
    }
}

#[test]
fn lost_writes_show_as_wrong_answers() {
    let graph = Graph::new(100, 1);
    let map = loaded(&graph);
    map.loses_writes.store(true, Relaxed);
    assert!(request(&Database::open(&map, &graph).unwrap(), &graph, 1) > 0);
}

#[test]
fn damage_to_any_index_shows_in_answers_and_in_the_audit() {
    let graph = Graph::new(100, 1);
    let links = List::link_keys(LINK_TYPES[0]);
    for (keys, fault) in [
        (Node::keys(), "node 1 is wrong"),
        (links, "a link is wrong"),
        (List::time_keys(), "the index by time differs"),
        (List::count_keys(), "the count differs"),
    ] {
        let map = loaded(&graph);
        for Ok((mut key, mut value)) in Vec::from_iter((&map).scan(keys)) {
            map.pairs.lock().unwrap().remove(&key);
            *value.first_mut().or(key.last_mut()).unwrap() ^= 2;
            map.pairs.lock().unwrap().insert(key, value);
        }
        assert!(audit(&&map, &graph).unwrap().first.unwrap().contains(fault), "{fault}");
        assert!(request(&Database::open(&map, &graph).unwrap(), &graph, 1) > 0, "{fault}");
    }
}

#[test]
fn a_long_list_comes_in_pieces_with_its_newest_link_first() {
    let (graph, map) = (Graph::new(10, 1), Map::default());
    let database = Database::open(&map, &graph).unwrap();
    let list = List { id1: 1, link_type: LINK_TYPES[0] };
    for id2 in 0..LIST_LIMIT as u64 + 6 {
        database.execute(&Request::AddLink(list, id2)).unwrap();
    }
    database.execute(&Request::DeleteLink(list, 3)).unwrap();
    let get = |before| match database.execute(&Request::GetLinkList(list, before)) {
        Ok(Answer::List(keys)) => keys,
        _ => panic!("not a list"),
    };
    let mut head = get(None);
    assert_eq!(head.len(), LIST_LIMIT);
    let rest = get(head.pop()).into_iter().map(|key| rows::Link::columns_in(&key).unwrap().0);
    assert_eq!(Vec::from_iter(rest), [5, 4, 2, 1, 0]);
}
