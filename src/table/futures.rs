//! Point reads for async callers. They are tried in DRAM on the caller's thread, and what that cannot
//! answer goes to a pool of threads that belongs to no executor.

use blocking::unblock;
use bytes::Bytes;
use nvtier_sst::key::MAX_SEQUENCE;

use super::{Found, Reach, Table};
use crate::Result;

/// Something to read keys from that can be sent to another thread.
pub(crate) trait Keyed: Clone + Send + 'static {
    fn get(&self, key: &[u8], reach: Reach) -> Result<Option<Bytes>>;

    fn get_many(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Bytes>>>;
}

pub(crate) async fn get(source: &impl Keyed, key: &[u8]) -> Result<Option<Bytes>> {
    if let Ok(value) = source.get(key, Reach::Dram) {
        return Ok(value);
    }
    let (source, key) = (source.clone(), key.to_vec());
    unblock(move || source.get(&key, Reach::Flash)).await
}

pub(crate) async fn get_many(
    source: &impl Keyed,
    keys: &[impl AsRef<[u8]>],
) -> Result<Vec<Option<Bytes>>> {
    let mut values = vec![None; keys.len()];
    let (mut positions, mut distant) = (Vec::new(), Vec::new());
    for (position, key) in keys.iter().enumerate() {
        if let Ok(value) = source.get(key.as_ref(), Reach::Dram) {
            values[position] = value;
        } else {
            positions.push(position);
            distant.push(key.as_ref().to_vec());
        }
    }
    if !distant.is_empty() {
        let source = source.clone();
        let found = unblock(move || source.get_many(&distant)).await?;
        positions.into_iter().zip(found).for_each(|(position, value)| values[position] = value);
    }
    Ok(values)
}

impl Keyed for Table {
    fn get(&self, key: &[u8], reach: Reach) -> Result<Option<Bytes>> {
        self.lookup(key, MAX_SEQUENCE, reach).map(Found::into_value)
    }

    fn get_many(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Bytes>>> {
        Table::get_many(self, keys)
    }
}

impl Table {
    /// [`Table::get`] as a future, for any executor. It is ready at once if DRAM has the blocks, never
    /// blocks on I/O, and may be dropped at any time.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        get(self, key.as_ref()).await
    }

    /// [`Table::get_many`] as a future, like [`Table::get_async`].
    pub async fn get_many_async(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Bytes>>> {
        get_many(self, keys).await
    }
}
