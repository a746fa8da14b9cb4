//! What all connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::items::Items;

/// A sender that loses its lease loses its connection, so it gets long. A reader only has its value
/// read again.
const REQUEST_TERM: Duration = Duration::from_secs(5);
const REPLY_TERM: Duration = Duration::from_millis(500);

/// What `stats settings` reports of the flags.
#[derive(Default)]
pub(super) struct Settings {
    pub max_connections: u64,
    /// What clients may not take of the limit on open files.
    pub reserved_descriptors: u64,
    pub threads: usize,
    pub address: Option<std::net::SocketAddr>,
    pub socket: Option<String>,
}

pub(super) struct Server {
    pub items: Arc<Items>,
    pub settings: Settings,
    /// Apart, as a connection may hold a lease on the first while it waits for one on the second.
    pub requests: Arc<Budget>,
    pub replies: Arc<Budget>,
    pub connections: AtomicU64,
    pub started: Instant,
}

impl Server {
    pub(super) fn new(items: Arc<Items>, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            items,
            settings,
            requests: Budget::new(REQUEST_TERM),
            replies: Budget::new(REPLY_TERM),
            connections: AtomicU64::new(0),
            started: Instant::now(),
        })
    }
}
