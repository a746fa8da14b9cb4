//! The replies to `stats`, under memcached's names where it has them, and the same figures for
//! Prometheus.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use super::command::Outcome;
use super::counters::{EVENTS, Event};
use super::item;
use super::items::Backend;
use super::protocol::VERSION;
use super::server::Server;
use crate::output::printable;

/// What only grows, and what may also fall.
struct Figures {
    counts: Vec<(&'static str, u64)>,
    levels: Vec<(&'static str, u64)>,
}

impl Figures {
    fn of(server: &Server) -> Self {
        let counters = &server.items.counters;
        let mut counts = Vec::from_iter(EVENTS.iter().map(|&(it, name)| (name, counters.get(it))));
        let mut levels = vec![
            ("uptime", server.started.elapsed().as_secs()),
            ("threads", server.settings.threads as u64),
            ("max_connections", server.settings.max_connections),
            ("curr_connections", server.connections.load(Relaxed)),
        ];
        match &server.items.backend {
            Backend::Records(records) => {
                let stats = records.stats();
                counts.extend([
                    ("evictions", 0),
                    ("dram_hits", stats.dram_hits),
                    ("nvm_hits", stats.nvm_hits),
                    ("flash_reads", stats.flash_reads),
                    ("nvm_bytes_written", stats.nvm_bytes_written),
                    ("flash_bytes_written", stats.flash_bytes_written),
                ]);
                levels.extend([
                    // One record is the server's own.
                    ("curr_items", stats.records.saturating_sub(1)),
                    ("bytes", stats.bytes),
                    ("limit_maxbytes", stats.capacity),
                    ("dram_bytes", stats.dram_bytes),
                    ("nvm_bytes", stats.nvm_bytes),
                    ("flash_bytes", stats.flash_bytes),
                    ("log_bytes", stats.log_bytes),
                    ("fallbacks", stats.fallbacks.len() as u64),
                    ("read_only", stats.read_only.into()),
                ]);
            }
            Backend::Cache { entries, dram_bytes, .. } => {
                let stats = entries.cache().stats();
                let evictions = stats.nvm.as_ref().map_or(stats.dram_evictions, |nvm| nvm.evicted);
                let nvm = stats.nvm.unwrap_or_default();
                counts[Event::GetExpired as usize].1 += stats.expired;
                counts.extend([
                    ("evictions", evictions),
                    ("dram_hits", stats.dram_hits),
                    ("nvm_hits", stats.nvm_hits),
                    ("nvm_bytes_written", nvm.bytes_written),
                    ("nvm_skipped", nvm.skipped.total()),
                ]);
                levels.extend([
                    // Most items are in the larger tier, and it is not known how many are in both.
                    ("curr_items", stats.dram_entries.max(nvm.entries)),
                    ("bytes", stats.dram_bytes),
                    ("limit_maxbytes", *dram_bytes),
                    ("dram_items", stats.dram_entries),
                    ("nvm_items", nvm.entries),
                    ("nvm_capacity", nvm.capacity),
                    ("fallbacks", stats.fallbacks.len() as u64),
                ]);
            }
        }
        Self { counts, levels }
    }

    fn all(&self) -> impl Iterator<Item = &(&'static str, u64)> {
        self.levels.iter().chain(&self.counts)
    }

    fn get(&self, name: &str) -> u64 {
        self.all().find(|figure| figure.0 == name).map_or(0, |figure| figure.1)
    }
}

pub(super) fn stats(server: &Server, group: &[u8]) -> Outcome {
    let (figures, mut stats) = (Figures::of(server), Vec::new());
    let mut stat = |name: &str, value: &dyn ToString| stats.push((name.into(), value.to_string()));
    let has_items = figures.get("curr_items") > 0;
    match group {
        b"" => {
            stat("pid", &std::process::id());
            stat("time", &item::now());
            stat("version", &VERSION);
            stat("pointer_size", &usize::BITS);
            if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
                let seconds = |time: TimeVal| format!("{}.{:06}", time.tv_sec(), time.tv_usec());
                stat("rusage_user", &seconds(usage.user_time()));
                stat("rusage_system", &seconds(usage.system_time()));
            }
            stat("accepting_conns", &1);
            stat("reserved_fds", &server.settings.reserved_descriptors);
            stat("crawler_reclaimed", &figures.get("reclaimed"));
            stat("connection_structures", &figures.get("curr_connections"));
            figures.all().for_each(|(name, value)| stat(name, value));
            // Monitors expect these, which count what this server never does.
            ["auth_cmds", "auth_errors", "conn_yields"].iter().for_each(|name| stat(name, &0));
        }
        b"settings" => {
            let (settings, is_cache) = (&server.settings, server.items.backend.is_cache());
            stat("maxbytes", &figures.get("limit_maxbytes"));
            stat("maxconns", &settings.max_connections);
            stat("tcpport", &settings.address.map_or(0, |address| address.port()));
            stat("udpport", &0);
            stat("inter", &settings.address.map_or("NULL".into(), |it| it.ip().to_string()));
            stat("verbosity", &0);
            stat("evictions", &if is_cache { "on" } else { "off" });
            stat("domain_socket", &settings.socket.as_deref().map_or("NULL".into(), printable));
            stat("num_threads", &settings.threads);
            stat("cas_enabled", &"yes");
            stat("binding_protocol", &"auto-negotiate");
            stat("auth_enabled_sasl", &"no");
            stat("item_size_max", &server.items.max_value_bytes);
            stat("flush_enabled", &"yes");
        }
        // There are no slabs, so all items count as one class.
        b"items" if has_items => {
            let names = [
                ("number", "curr_items"),
                ("mem_requested", "bytes"),
                ("evicted", "evictions"),
                ("outofmemory", "store_no_memory"),
                ("reclaimed", "reclaimed"),
            ];
            names.iter().for_each(|(name, it)| stat(&format!("items:1:{name}"), &figures.get(it)));
        }
        b"items" => {}
        b"slabs" => {
            let names =
                "get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits";
            if has_items {
                stat("1:chunk_size", &(figures.get("bytes") / figures.get("curr_items")));
                stat("1:used_chunks", &figures.get("curr_items"));
                names.split(' ').for_each(|name| stat(&format!("1:{name}"), &figures.get(name)));
            }
            stat("active_slabs", &u8::from(has_items));
            stat("total_malloced", &figures.get("bytes"));
        }
        b"sizes" => stat("sizes_status", &"disabled"),
        b"reset" => {
            server.items.counters.reset();
            return Outcome::Done;
        }
        _ => return Outcome::NotFound,
    }
    Outcome::Stats(stats)
}

/// In Prometheus's text format.
pub(super) fn metrics(server: &Server) -> String {
    let (Figures { counts, levels }, mut text) = (Figures::of(server), String::new());
    for (figures, suffix, kind) in [(levels, "", "gauge"), (counts, "_total", "counter")] {
        for (name, value) in figures {
            let name = format!("nvtier_serve_{name}{suffix}");
            let _ = writeln!(text, "# TYPE {name} {kind}\n{name} {value}");
        }
    }
    if let Backend::Cache { entries, .. } = &server.items.backend {
        let _ = write!(text, "{}", entries.cache().stats().prometheus());
    }
    text
}
