//! One read: it settles on a version of the object, and serves that version's pieces.
//!
//! Unless its path is immutable, a read is served only after the store has named that version in a
//! reply to this very read. A fetch of its own will do. A fetch that it shares will not, as that may
//! have begun before the object was replaced.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::{Error, GetOptions, GetRange, GetResult, GetResultPayload, Result};

use crate::catalog::Catalog;
use crate::object::Object;
use crate::origin::Origin;
use crate::pieces::{Held, Pieces};

/// The versions that a read tries before it leaves a busy object to the inner store.
const ATTEMPTS: usize = 3;

pub(crate) struct Read {
    pub(crate) origin: Origin,
    pub(crate) catalog: Catalog,
    pub(crate) pieces: Pieces,
    pub(crate) is_immutable: bool,
}

enum Outcome {
    /// A version that may be served, the ranges that were wanted of it, and their pieces.
    Found(Arc<Object>, Vec<Range<u64>>, Held),
    /// The object cannot be cached, or what is wanted does not lie within it.
    PassThrough,
    KeepsChanging,
}

impl Read {
    pub(crate) async fn get(self) -> Result<GetResult> {
        let GetOptions { head, range, .. } = &self.origin.options;
        match (head, range) {
            (_, Some(range)) if *head || within(range, u64::MAX).is_none() => {
                return self.origin.pass_through().await;
            }
            (true, _) => {
                let object = self.current().await?;
                self.origin.finish();
                return Ok(self.reply(&object, 0..object.meta.size));
            }
            (false, _) => {}
        }
        let whole = |size| range.as_ref().map_or(Some(0..size), |range| within(range, size));
        let wanted = |size| Some(vec![self.pieces.first_window(&whole(size)?)]);
        let (object, first, held) = match self.settle(wanted).await {
            Ok(Outcome::Found(object, first, held)) => (object, first, held),
            Ok(_) => return self.origin.pass_through().await,
            // The range may be wrong too, and stores differ in which fault they report.
            Err(Error::Precondition { .. } | Error::NotModified { .. })
                if range.is_some() && self.origin.has_asked() =>
            {
                return self.origin.pass_through().await;
            }
            Err(error) => return Err(error),
        };
        let range = whole(object.meta.size).unwrap_or_default();
        let (reply, rest) = (self.reply(&object, range.clone()), first[0].end..range.end);
        let first = stream::iter(self.serve(&held, &first[0], &rest)).map(Ok);
        let payload = GetResultPayload::Stream(first.chain(self.stream(object, rest)).boxed());
        Ok(GetResult { payload, ..reply })
    }

    pub(crate) async fn get_ranges(self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let wanted = |size| ranges.iter().map(|it| within(&it.clone().into(), size)).collect();
        let outcome = match ranges.is_empty() || ranges.iter().any(Range::is_empty) {
            true => Outcome::PassThrough,
            false => self.settle(wanted).await?,
        };
        match outcome {
            Outcome::Found(_, ranges, held) => {
                self.origin.finish();
                Ok(ranges.iter().map(|range| concat(held.serve(range, &self.origin))).collect())
            }
            Outcome::PassThrough => self.origin.pass_ranges_through(ranges).await,
            Outcome::KeepsChanging => self.get_ranges_in_one_request(ranges).await,
        }
    }

    /// Finds a version to serve, and reads the ranges that are `wanted` of an object of its size.
    async fn settle(&self, wanted: impl Fn(u64) -> Option<Vec<Range<u64>>>) -> Result<Outcome> {
        let hint = self.hint().await;
        let mut is_current = hint.is_none();
        let mut object = match hint {
            Some(hint) => hint,
            None => self.current().await?,
        };
        for _ in 0..ATTEMPTS {
            if !object.is_tagged() && !self.is_immutable {
                return Ok(Outcome::PassThrough);
            }
            object = match wanted(object.meta.size) {
                None if is_current => return Ok(Outcome::PassThrough),
                None => self.current().await?,
                Some(ranges) => match self.read(&object, &ranges).await {
                    Ok(held) if is_current => return Ok(Outcome::Found(object, ranges, held)),
                    Ok(held) => match self.confirm().await? {
                        now if now.has_bytes_of(&object) => {
                            return Ok(Outcome::Found(now, ranges, held));
                        }
                        now => now,
                    },
                    // If the object has shrunk, a store may refuse the range before it sees the ETag.
                    Err(error) => match self.current().await? {
                        now if now.meta == object.meta && !tells_of_a_change(&error) => {
                            return Err(error);
                        }
                        now => now,
                    },
                },
            };
            is_current = true;
        }
        Ok(Outcome::KeepsChanging)
    }

    /// The version that the path had when it was last read, if that is of any use.
    async fn hint(&self) -> Option<Arc<Object>> {
        match self.uses_hints() && !self.origin.has_preconditions() {
            true => self.catalog.hint(&self.origin.path).await,
            false => None,
        }
    }

