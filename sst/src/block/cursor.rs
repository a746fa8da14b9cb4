//! Reading a block.

use std::borrow::BorrowMut;
use std::ops::Range;

use super::layout::Layout;
use super::trail::Trail;
use super::warm;
use crate::coding::{take_bytes, take_len};
use crate::{Error, Result};

/// How the values of a block are encoded.
pub trait Values {
    /// Whether each entry states the length of its value.
    fn have_lengths(&self) -> bool;

    /// Decodes the value at the front of `bytes` and returns its length. If entries state their
    /// lengths, `bytes` is the value exactly.
    fn decode(&mut self, bytes: &[u8], key_is_whole: bool) -> Result<usize>;
}

/// Values that are plain bytes.
#[derive(Clone, Copy, Debug)]
pub struct Opaque;

impl Values for Opaque {
    #[inline]
    fn have_lengths(&self) -> bool {
        true
    }

    #[inline]
    fn decode(&mut self, bytes: &[u8], _key_is_whole: bool) -> Result<usize> {
        Ok(bytes.len())
    }
}

/// A position in a block, which `B` owns or borrows.
///
/// Every move returns whether it landed on an entry. After `false` or an error, only `first`, `last`
/// and `seek` give a meaningful position. Keys are put together in `K`, which may be a borrowed
/// buffer so that a lookup allocates nothing.
#[derive(Clone, Debug)]
pub struct Cursor<B, V = Opaque, K = Vec<u8>> {
    block: B,
    layout: Layout,
    values: V,
    /// Starts with the current key. It never shrinks, so most steps only overwrite it.
    buffer: K,
    key_len: usize,
    value: Range<usize>,
    entry_at: usize,
    next_at: usize,
    /// The first restart point not yet passed. Kept up only if the values are apart.
    next_restart: usize,
    /// Left by the last backward move.
    trail: Trail,
}

/// A key suffix of up to this size is copied as one fixed-size move.
const SHORT_SUFFIX: usize = 16;

impl<B: AsRef<[u8]>> Cursor<B> {
    /// A cursor before the first entry of a block of plain values.
    pub fn new(block: B) -> Result<Self> {
        Self::with(block, Opaque, Vec::new())
    }
}

impl<B: AsRef<[u8]>, V: Values, K: BorrowMut<Vec<u8>>> Cursor<B, V, K> {
    /// A cursor before the first entry, which decodes `values` and builds keys in `buffer`.
    #[inline]
    pub fn with(block: B, values: V, buffer: K) -> Result<Self> {
        warm::pages(block.as_ref());
        let layout = Layout::of(block.as_ref())?;
        Ok(Self {
            block,
            layout,
            values,
            buffer,
            key_len: 0,
            value: 0..0,
            entry_at: 0,
            next_at: 0,
            next_restart: 0,
            trail: Trail::default(),
        })
    }

    /// The block that the cursor reads.
    pub fn block(&self) -> &B {
        &self.block
    }

    /// Gives up the key buffer, for the next cursor to use.
    pub fn into_buffer(self) -> K {
        self.buffer
    }

