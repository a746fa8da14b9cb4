//! The cache behind another engine's own, which shows it only lookups and evictions.

use std::sync::Arc;

use super::*;
use crate::Codec;

/// Keeps one word of the test blocks, which repeat it, padded to a quarter of a page.
struct Quarter;

impl Codec for Quarter {
    fn decode(&self, _: u8, stored: &[u8]) -> Option<Bytes> {
        Some(stored[..8].repeat(500).into())
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        Some((1, block[..960].to_vec()))
    }
}

#[test]
fn admission_remembers_as_many_keys_as_fit_once_they_are_encoded() {
    let volume = FaultyVolume::new(1);
    let cache = nvm_only(8 * MIB).admission(Admission::SimLru).open_on(&volume).unwrap();
    let cache = cache.with_codec(Arc::new(Quarter));
    fill(&cache, 0..500);
    fill(&cache, 0..500);

    // Twice what the tier would hold as they are, and half of what it holds encoded.
    let ids = 1000..5000;
    fill(&cache, ids.clone());
    fill(&cache, ids.clone());
    assert!(hits(&cache, ids) > 3600);
}
