//! What YCSB asks of a store.

use nvtier::{Bytes, Records, Result, Store};

pub(super) trait Engine: Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()>;

    /// The first `length` pairs from `start` on.
    fn scan(&self, start: &[u8], length: usize) -> Result<Vec<(Bytes, Bytes)>>;
}

macro_rules! engines {
    ($($engine:ty),+) => {$(
        impl Engine for $engine {
            fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
                <$engine>::get(self, key)
            }

            fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
                <$engine>::put(self, key, value)
            }

            fn scan(&self, start: &[u8], length: usize) -> Result<Vec<(Bytes, Bytes)>> {
                self.range(start..).take(length).collect()
            }
        }
    )+};
}

engines!(Store, Records);