    /// The current key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.buffer.borrow()[..self.key_len]
    }

    /// The current value.
    #[inline]
    pub fn value(&self) -> &[u8] {
        &self.block.as_ref()[self.value.clone()]
    }

    /// Where the current value lies in the block.
    #[inline]
    pub fn value_range(&self) -> Range<usize> {
        self.value.clone()
    }

    #[inline]
    pub(crate) fn values(&self) -> &V {
        &self.values
    }

    /// Moves to the first entry.
    pub fn first(&mut self) -> Result<bool> {
        self.rewind(0)?;
        self.advance()
    }

    /// Moves to the last entry.
    pub fn last(&mut self) -> Result<bool> {
        self.move_before(self.layout.keys_end)
    }

    /// Moves to the previous entry.
    #[inline]
    pub fn retreat(&mut self) -> Result<bool> {
        // Other values depend on those before them.
        let values_stand_alone = self.values.have_lengths() && !self.layout.values_apart;
        if values_stand_alone && self.rewind_along_trail()? {
            return self.advance();
        }
        self.move_before(self.entry_at)
    }

    /// Moves to the first entry whose key is not `before` the caller's target.
    #[inline]
    pub fn seek(&mut self, before: impl Fn(&[u8]) -> Result<bool>) -> Result<bool> {
        let entries = &self.block.as_ref()[..self.layout.keys_end];
        warm::restart_points(self.block.as_ref(), &self.layout);
        let restart = self.last_restart_where(|offset| {
            let mut input = entries.get(offset..).unwrap_or_default();
            let [_, key_len, _] = take_header(&mut input, self.values.have_lengths())?;
            if self.layout.values_apart {
                take_len(&mut input)?;
            }
            before(take_bytes(&mut input, key_len)?)
        })?;
        self.rewind(restart)?;
        warm::stretch(self.block.as_ref(), &self.layout, restart);
        while self.advance()? {
            if !before(self.key())? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves to the next entry.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        let Layout { keys_end, values_apart, restarts_at, restarts } = self.layout;
        if self.next_at >= keys_end {
            return Ok(false);
        }
        let block = self.block.as_ref();
        let mut input = &block[self.next_at..keys_end];
        let [shared, unshared, value_len] = take_header(&mut input, self.values.have_lengths())?;
        let mut value_at = self.value.end;
        if values_apart
            && self.next_restart < restarts
            && self.layout.restart(block, self.next_restart)? == self.next_at
        {
            value_at = keys_end + take_len(&mut input)?;
            self.next_restart += 1;
        }
        if shared > self.key_len || unshared > input.len() {
            return Err(Error::corrupt("a key runs past its bounds"));
        }

        let buffer = self.buffer.borrow_mut();
        self.key_len = shared + unshared;
        if buffer.len() < self.key_len + SHORT_SUFFIX {
            buffer.resize(self.key_len + SHORT_SUFFIX, 0);
        }
        match input.first_chunk::<SHORT_SUFFIX>() {
            Some(chunk) if unshared <= SHORT_SUFFIX => {
                buffer[shared..shared + SHORT_SUFFIX].copy_from_slice(chunk)
            }
            _ => buffer[shared..self.key_len].copy_from_slice(&input[..unshared]),
        }

        let key_end = keys_end - input.len() + unshared;
        if !values_apart {
            value_at = key_end;
        }
        let value_limit =
            if self.values.have_lengths() { value_at + value_len } else { restarts_at };
        let Some(bytes) = block[..restarts_at].get(value_at..value_limit) else {
            return Err(Error::corrupt("a value runs past its bounds"));
        };
        self.value = value_at..value_at + self.values.decode(bytes, shared == 0)?;
        self.entry_at = self.next_at;
        self.next_at = if values_apart { key_end } else { self.value.end };
        Ok(true)
    }

    /// Checks what a walk from the first entry does not: that the restart points, on which `seek`
    /// and `retreat` rely, are whole keys in order.
    pub fn check_restarts(&mut self) -> Result<()> {
        let mut found = 0;
        let mut on_entry = self.first()?;
        while on_entry && found < self.layout.restarts {
            let block = self.block.as_ref();
            if self.layout.restart(block, found)? == self.entry_at && block[self.entry_at] == 0 {
                found += 1;
            }
            on_entry = self.advance()?;
        }
        if self.layout.keys_end > 0 && found < self.layout.restarts {
            return Err(Error::corrupt("a restart point is not at a whole key"));
        }
        Ok(())
    }

    /// Moves to the entry that ends at `end`. Keys decode only forwards, from a restart point.
    fn move_before(&mut self, end: usize) -> Result<bool> {
        if end == 0 {
            return Ok(false);
        }
        self.rewind(self.last_restart_where(|offset| Ok(offset < end))?)?;
        self.trail.clear();
        while self.next_at < end && self.advance()? {
            self.trail.push(self.entry_at);
        }
        if self.next_at != end || self.entry_at >= end {
            return Err(Error::corrupt("a restart point is not at an entry"));
        }
        Ok(true)
    }

    /// Makes the previous entry the next to be decoded, if the trail has it.
    ///
    /// That entry needs the prefix that it shares with its own predecessor. The current key has the
    /// start of it, and usually all. The rest is in the suffixes of earlier entries.
    #[inline]
    fn rewind_along_trail(&mut self) -> Result<bool> {
        let entries = &self.block.as_ref()[..self.layout.keys_end];
        let key_at = |offset: usize| {
            let mut input = entries.get(offset..).unwrap_or_default();
            let [shared, unshared, _] = take_header(&mut input, true)?;
            take_bytes(&mut input, unshared).map(|suffix| (shared, suffix))
        };
        let mut earlier = self.trail.back_from(self.entry_at);
        let Some(previous) = earlier.next() else { return Ok(false) };
        let (known, needed) = (key_at(self.entry_at)?.0, key_at(previous)?.0);
        let mut missing = known..needed;
        while !missing.is_empty()
            && let Some(offset) = earlier.next()
        {
            let (shared, suffix) = key_at(offset)?;
            let part = shared.max(missing.start)..missing.end;
            if !part.is_empty() {
                // The walk that left the trail has checked these lengths, and grown the buffer.
                missing.end = part.start;
                self.buffer.borrow_mut()[part.clone()]
                    .copy_from_slice(&suffix[part.start - shared..part.end - shared]);
            }
        }
        (self.next_at, self.key_len) = (previous, needed);
        Ok(true)
    }

    /// The last restart point whose offset passes `test`, or else the first.
    #[inline]
    fn last_restart_where(&self, test: impl Fn(usize) -> Result<bool>) -> Result<usize> {
        let (mut low, mut count) = (0, self.layout.restarts);
        while count > 1 {
            let half = count / 2;
            if test(self.layout.restart(self.block.as_ref(), low + half)?)? {
                low += half;
            }
            count -= half;
        }
        Ok(low)
    }

    #[inline]
    fn rewind(&mut self, restart: usize) -> Result<()> {
        self.next_at =
            if restart == 0 { 0 } else { self.layout.restart(self.block.as_ref(), restart)? };
        self.entry_at = self.next_at;
        self.next_restart = restart;
        self.key_len = 0;
        Ok(())
    }
}

/// Reads the shared, unshared and value lengths. The last is 0 where entries do not state it.
#[inline(always)]
fn take_header(input: &mut &[u8], with_value_len: bool) -> Result<[usize; 3]> {
    let (lengths, rest) = match (with_value_len, *input) {
        (true, &[a, b, c, ref rest @ ..]) if (a | b | c) < 0x80 => ([a, b, c], rest),
        (false, &[a, b, ref rest @ ..]) if (a | b) < 0x80 => ([a, b, 0], rest),
        _ => {
            return Ok([
                take_len(input)?,
                take_len(input)?,
                if with_value_len { take_len(input)? } else { 0 },
            ]);
        }
    };
    *input = rest;
    Ok(lengths.map(usize::from))
}
