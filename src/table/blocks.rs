//! A table's blocks, read through the cache.

use std::sync::Arc;

use bytes::Bytes;
use nvtier_sst::coding::Handle;
use nvtier_sst::compression::{self, Decompressor};

use super::file::TableFile;
use crate::cache::Caller;
use crate::device::PendingRead;
use crate::{Cache, Codec, Key, Loaded, Result};

/// The cache key of the block at `offset` in the table that has `identity`.
///
/// Identities are uniform over 128 bits, so the keys of two tables do not meet.
#[inline]
pub(super) fn block_key(identity: u128, offset: u64) -> Key {
    Key::immutable(identity ^ u128::from(offset))
}

/// The blocks of one table that share a dictionary: its data blocks, or its partitions.
pub(super) struct Blocks {
    cache: Cache,
    codec: Arc<BlockCodec>,
    identity: u128,
}

/// NVM holds a block as the table does, under the table's own compression type.
struct BlockCodec(Arc<Decompressor>);

/// No table has this compression type. It is zstd without the table's dictionary, for a block that
/// DRAM has evicted, whose stored form is no longer at hand.
const DEMOTED: u8 = 0xff;

impl Codec for BlockCodec {
    fn decode(&self, encoding: u8, stored: &[u8]) -> Option<Bytes> {
        match encoding {
            DEMOTED => Decompressor::default().decompress(compression::ZSTD, stored).ok(),
            _ => self.0.decompress(encoding, stored).ok(),
        }
    }

    fn encode(&self, block: &[u8]) -> Option<(u8, Vec<u8>)> {
        Some((DEMOTED, compression::compress_alone(block)?))
    }
}

impl Blocks {
    pub(super) fn new(cache: &Cache, identity: u128, decompressor: Arc<Decompressor>) -> Self {
        let codec = Arc::new(BlockCodec(decompressor));
        Self { cache: cache.with_codec(codec.clone()), codec, identity }
    }

    pub(super) fn decompressor(&self) -> &Decompressor {
        &self.codec.0
    }

    #[inline]
    pub(super) fn get(&self, file: &TableFile, handle: Handle) -> Result<Bytes> {
        self.cache.get_or_load(block_key(self.identity, handle.offset), || {
            file.read_sealed(handle, |sealed| self.load(file, handle, sealed))
        })
    }

    pub(super) async fn get_async(&self, file: &TableFile, handle: Handle) -> Result<Bytes> {
        let load = || async { self.finish_read(file, handle, file.start_read(handle)?).await };
        self.cache.get_or_load_as(block_key(self.identity, handle.offset), Caller::Task, load).await
    }

    /// The reads from each tier are in flight together.
    pub(super) async fn get_many(
        &self,
        file: &TableFile,
        handles: &[Handle],
        caller: Caller,
    ) -> Result<Vec<Bytes>> {
        let keys: Vec<_> =
            handles.iter().map(|handle| block_key(self.identity, handle.offset)).collect();
        let load = |misses: Vec<usize>| {
            self.load_many(file, misses.iter().map(|&it| handles[it]).collect(), caller)
        };
        self.cache.get_or_load_many_as(&keys, caller, load).await
    }

    pub(super) fn may_contain(&self, handle: Handle) -> bool {
        self.cache.may_contain(block_key(self.identity, handle.offset))
    }

    pub(super) fn evict(&self, handle: Handle) -> Result<()> {
        self.cache.remove(block_key(self.identity, handle.offset))
    }

    pub(super) fn note_fallbacks(&self, file: &TableFile) {
        file.device.fallbacks().into_iter().for_each(|fallback| self.cache.note_fallback(fallback));
    }

    async fn load_many(
        &self,
        file: &TableFile,
        handles: Vec<Handle>,
        caller: Caller,
    ) -> Result<Vec<Loaded>> {
        if caller == Caller::Thread {
            let loaded =
                file.read_many_sealed(&handles, |handle, sealed| self.load(file, handle, sealed));
            // A batch is where a device first finds that it has no io_uring.
            self.note_fallbacks(file);
            return loaded;
        }
        let reads: Result<Vec<_>> = handles.iter().map(|&it| file.start_read(it)).collect();
        let mut loaded = Vec::with_capacity(handles.len());
        for (read, handle) in reads?.into_iter().zip(handles) {
            loaded.push(self.finish_read(file, handle, read).await?);
        }
        Ok(loaded)
    }

    async fn finish_read(
        &self,
        file: &TableFile,
        handle: Handle,
        read: PendingRead,
    ) -> Result<Loaded> {
        if let Some(fallback) = read.fallback() {
            self.cache.note_fallback(fallback);
        }
        file.finish_read(handle, read, |sealed| self.load(file, handle, sealed)).await
    }

    fn load(&self, file: &TableFile, handle: Handle, sealed: &[u8]) -> nvtier_sst::Result<Loaded> {
        let (stored, codec) = file.footer.checksum.unseal(sealed, handle.offset)?;
        let block = self.decompressor().decompress(codec, stored)?;
        let stored =
            if codec == compression::NONE { block.clone() } else { Bytes::copy_from_slice(stored) };
        Ok(Loaded::new(block).stored_as(codec, stored))
    }
}
