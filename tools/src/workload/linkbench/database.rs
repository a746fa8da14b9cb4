//! LinkBench's load and operations, as the reads and writes that MyRocks would make of them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::engine::{Change, Engine};
use super::graph::{Graph, LINK_TYPES, LOADED_AT};
use super::request::{Answer, LIST_LIMIT, Request};
use super::rows::{Count, Link, List, Node, Row};

/// The rows in one write of the load.
const LOAD_BATCH: usize = 1024;
const LOCKS: u64 = 1021;

/// Writes `graph` id by id, as LinkBench's loader does, so that all four indexes grow together.
/// After each batch, `progress` is told the id that it has reached.
pub(crate) fn load<E: Engine>(
    engine: &E,
    graph: &Graph,
    mut progress: impl FnMut(u64),
) -> Result<(), E::Error> {
    let mut batch = Vec::with_capacity(LOAD_BATCH);
    for id1 in graph.ids() {
        let lists = LINK_TYPES.map(|link_type| List { id1, link_type });
        let links = lists.into_iter().flat_map(|list| graph.loaded_links(list));
        let counts = lists.into_iter().filter_map(|list| {
            let count = Count { links: graph.count(list) as u32, time: LOADED_AT, version: 0 };
            (count.links > 0).then(|| put(count.row(list)))
        });
        let node = put(graph.loaded_node(id1).row());
        for change in links.flat_map(|link| put_link(&link)).chain(counts).chain([node]) {
            if batch.len() == LOAD_BATCH {
                engine.write(&batch)?;
                progress(id1);
                batch.clear();
            }
            batch.push(change);
        }
    }
    engine.write(&batch)
}

/// A loaded graph in an engine. Any number of threads may send it requests.
pub(crate) struct Database<'a, E> {
    engine: E,
    graph: &'a Graph,
    /// Row locks, by id. A writer holds one from its first read until it has written.
    locks: Vec<Mutex<()>>,
    next_node: AtomicU64,
    /// Moves a millisecond with each write, so that a run repeats and new links head their lists.
    clock: AtomicU64,
}

impl<'a, E: Engine> Database<'a, E> {
    pub(crate) fn open(engine: E, graph: &'a Graph) -> Result<Self, E::Error> {
        let newest = engine.scan_back(Node::keys()).next().transpose()?;
        let (id, seconds) = newest.map_or((None, None), |(key, value)| {
            (Node::id_in(key.as_ref()), Node::time_in(value.as_ref()))
        });
        // Nodes are added all the time, so the newest tells where the last run's clock stopped.
        let now = LOADED_AT.max(u64::from(seconds.unwrap_or(0)) * 1000) + 2000;
        Ok(Self {
            engine,
            graph,
            locks: (0..LOCKS).map(|_| Mutex::new(())).collect(),
            next_node: AtomicU64::new(id.unwrap_or(0).max(*graph.ids().end()) + 1),
            clock: AtomicU64::new(now),
        })
    }

    pub(crate) fn execute(&self, request: &Request) -> Result<Answer<E::Bytes>, E::Error> {
        let Self { engine, graph, .. } = self;
        Ok(match *request {
            Request::GetLinkList(list, ref before) => {
                let mut keys = list.by_time();
                keys.end = before.clone().unwrap_or(keys.end);
                let newest = engine.scan_back(keys).take(LIST_LIMIT);
                Answer::List(newest.map(|pair| Ok(pair?.0)).collect::<Result<_, _>>()?)
            }
            Request::GetLink(list, ref targets) => {
                let keys: Vec<_> = targets.iter().map(|&id2| list.link_key(id2)).collect();
                Answer::Rows(engine.get_many(&keys)?)
            }
            Request::CountLink(list) => Answer::Row(engine.get(&list.count_key())?),
            Request::AddLink(list, id2) | Request::UpdateLink(list, id2) => {
                self.change_link(list, id2, |old, now| {
                    Some(graph.link(list, id2, old.map_or(1, |old| old.version + 1), now))
                })?
            }
            Request::DeleteLink(list, id2) => self.change_link(list, id2, |old, _| {
                let old = old.filter(|old| old.visible)?;
                Some(Link { visible: false, data: old.data.clone(), ..*old })
            })?,
            Request::GetNode(id) => Answer::Row(engine.get(&Node::key(id))?),
            Request::AddNode => {
                let id = self.next_node.fetch_add(1, Relaxed);
                self.change_node(id, |_, now| Some(put(graph.node(id, 1, now).row())))?
            }
            Request::UpdateNode(id) => self.change_node(id, |version, now| {
                Some(put(graph.node(id, version?.saturating_add(1), now).row()))
            })?,
            Request::DeleteNode(id) => {
                self.change_node(id, |version, _| version.map(|_| (Node::key(id), None)))?
            }
        })
    }

    /// `change` is given the node's version, if it exists, and the time in seconds.
    fn change_node(
        &self,
        id: u64,
        change: impl FnOnce(Option<u64>, u32) -> Option<Change>,
    ) -> Result<Answer<E::Bytes>, E::Error> {
        let (_lock, now) = self.begin(id);
        let value = self.engine.get(&Node::key(id))?;
        let version = value.as_ref().and_then(|value| Node::version_in(value.as_ref()));
        if let Some(change) = change(version, (now / 1000) as u32) {
            self.engine.write(&[change])?;
        }
        Ok(Answer::Row(value))
    }

    /// Writes the link that `change` makes of the old one, with its index entry and its count.
    fn change_link(
        &self,
        list: List,
        id2: u64,
        change: impl FnOnce(Option<&Link>, u64) -> Option<Link>,
    ) -> Result<Answer<E::Bytes>, E::Error> {
        let (_lock, now) = self.begin(list.id1);
        let key = list.link_key(id2);
        let value = self.engine.get(&key)?;
        let old = value.as_ref().and_then(|value| Link::parse(&key, value.as_ref()));
        let Some(new) = change(old.as_ref(), now) else { return Ok(Answer::Row(value)) };

        let mut changes = Vec::with_capacity(4);
        changes.extend(old.as_ref().map(|old| (old.time_key(), None)));
        changes.extend(put_link(&new));
        let gain = i32::from(new.visible) - i32::from(old.is_some_and(|old| old.visible));
        if gain != 0 {
            let count = self.engine.get(&list.count_key())?;
            let count = count.and_then(|value| Count::parse(value.as_ref())).unwrap_or_default();
            let links = count.links.saturating_add_signed(gain);
            changes.push(put(Count { links, time: now, version: count.version + 1 }.row(list)));
        }
        self.engine.write(&changes)?;
        Ok(Answer::Row(value))
    }

    fn begin(&self, id: u64) -> (MutexGuard<'_, ()>, u64) {
        let lock = self.locks[(id % LOCKS) as usize].lock().unwrap_or_else(PoisonError::into_inner);
        (lock, self.clock.fetch_add(1, Relaxed))
    }
}

fn put((key, value): Row) -> Change {
    (key, Some(value))
}

fn put_link(link: &Link) -> [Change; 2] {
    [put(link.row()), put((link.time_key(), Vec::new()))]
}
