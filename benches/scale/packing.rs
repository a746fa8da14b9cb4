//! The share of a device that blocks of just over half a page fill.

use std::path::Path;

use nvtier::{Admission, Bytes, Cache, Key};

use crate::common::keep_pace;

const DEVICE_BYTES: u64 = 1 << 30;
const BLOCK_BYTES: u64 = 2100;

pub(crate) fn measure(dir: &Path) {
    let builder = Cache::builder().dram(0).nvm(dir.join("cache.nv"), DEVICE_BYTES);
    let cache = builder.admission(Admission::All).open().unwrap();
    let (block, mut shares) = (Bytes::from(vec![1; BLOCK_BYTES as usize]), Vec::new());
    for id in 0..DEVICE_BYTES / BLOCK_BYTES * 5 / 4 {
        cache.insert(Key::immutable(id.into()), block.clone()).unwrap();
        if id.is_multiple_of(128) {
            keep_pace(&cache);
            let nvm = cache.stats().nvm.unwrap();
            let share = (nvm.entries * BLOCK_BYTES) as f64 * 100.0 / DEVICE_BYTES as f64;
            shares.extend((nvm.evicted > 0).then_some(share));
        }
    }
    println!(
        "blocks of {BLOCK_BYTES} bytes, {}: once it evicts, they fill {:.1}% to {:.1}% of 1 GiB",
        cache.stats().nvm.unwrap().medium,
        shares.iter().copied().reduce(f64::min).unwrap(),
        shares.iter().copied().reduce(f64::max).unwrap(),
    );
}
