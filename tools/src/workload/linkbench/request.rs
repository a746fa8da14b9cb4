//! LinkBench's ten operations, and their answers.

use super::rows::List;

pub(crate) const OPERATIONS: [&str; 10] = [
    "getlinklist",
    "getnode",
    "addlink",
    "updatelink",
    "updatenode",
    "countlink",
    "deletelink",
    "addnode",
    "deletenode",
    "getlink",
];

/// The most links that one list query returns.
pub(super) const LIST_LIMIT: usize = 10_000;

#[derive(Debug)]
pub(crate) enum Request {
    /// The newest visible links, or those that come before a key of the index by time.
    GetLinkList(List, Option<Vec<u8>>),
    GetNode(u64),
    AddLink(List, u64),
    UpdateLink(List, u64),
    UpdateNode(u64),
    CountLink(List),
    DeleteLink(List, u64),
    AddNode,
    DeleteNode(u64),
    GetLink(List, Vec<u64>),
}

impl Request {
    /// Its position in [`OPERATIONS`].
    pub(crate) fn operation(&self) -> usize {
        match self {
            Self::GetLinkList(..) => 0,
            Self::GetNode(_) => 1,
            Self::AddLink(..) => 2,
            Self::UpdateLink(..) => 3,
            Self::UpdateNode(_) => 4,
            Self::CountLink(_) => 5,
            Self::DeleteLink(..) => 6,
            Self::AddNode => 7,
            Self::DeleteNode(_) => 8,
            Self::GetLink(..) => 9,
        }
    }
}

/// What a request read.
pub(crate) enum Answer<B> {
    /// Keys of the index by time, the newest first.
    List(Vec<B>),
    /// The row that the request names, as it was before any write.
    Row(Option<B>),
    Rows(Vec<Option<B>>),
}
