//! Trains a zstd dictionary in one pass over its samples.
//!
//! It counts the samples that each 8-byte gram is in, and notes the bytes that most often come
//! before and after it. The commonest grams are then grown both ways into strings. So text that the
//! samples hold only in overlapping pieces comes out whole, and nothing rare takes up room.
//! zstd's own trainer copies whole pieces instead, and fills the dictionary whatever they are worth.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::mem;

use zstd::zstd_safe::zstd_sys::{ZDICT_finalizeDictionary, ZDICT_params_t};

use crate::compression::LEVEL;

const GRAM: usize = 8;
const SLOT_BITS: u32 = 19;
/// A gram in fewer samples than this is too rare to pay for its room.
const MIN_SAMPLES: u8 = 3;
/// A shorter string is mostly a gram that a longer one has, shifted by a byte or two.
const MIN_STRING: usize = 12;
/// zstd sizes its match tables by the dictionary, and compresses worse with one smaller than this.
const MIN_CONTENT: usize = 2 << 10;
/// The most that zstd's header and entropy tables take.
const HEADER: usize = 256;

/// A dictionary of at most `size` bytes, from up to 255 samples.
pub(super) fn train(samples: &[Vec<u8>], size: usize) -> Option<Vec<u8>> {
    let (mut grams, seeds) = Grams::count(samples);
    let mut strings = Vec::new();
    let capacity = size.checked_sub(HEADER)?;
    let mut room = capacity;
    for seed in seeds {
        if room < MIN_STRING {
            break;
        }
        if let Some(string) = grams.grow(seed, room) {
            room -= string.len();
            strings.push(string);
        }
    }
    strings.push(vec![0; MIN_CONTENT.saturating_sub(capacity - room).min(room)].into());
    // The end of a dictionary is the cheapest part to refer to.
    let content: Vec<u8> = strings.into_iter().rev().flatten().collect();
    with_entropy_tables(&content, samples, size)
}

/// What is known of each gram, by its hash. A gram is held as a little-endian word.
struct Grams(Vec<Slot>);

#[derive(Clone, Copy, Default)]
struct Slot {
    /// More bits of the hash. A gram seen in one sample only gives way to another.
    tag: u8,
    samples: u8,
    last_sample: u8,
    before: Majority,
    after: Majority,
}

/// Boyer and Moore's vote: it ends on the byte that is in the majority, if one is.
#[derive(Clone, Copy, Default)]
struct Majority {
    byte: u8,
    lead: u8,
}

impl Majority {
    fn vote(&mut self, byte: u8) {
        if self.lead == 0 {
            self.byte = byte;
        }
        self.lead = if self.byte == byte { self.lead.saturating_add(1) } else { self.lead - 1 };
    }
}

impl Grams {
    /// Also returns the common grams, the commonest first.
    fn count(samples: &[Vec<u8>]) -> (Self, Vec<u64>) {
        let mut slots = vec![Slot::default(); 1 << SLOT_BITS];
        let mut common = Vec::new();
        for (number, sample) in (1..=u8::MAX).zip(samples) {
            for &[before, gram @ .., after] in sample.array_windows::<{ GRAM + 2 }>() {
                let gram = u64::from_le_bytes(gram);
                let (index, tag) = hash(gram);
                let slot = &mut slots[index];
                if slot.tag != tag {
                    if slot.samples > 1 {
                        continue;
                    }
                    *slot = Slot { tag, ..Slot::default() };
                }
                slot.before.vote(before);
                slot.after.vote(after);
                if slot.last_sample != number {
                    slot.last_sample = number;
                    slot.samples += 1;
                    if slot.samples == MIN_SAMPLES {
                        common.push(gram);
                    }
                }
            }
        }
        common.sort_by_cached_key(|&gram| Reverse(slots[hash(gram).0].samples));
        (Self(slots), common)
    }

    /// The string of at most `room` bytes around `seed`, unless an earlier string has that gram.
    fn grow(&mut self, seed: u64, room: usize) -> Option<VecDeque<u8>> {
        let start = self.take(seed)?;
        let mut string = VecDeque::from(seed.to_le_bytes());
        for forward in [true, false] {
            let (mut gram, mut slot) = (seed, start);
            while string.len() < room {
                let byte = if forward { slot.after.byte } else { slot.before.byte };
                gram = if forward {
                    gram >> 8 | u64::from(byte) << 56
                } else {
                    gram << 8 | u64::from(byte)
                };
                let Some(next) = self.take(gram) else { break };
                if forward {
                    string.push_back(byte)
                } else {
                    string.push_front(byte)
                }
                slot = next;
            }
        }
        (string.len() >= MIN_STRING).then_some(string)
    }

    /// Claims a gram for a string, if it is common and still free.
    fn take(&mut self, gram: u64) -> Option<Slot> {
        let (index, tag) = hash(gram);
        let slot = &mut self.0[index];
        (slot.tag == tag && slot.samples >= MIN_SAMPLES).then(|| mem::take(slot))
    }
}

fn hash(gram: u64) -> (usize, u8) {
    let hash = gram.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS - 8);
    ((hash >> 8) as usize, hash as u8)
}

#[expect(unsafe_code, reason = "the zstd crate has no wrapper for this call")]
fn with_entropy_tables(content: &[u8], samples: &[Vec<u8>], size: usize) -> Option<Vec<u8>> {
    let (joined, sizes): (_, Vec<_>) = (samples.concat(), samples.iter().map(Vec::len).collect());
    let mut dictionary = vec![0u8; size];
    // SAFETY: each pointer goes with the length of its own live buffer, and `sizes` adds up to the
    // length of `joined`. zstd writes only within `dictionary`, and keeps no pointer.
    let len = unsafe {
        ZDICT_finalizeDictionary(
            dictionary.as_mut_ptr().cast(),
            dictionary.len(),
            content.as_ptr().cast(),
            content.len(),
            joined.as_ptr().cast(),
            sizes.as_ptr(),
            sizes.len() as u32,
            ZDICT_params_t { compressionLevel: LEVEL, notificationLevel: 0, dictID: 0 },
        )
    };
    // An error code is a number near `usize::MAX`.
    dictionary.get(..len).map(<[u8]>::to_vec)
}
