//! The range deletions of all the inputs of an ingestion, which are kept sorted by their starts.

use std::collections::BinaryHeap;

use crate::span::Span;
use crate::store::versions::Version;

/// Hides the older versions of the keys in `start..end`, which is not empty.
pub(super) struct RangeDeletion {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub version: Version,
}

/// Finds the deletions over keys that it is asked about in ascending order.
pub(super) struct Sweep<'a> {
    ahead: &'a [RangeDeletion],
    /// The versions and ends of those that have started. One that has ended goes when it is on top.
    started: BinaryHeap<(Version, &'a [u8])>,
}

impl<'a> Sweep<'a> {
    pub(super) fn new(sorted: &'a [RangeDeletion]) -> Self {
        Self { ahead: sorted, started: BinaryHeap::new() }
    }

    pub(super) fn newest_over(&mut self, key: &[u8]) -> Option<Version> {
        while let [next, rest @ ..] = self.ahead
            && *next.start <= *key
        {
            self.started.push((next.version, &next.end));
            self.ahead = rest;
        }
        while self.started.peek().is_some_and(|&(_, end)| end <= key) {
            self.started.pop();
        }
        self.started.peek().map(|&(version, _)| version)
    }
}

/// The keys that any of them covers, as spans that ascend and do not overlap.
pub(super) fn union(sorted: &[RangeDeletion]) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for RangeDeletion { start, end, .. } in sorted {
        match spans.last_mut().filter(|last| last.ends_after(start)) {
            Some(last) => last.high = last.high.take().max(Some(end.clone())),
            None => spans.push(Span { low: start.clone(), high: Some(end.clone()) }),
        }
    }
    spans
}
