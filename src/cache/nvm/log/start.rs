//! What a log begins with.

use std::time::SystemTime;

use crate::cache::nvm::format::{JournalPage, Packing, Superblock};

/// A device as opening has found it, or is about to make it.
pub(crate) struct Start {
    /// For messages.
    pub(crate) name: String,
    /// The size of the tier. Only that of an ideal geometry differs from the geometry's.
    pub(crate) capacity: u64,
    pub(crate) packing: Packing,
    pub(crate) superblock: Superblock,
    /// The device has something else, in one copy at least.
    pub(crate) must_store: bool,
    pub(crate) journaled: Journaled,
    /// The kernel's boot id, if it is known and the journal can be written.
    pub(crate) boot_id: Option<u128>,
    /// The wall clock at the log's time zero.
    pub(crate) wall_clock: SystemTime,
}

/// What the device knows of the changes that earlier processes made.
pub(crate) enum Journaled {
    /// All of them: these are the journal's pages from its tail on, and they are durable.
    Whole(Vec<JournalPage>),
    /// Not all, and it says so, or its mark is of another boot.
    Lacking,
    /// It may lack some, though a later opening might not notice.
    Doubtful,
}
