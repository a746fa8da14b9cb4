//! What LinkBench asks of a key-value store.

use std::ops::Range;

/// A key and its new value, or `None` to delete it.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);

/// A store whose keys sort as bytes.
pub(crate) trait Engine: Sync {
    /// A key or a value, in the form that the store hands out most cheaply.
    type Bytes: AsRef<[u8]>;
    type Error;

    fn get(&self, key: &[u8]) -> Result<Option<Self::Bytes>, Self::Error>;

    fn get_many(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Self::Bytes>>, Self::Error>;

    /// The pairs in `keys` as of one moment, the lowest key first.
    fn scan(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>>;

    /// The same, the highest key first.
    fn scan_back(&self, keys: Range<Vec<u8>>) -> impl Iterator<Item = Pair<Self>>;

    /// Makes all of `changes` or none, in order. They go to the log, but need not be synced.
    fn write(&self, changes: &[Change]) -> Result<(), Self::Error>;
}

/// One step of a scan.
pub(crate) type Pair<E> =
    Result<(<E as Engine>::Bytes, <E as Engine>::Bytes), <E as Engine>::Error>;
