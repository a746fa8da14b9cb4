//! The counts that `stats` gives, each thread's apart from the others'.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::command::{Command, Fault, Get, Outcome, Store};

const STRIPES: usize = 16;

macro_rules! events {
    ($($event:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(super) enum Event {
            $($event),*
        }

        /// Each with memcached's name for it.
        pub(super) const EVENTS: &[(Event, &str)] = &[$((Event::$event, $name)),*];
    };
}

events! {
    Opened = "total_connections",
    Rejected = "rejected_connections",
    Dropped = "slow_connections_dropped",
    ListenDisabled = "listen_disabled_num",
    ListenDisabledMicros = "time_in_listen_disabled_us",
    Get = "cmd_get",
    Set = "cmd_set",
    Flush = "cmd_flush",
    Touch = "cmd_touch",
    Meta = "cmd_meta",
    GetHit = "get_hits",
    GetMiss = "get_misses",
    GetExpired = "get_expired",
    GetFlushed = "get_flushed",
    DeleteMiss = "delete_misses",
    DeleteHit = "delete_hits",
    IncrMiss = "incr_misses",
    IncrHit = "incr_hits",
    DecrMiss = "decr_misses",
    DecrHit = "decr_hits",
    CasMiss = "cas_misses",
    CasHit = "cas_hits",
    CasBadValue = "cas_badval",
    TouchHit = "touch_hits",
    TouchMiss = "touch_misses",
    TooLarge = "store_too_large",
    NoMemory = "store_no_memory",
    BytesRead = "bytes_read",
    BytesWritten = "bytes_written",
    Stored = "total_items",
    Reclaimed = "reclaimed",
    Sweep = "lru_crawler_starts",
    Swept = "crawler_items_checked",
    WaitedForRoom = "direct_reclaims",
}

#[derive(Default)]
pub(super) struct Counters([Stripe; STRIPES]);

#[repr(align(128))]
struct Stripe([AtomicU64; EVENTS.len()]);

impl Default for Stripe {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; EVENTS.len()])
    }
}

impl Counters {
    pub(super) fn count(&self, event: Event) {
        self.add(event, 1);
    }

    pub(super) fn add(&self, event: Event, amount: usize) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        self.0[STRIPE.with(|stripe| *stripe)].0[event as usize].fetch_add(amount as u64, Relaxed);
    }

    pub(super) fn get(&self, event: Event) -> u64 {
        self.0.iter().map(|stripe| stripe.0[event as usize].load(Relaxed)).sum()
    }

    pub(super) fn reset(&self) {
        self.0.iter().flat_map(|stripe| &stripe.0).for_each(|count| count.store(0, Relaxed));
    }

    pub(super) fn count_command(&self, command: &Command, outcome: &Outcome) {
        let (hit, miss) = match command {
            Command::Get(Get { touch: None, .. }) => {
                self.count(Event::Get);
                (Some(Event::GetHit), Some(Event::GetMiss))
            }
            Command::Get(_) => {
                self.count(Event::Touch);
                (Some(Event::TouchHit), Some(Event::TouchMiss))
            }
            Command::Store(Store { cas, .. }) => {
                self.count(Event::Set);
                (cas.and(Some(Event::CasHit)), cas.and(Some(Event::CasMiss)))
            }
            Command::Delete(_) => (Some(Event::DeleteHit), Some(Event::DeleteMiss)),
            Command::Count(count) if count.up => (Some(Event::IncrHit), Some(Event::IncrMiss)),
            Command::Count(_) => (Some(Event::DecrHit), Some(Event::DecrMiss)),
            Command::FlushAll { .. } => (Some(Event::Flush), None),
            _ => (None, None),
        };
        let event = match outcome {
            Outcome::Stored { .. } => {
                self.count(Event::Stored);
                hit
            }
            Outcome::Found(_) | Outcome::Done => hit,
            Outcome::NotFound => miss,
            Outcome::Exists if matches!(command, Command::Store(_)) => Some(Event::CasBadValue),
            Outcome::Refused(Fault::TooLarge) => Some(Event::TooLarge),
            Outcome::Refused(Fault::Full) => Some(Event::NoMemory),
            _ => None,
        };
        event.into_iter().for_each(|event| self.count(event));
    }
}