    fn uses_hints(&self) -> bool {
        !self.is_immutable && self.origin.options.version.is_none()
    }

    /// The version to serve, which has passed the caller's preconditions.
    async fn current(&self) -> Result<Arc<Object>> {
        let Origin { path, options, .. } = &self.origin;
        let record = match &options.version {
            _ if !self.is_immutable => None,
            None => Some(self.catalog.load_record(&self.origin).await?),
            version => self.catalog.record(path).await.filter(|it| it.meta.version == *version),
        };
        if let Some(record) = record {
            let is_outside = |range| within(range, record.meta.size).is_none();
            match options.check_preconditions(&record.meta) {
                // Some stores take an ETag in several spellings, so the last word is theirs.
                Err(Error::Precondition { .. }) => {}
                Err(_) if options.range.as_ref().is_some_and(is_outside) => {}
                checked => return checked.map(|()| record),
            }
        }
        let object = self.origin.head().await?;
        if self.uses_hints() {
            self.catalog.set_hint(path, Arc::clone(&object)).await;
        }
        Ok(object)
    }

    async fn confirm(&self) -> Result<Arc<Object>> {
        match self.origin.confirmed() {
            Some(object) => Ok(object),
            None => self.current().await,
        }
    }

    async fn read(&self, object: &Object, ranges: &[Range<u64>]) -> Result<Held> {
        let held = self.pieces.read(&self.catalog.prefix, &self.origin, object, ranges).await;
        if held.as_ref().is_err_and(tells_of_a_change) {
            self.catalog.forget(&self.origin.path).await;
        }
        held
    }

    fn serve(&self, held: &Held, window: &Range<u64>, rest: &Range<u64>) -> Vec<Bytes> {
        if rest.is_empty() {
            self.origin.finish();
        }
        held.serve(window, &self.origin)
    }

    /// Reads a window only when its first byte is asked for. A fetch that ran ahead would stop with a
    /// caller who pauses, and hold up every read that shares it.
    fn stream(self, object: Arc<Object>, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
        let next = |(read, object, range): (Self, Arc<Object>, Range<u64>)| async move {
            if range.is_empty() {
                return Ok::<_, Error>(None);
            }
            let window = read.pieces.first_window(&range);
            let held = read.read(&object, std::slice::from_ref(&window)).await?;
            let rest = window.end..range.end;
            let slices = stream::iter(read.serve(&held, &window, &rest)).map(Ok);
            Ok(Some((slices, (read, object, rest))))
        };
        stream::try_unfold((self, object, range), next).try_flatten().boxed()
    }

    /// A reply with no data.
    fn reply(&self, object: &Object, range: Range<u64>) -> GetResult {
        GetResult {
            payload: GetResultPayload::Stream(stream::empty().boxed()),
            meta: object.meta.clone(),
            range,
            attributes: object.attributes.clone(),
            extensions: self.origin.take_extensions(),
        }
    }

    /// The inner store's `get_ranges` may make several requests, and so mix versions.
    async fn get_ranges_in_one_request(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let start = ranges.iter().map(|range| range.start).min().unwrap_or(0);
        let span = start..ranges.iter().map(|range| range.end).max().unwrap_or(0);
        let reply = self.origin.get(GetOptions::new().with_range(Some(span.clone()))).await?;
        let size = reply.meta.size;
        if ranges.iter().any(|range| within(&range.clone().into(), size).is_none()) {
            return self.origin.pass_ranges_through(ranges).await;
        }
        let (mut offset, mut chunks) = (reply.range.start, reply.into_stream());
        let mut replies = vec![Vec::new(); ranges.len()];
        while let Some(chunk) = chunks.try_next().await? {
            let position = |at: u64| at.saturating_sub(offset).min(chunk.len() as u64) as usize;
            for (range, reply) in ranges.iter().zip(&mut replies) {
                reply.extend_from_slice(&chunk[position(range.start)..position(range.end)]);
            }
            offset += chunk.len() as u64;
        }
        if offset != span.end.min(size) {
            return Err(self.origin.wrong_reply(&span));
        }
        Ok(replies.into_iter().map(Bytes::from).collect())
    }
}

/// `None` if the range has no byte of the object. Stores differ in what they make of that.
fn within(range: &GetRange, size: u64) -> Option<Range<u64>> {
    range.as_range(size).ok().filter(|range| !range.is_empty())
}

fn tells_of_a_change(error: &Error) -> bool {
    matches!(error, Error::Precondition { .. } | Error::NotFound { .. })
}

fn concat(slices: Vec<Bytes>) -> Bytes {
    <[Bytes; 1]>::try_from(slices).map_or_else(|slices| slices.concat().into(), |[only]| only)
}
