//! The dictionaries that new tables can take over.
//!
//! Training one costs more than compressing a small table, and each that is in use pins some 60 KiB.
//! So a dictionary serves all tables with keys like those it was trained on, for as long as it does
//! about as well on them.

use bytes::Bytes;
use nvtier_sst::key::shared_len;
use parking_lot::Mutex;

use super::tree::TableMeta;

const MAX_ENTRIES: usize = 32;
/// Keys that part from a table's common prefix only in its last bytes are the same series, later on.
const COUNTER_BYTES: usize = 3;
/// The loss of compression at which a dictionary is given up,
const TOLERATED_LOSS: f64 = 1.1;
/// once it has served this many times the keys and values that it was made for, or `AMPLE_BYTES`.
const MIN_REUSE: u64 = 32;
const AMPLE_BYTES: u64 = 256 << 20;
/// Less than this makes a dictionary small, and worth replacing for that alone.
const FULL_SAMPLE_BYTES: u64 = 1 << 20;

/// From the least to the most recently used.
#[derive(Default)]
pub(super) struct DictionaryPool(Mutex<Vec<Entry>>);

struct Entry {
    dictionary: Bytes,
    /// It serves the tables whose first key starts like this.
    prefix: Vec<u8>,
    /// Of the table that it was made for.
    raw_bytes: u64,
    ratio: f64,
    served_bytes: u64,
}

/// How a table turned out.
pub(super) struct Outcome<'a> {
    pub meta: &'a TableMeta,
    pub raw_bytes: u64,
    pub dictionary: Bytes,
}

impl DictionaryPool {
    pub(super) fn suggest(&self, first_key: &[u8]) -> Option<Bytes> {
        let entries = self.0.lock();
        let suitable = entries.iter().filter(|entry| first_key.starts_with(&entry.prefix));
        suitable.max_by_key(|entry| entry.prefix.len()).map(|entry| entry.dictionary.clone())
    }

    pub(super) fn learn(&self, Outcome { meta, raw_bytes, dictionary }: Outcome<'_>) {
        if dictionary.is_empty() {
            return;
        }
        let ratio = meta.bytes as f64 / raw_bytes as f64;
        let shared = shared_len(&meta.first, &meta.last);
        let prefix = meta.first[..shared.saturating_sub(COUNTER_BYTES)].to_vec();
        let mut entries = self.0.lock();
        let Some(position) = entries.iter().position(|entry| entry.dictionary == dictionary) else {
            if entries.len() == MAX_ENTRIES {
                entries.remove(0);
            }
            entries.push(Entry { dictionary, prefix, raw_bytes, ratio, served_bytes: 0 });
            return;
        };
        let mut entry = entries.remove(position);
        entry.served_bytes += raw_bytes;
        let has_served = entry.served_bytes >= AMPLE_BYTES.min(MIN_REUSE * entry.raw_bytes);
        let worse = ratio > entry.ratio * TOLERATED_LOSS;
        let outgrown = entry.raw_bytes < FULL_SAMPLE_BYTES.min(raw_bytes / 2);
        // One made from a mixture would otherwise keep each part from getting its own.
        let too_broad = prefix.len() > entry.prefix.len() + COUNTER_BYTES;
        if !(has_served && (worse || outgrown || too_broad)) {
            entries.push(entry);
        }
    }
}
