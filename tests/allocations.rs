//! What the cache asks of the allocator.

#![cfg(test)]

use nvtier::{Admission, Cache, Key};

#[test]
fn a_dram_hit_allocates_nothing() {
    for &admission in Admission::ALL {
        let builder = Cache::builder().nvm_stand_in(4 << 20, std::time::Duration::ZERO);
        let cache = builder.admission(admission).open().unwrap();
        let keys = || (0..1000).map(Key::immutable);
        keys().for_each(|key| cache.insert(key, vec![0; 1000]).unwrap());
        let counted = allocation_counter::measure(|| {
            assert!(keys().all(|key| cache.get(key).is_some()));
        });
        assert_eq!(counted.count_total, 0, "{admission}");
    }
}
