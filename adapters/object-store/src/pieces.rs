//! The cached data: aligned pieces of objects.
//!
//! A piece's key names the object's version, so a piece is never out of date and never removed. Those
//! of a replaced object are no longer asked for, and eviction takes them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use nvtier::{Cache, EntryOptions, TypedCache};
use object_store::path::Path;
use object_store::{PutPayload, Result};
use parking_lot::Mutex;

use crate::object::{Identity, Object};
use crate::origin::Origin;

const DEFAULT_PIECE_BYTES: u64 = 64 << 10;
/// A window is the pieces that are looked up, and then fetched, together.
const MAX_WINDOW_BYTES: u64 = 8 << 20;
/// As many as the cache gives to one call of a loader.
const MAX_WINDOW_PIECES: u64 = 256;
const WINDOWS_IN_FLIGHT: usize = 4;
const REQUESTS_PER_WINDOW: usize = 8;

#[derive(Clone)]
pub(crate) struct Pieces {
    view: TypedCache<Vec<u8>, Bytes>,
    pub(crate) piece_bytes: u64,
}

impl Pieces {
    pub(crate) fn new(cache: &Cache) -> nvtier::Result<Self> {
        Ok(Self { view: cache.typed("pieces.1")?.immutable(), piece_bytes: DEFAULT_PIECE_BYTES })
    }

    pub(crate) fn cache(&self) -> &Cache {
        self.view.cache()
    }

    /// As much of the start of `range` as one window holds.
    pub(crate) fn first_window(&self, range: &Range<u64>) -> Range<u64> {
        let end_piece = range.start / self.piece_bytes + self.window_pieces();
        range.start..range.end.min(end_piece.saturating_mul(self.piece_bytes))
    }

    /// The pieces that hold `ranges`, which must lie within the object.
    pub(crate) async fn read(
        &self,
        prefix: &[u8],
        origin: &Origin,
        object: &Object,
        ranges: &[Range<u64>],
    ) -> Result<Held> {
        let stem = self.stem(prefix, &origin.path, &object.identity, object.meta.size);
        let indices: BTreeSet<_> =
            ranges.iter().flat_map(|range| indices(range, self.piece_bytes)).collect();
        let indices = Vec::from_iter(indices);
        let windows: Vec<_> = (indices.chunks(self.window_pieces() as usize))
            .map(|window| self.read_window(&stem, origin, object, window))
            .collect();
        let windows = stream::iter(windows).buffer_unordered(WINDOWS_IN_FLIGHT);
        let pieces = windows.try_concat().await?.into_iter().collect();
        Ok(Held { piece_bytes: self.piece_bytes, pieces })
    }

    /// Caches an object that has just been written.
    pub(crate) async fn warm(&self, prefix: &[u8], path: &Path, id: &Identity, data: &PutPayload) {
        let mut left = data.content_length();
        let stem = self.stem(prefix, path, id, left as u64);
        let options = EntryOptions::default().admit().wait_for_room();
        let (mut index, mut piece) = (0, BytesMut::new());
        for mut chunk in data.iter().cloned() {
            while !chunk.is_empty() {
                let length = left.min(self.piece_bytes as usize);
                let taken = chunk.len().min(length - piece.len());
                piece.reserve(length - piece.len());
                piece.extend_from_slice(&chunk[..taken]);
                chunk.advance(taken);
                if piece.len() == length {
                    let whole = std::mem::take(&mut piece).freeze();
                    // A piece that is not cached is fetched when it is read.
                    drop(self.view.insert_with_async(key(&stem, index), whole, options).await);
                    (index, left) = (index + 1, left - length);
                }
            }
        }
    }

    async fn read_window(
        &self,
        stem: &[u8],
        origin: &Origin,
        object: &Object,
        indices: &[u64],
    ) -> Result<Vec<(u64, Piece)>> {
        let keys: Vec<_> = indices.iter().map(|&index| key(stem, index)).collect();
        let keys: Vec<_> = keys.iter().collect();
        let fetched = Mutex::new(BTreeSet::new());
        let load = |missed: Vec<usize>| {
            let missed: Vec<_> = missed.into_iter().map(|position| indices[position]).collect();
            fetched.lock().extend(missed.iter().copied());
            self.fetch(origin, object, missed)
        };
        let pieces = self.view.get_or_load_many_async(&keys, load).await?;
        let fetched = fetched.into_inner();
        let piece = |(&index, bytes)| (index, Piece { bytes, is_hit: !fetched.contains(&index) });
        Ok(indices.iter().zip(pieces).map(piece).collect())
    }

    /// Fetches each run of neighbours with one request.
    async fn fetch(
        &self,
        origin: &Origin,
        object: &Object,
        indices: Vec<u64>,
    ) -> Result<Vec<(Bytes, EntryOptions)>> {
        // A window is larger than the write buffer, which would otherwise drop most of it.
        let options = EntryOptions::default().wait_for_room();
        let fetch_run = |run: &[u64]| {
            let start = run[0] * self.piece_bytes;
            let end = start.saturating_add(run.len() as u64 * self.piece_bytes);
            async move {
                let bytes = origin.fetch(object, start..end.min(object.meta.size)).await?;
                // A slice would keep the whole reply in DRAM, at the price of one piece.
                let copy = |piece| (Bytes::copy_from_slice(piece), options);
                Ok(bytes.chunks(self.piece_bytes as usize).map(copy).collect::<Vec<_>>())
            }
        };
        let runs: Vec<_> = indices.chunk_by(|a, b| a + 1 == *b).map(fetch_run).collect();
        stream::iter(runs).buffered(REQUESTS_PER_WINDOW).try_concat().await
    }

    fn window_pieces(&self) -> u64 {
        (MAX_WINDOW_BYTES / self.piece_bytes).min(MAX_WINDOW_PIECES)
    }

    /// What the keys of an object's pieces begin with.
    fn stem(&self, prefix: &[u8], path: &Path, identity: &Identity, size: u64) -> Vec<u8> {
        let fields = (path.as_ref(), identity, size, self.piece_bytes);
        postcard::to_extend(&fields, prefix.to_vec()).expect("strings and integers always encode")
    }
}

fn key(stem: &[u8], index: u64) -> Vec<u8> {
    [stem, &index.to_le_bytes()].concat()
}

fn indices(range: &Range<u64>, piece_bytes: u64) -> Range<u64> {
    range.start / piece_bytes..range.end.div_ceil(piece_bytes)
}

struct Piece {
    bytes: Bytes,
    is_hit: bool,
}

/// Pieces of one version of an object, by their index.
pub(crate) struct Held {
    piece_bytes: u64,
    pieces: BTreeMap<u64, Piece>,
}

impl Held {
    /// The bytes of a range that was read. Those that were not fetched for it count as saved.
    pub(crate) fn serve(&self, range: &Range<u64>, origin: &Origin) -> Vec<Bytes> {
        let slice = |(index, piece): (&u64, &Piece)| {
            let offset = index * self.piece_bytes;
            let end = (range.end - offset).min(piece.bytes.len() as u64);
            let slice =
                piece.bytes.slice(range.start.saturating_sub(offset) as usize..end as usize);
            origin.counters.bytes_saved.add(if piece.is_hit { slice.len() as u64 } else { 0 });
            slice
        };
        self.pieces.range(indices(range, self.piece_bytes)).map(slice).collect()
    }
}
