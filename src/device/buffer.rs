//! Memory that direct I/O accepts.

use std::ops::{Deref, DerefMut};

use super::PAGE;

/// Bytes that start on a page boundary.
#[derive(Default)]
pub(crate) struct AlignedBuf {
    /// Never reallocated in place, or `start` would lose its alignment.
    storage: Box<[u8]>,
    start: usize,
    len: usize,
}

impl AlignedBuf {
    pub(crate) fn zeroed(len: usize) -> Self {
        let storage = vec![0; len + PAGE - 1].into_boxed_slice();
        let start = storage.as_ptr().addr().wrapping_neg() % PAGE;
        Self { storage, start, len }
    }

    /// Keeps the bytes that still fit, and zeroes the new ones. Shrinking keeps the allocation.
    pub(crate) fn resize(&mut self, len: usize) {
        if self.start + len > self.storage.len() {
            // Doubling, or a buffer that grows a page at a time would be copied for each.
            let mut grown = Self::zeroed(len.max(2 * self.len));
            grown[..self.len].copy_from_slice(self);
            grown.len = len;
            *self = grown;
        } else {
            let kept = self.len.min(len);
            self.len = len;
            self[kept..].fill(0);
        }
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.storage[self.start..][..self.len]
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..][..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resizing_keeps_alignment_and_contents_and_zeroes_the_rest() {
        let mut buffer = AlignedBuf::default();
        let mut model = Vec::new();
        for len in [1, 5000, 10, 4000, 0, 100_000] {
            buffer.resize(len);
            model.resize(len, 0);
            assert_eq!(*buffer, *model);
            assert_eq!(buffer.as_ptr().addr() % PAGE, 0);
            buffer.fill(7);
            model.fill(7);
        }
    }
}
