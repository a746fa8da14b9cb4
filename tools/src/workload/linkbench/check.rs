//! Judges single answers, with no reads of its own, so that checking leaves the cache as it was.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::graph::Graph;
use super::request::{Answer, Request};
use super::rows::{Count, Link, List, Node};

/// How many rows' versions one checker remembers.
const SLOTS: usize = 1 << 15;

/// The version of a node that does not exist. A deleted node never comes back.
const GONE: u64 = u64::MAX;

/// Holds one thread's answers to two rules: every row is one that a writer would write, and no row
/// is older than one that this thread has seen or written.
pub(crate) struct Checker<'a> {
    graph: &'a Graph,
    /// The hash of a row's key, and the least version that it can have. Empty until first used.
    floors: Vec<(u64, u64)>,
}

impl<'a> Checker<'a> {
    pub(crate) fn new(graph: &'a Graph) -> Self {
        Self { graph, floors: Vec::new() }
    }

    pub(crate) fn is_right(
        &mut self,
        request: &Request,
        answer: &Answer<impl AsRef<[u8]>>,
    ) -> bool {
        match (request, answer) {
            (Request::GetLinkList(list, before), Answer::List(keys)) => {
                let keys = || keys.iter().map(AsRef::as_ref);
                before.as_deref().into_iter().chain(keys()).is_sorted_by(|new, old| new > old)
                    && keys().all(|key| self.is_listed(*list, key))
            }
            (Request::GetLink(list, targets), Answer::Rows(rows)) => {
                let mut asked = targets.iter().zip(rows);
                rows.len() == targets.len()
                    && asked.all(|(&id2, row)| self.is_link(*list, id2, bytes(row), 0))
            }
            (request, Answer::Row(row)) => self.is_row(request, bytes(row)),
            _ => false,
        }
    }

    fn is_row(&mut self, request: &Request, row: Option<&[u8]>) -> bool {
        match *request {
            Request::GetNode(id) => self.is_node(id, row, 0),
            Request::UpdateNode(id) => self.is_node(id, row, 1),
            Request::DeleteNode(id) => self.is_node(id, row, GONE),
            Request::AddNode => row.is_none(),
            Request::AddLink(list, id2) | Request::UpdateLink(list, id2) => {
                self.is_link(list, id2, row, 1)
            }
            Request::DeleteLink(list, id2) => self.is_link(list, id2, row, 0),
            Request::CountLink(list) => self.is_count(list, row),
            Request::GetLinkList(..) | Request::GetLink(..) => false,
        }
    }

    fn is_node(&mut self, id: u64, row: Option<&[u8]>, advance: u64) -> bool {
        row.is_none_or(|value| self.graph.is_node(id, value))
            && self.is_fresh(id, row.and_then(Node::version_in).unwrap_or(GONE), advance)
    }

    fn is_link(&mut self, list: List, id2: u64, row: Option<&[u8]>, advance: u64) -> bool {
        let version = match row.map(|value| Link::parse(&list.link_key(id2), value)) {
            None if id2 - list.id1 >= self.graph.count(list) => 0,
            Some(Some(link)) if self.graph.is_link(&link) => link.version,
            _ => return false,
        };
        self.is_fresh((list.id1, list.link_type, id2), version.into(), advance)
    }

    fn is_listed(&self, list: List, key: &[u8]) -> bool {
        Link::columns_in(key).is_some_and(|(id2, version, time)| {
            self.graph.link(list, id2, version, time).time_key() == key
        })
    }

    /// Each version of a count is one link more or less. The audit holds it against the links.
    fn is_count(&mut self, list: List, row: Option<&[u8]>) -> bool {
        let Some(count) = row.map_or(Some(Count::default()), Count::parse) else { return false };
        let moved = self.graph.count(list).abs_diff(count.links.into());
        count.version.checked_sub(moved).is_some_and(|undone| undone.is_multiple_of(2))
            && self.is_fresh((list.id1, list.link_type), count.version, 0)
    }

    /// `advance` is how far the request moved the version, after reading it.
    fn is_fresh(&mut self, row: impl Hash, version: u64, advance: u64) -> bool {
        let mut hasher = DefaultHasher::new();
        row.hash(&mut hasher);
        let hash = hasher.finish();
        self.floors.resize(SLOTS, (0, 0));
        let slot = &mut self.floors[hash as usize % SLOTS];
        let (known, floor) = std::mem::replace(slot, (hash, version.saturating_add(advance)));
        known != hash || version >= floor
    }
}

fn bytes(row: &Option<impl AsRef<[u8]>>) -> Option<&[u8]> {
    row.as_ref().map(AsRef::as_ref)
}
