//! The reply to `stats`, under memcached's names where it has them.

use std::fmt::Display;
use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::item;
use super::items::Items;

/// Clients choose their commands by this number, so it names the protocol. Ours comes after it.
pub(super) const VERSION: &str = concat!("1.5.3-nvtier-", env!("CARGO_PKG_VERSION"));

#[derive(Clone, Copy)]
pub(super) enum Event {
    GetHit,
    GetMiss,
    Set,
    Touch,
    Flush,
    Stored,
    Rejected,
    /// These last two are never reset, as they give the number of connections.
    Opened,
    Closed,
}

pub(super) struct Stats {
    started: Instant,
    counts: [AtomicU64; Event::Closed as usize + 1],
    pub max_connections: u64,
}

impl Stats {
    pub(super) fn new(max_connections: u64) -> Self {
        Self { started: Instant::now(), counts: Default::default(), max_connections }
    }

    pub(super) fn count(&self, event: Event) {
        self.counts[event as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn reset(&self) {
        self.counts[..Event::Opened as usize].iter().for_each(|count| count.store(0, Relaxed));
    }

    fn connections(&self) -> u64 {
        self.get(Event::Opened).saturating_sub(self.get(Event::Closed))
    }

    /// Returns false if there is no such group.
    pub(super) fn write(&self, group: &[u8], items: &Items, out: &mut Vec<u8>) -> bool {
        let mut stat = |name: &str, value: &dyn Display| {
            let _ = write!(out, "STAT {name} {value}\r\n");
        };
        match group {
            b"" => self.general(items, &mut stat),
            b"settings" => {
                stat("maxconns", &self.max_connections);
                stat("item_size_max", &items.max_value_bytes);
                stat("evictions", &"off");
            }
            // Monitors ask for these. There are no slabs to report.
            b"items" | b"slabs" | b"sizes" => {}
            _ => return false,
        }
        true
    }

    fn general(&self, items: &Items, stat: &mut dyn FnMut(&str, &dyn Display)) {
        let records = items.records.stats();
        stat("pid", &std::process::id());
        stat("version", &VERSION);
        let figures = [
            ("uptime", self.started.elapsed().as_secs()),
            ("time", item::now().into()),
            ("pointer_size", usize::BITS.into()),
            ("max_connections", self.max_connections),
            ("curr_connections", self.connections()),
            ("total_connections", self.get(Event::Opened)),
            ("rejected_connections", self.get(Event::Rejected)),
            ("cmd_get", self.get(Event::GetHit) + self.get(Event::GetMiss)),
            ("cmd_set", self.get(Event::Set)),
            ("cmd_flush", self.get(Event::Flush)),
            ("cmd_touch", self.get(Event::Touch)),
            ("get_hits", self.get(Event::GetHit)),
            ("get_misses", self.get(Event::GetMiss)),
            // One record is the server's own.
            ("curr_items", records.records.saturating_sub(1)),
            ("total_items", self.get(Event::Stored)),
            ("bytes", records.bytes),
            ("limit_maxbytes", records.capacity),
            ("evictions", 0),
            ("dram_hits", records.dram_hits),
            ("nvm_hits", records.nvm_hits),
            ("flash_reads", records.flash_reads),
            ("dram_bytes", records.dram_bytes),
            ("nvm_bytes", records.nvm_bytes),
            ("flash_bytes", records.flash_bytes),
            ("log_bytes", records.log_bytes),
            ("nvm_bytes_written", records.nvm_bytes_written),
            ("flash_bytes_written", records.flash_bytes_written),
            ("fallbacks", records.fallbacks.len() as u64),
            ("read_only", records.read_only.into()),
        ];
        figures.iter().for_each(|(name, value)| stat(name, value));
    }

    fn get(&self, event: Event) -> u64 {
        self.counts[event as usize].load(Relaxed)
    }
}
