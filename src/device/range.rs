//! Reads of any range of a device, whatever its alignment, through buffers that are reused.

use std::cell::RefCell;
use std::io;

use parking_lot::Mutex;

use super::{AlignedBuf, Device, Extent, IoMode, PAGE, QUEUE_DEPTH};

/// The most memory that a batch uses, unless one range needs more, and the largest buffer kept.
const BATCH_BYTES: usize = 512 << 10;
/// A thread keeps buffers of up to this size. Larger ones are shared, so that many threads that each
/// make a large read now and then do not hold on to much.
const OWN_BYTES: usize = 32 << 10;
const MAX_SHARED: usize = 16;

static SHARED: Mutex<Vec<AlignedBuf>> = Mutex::new(Vec::new());

thread_local! {
    /// A stack, as whoever is handed the bytes of one read may start another.
    static SPARE: RefCell<Vec<AlignedBuf>> = const { RefCell::new(Vec::new()) };
}

/// Hands `len` bytes from `offset` to `consume`, after one read and no copy.
///
/// A range that passes the end of the device is [`io::ErrorKind::UnexpectedEof`]. The caller bounds
/// `len`, for that much memory is taken.
#[inline]
pub(crate) fn read_range<T>(
    device: &dyn Device,
    offset: u64,
    len: usize,
    consume: impl FnOnce(&[u8]) -> T,
) -> io::Result<T> {
    let aligned = AlignedRead::covering(offset, len, device.alignment());
    with_buffer(aligned.len, |buffer| {
        let read = device.read_at(buffer, aligned.offset)?;
        aligned.wanted(&buffer[..read]).map(consume)
    })
}

/// As [`read_range`], for a record of at most `len` bytes. Mapped memory copies the record alone.
#[inline]
pub(crate) fn read_record<T>(
    device: &dyn Device,
    (offset, len): (u64, usize),
    extent: Extent,
    consume: impl FnOnce(&[u8]) -> T,
) -> io::Result<T> {
    if device.io_mode() != IoMode::Mmap {
        return read_range(device, offset, len, consume);
    }
    with_buffer(len, |buffer| {
        let read = device.read_record(buffer, offset, extent)?;
        Ok(consume(&buffer[..read]))
    })
}

/// Does [`read_range`] for each `(offset, len)`, in batches. `consume` is called once for each
/// position in `ranges`, in order.
pub(crate) fn read_ranges(
    device: &dyn Device,
    ranges: &[(u64, usize)],
    mut consume: impl FnMut(usize, io::Result<&[u8]>),
) {
    let alignment = device.alignment();
    let mut aligned_reads = ranges
        .iter()
        .map(|&(offset, len)| AlignedRead::covering(offset, len, alignment))
        .peekable();
    let mut position = 0;
    while let Some(first) = aligned_reads.next() {
        let mut bytes = first.room();
        let mut batch = vec![first];
        while let Some(aligned) = aligned_reads
            .next_if(|aligned| batch.len() < QUEUE_DEPTH && bytes + aligned.room() <= BATCH_BYTES)
        {
            bytes += aligned.room();
            batch.push(aligned);
        }
        with_buffer(bytes, |mut buffer| {
            let mut reads = Vec::with_capacity(batch.len());
            for aligned in &batch {
                let (room, rest) = buffer.split_at_mut(aligned.room());
                reads.push((&mut room[..aligned.len], aligned.offset));
                buffer = rest;
            }
            let results = device.read_batch(&mut reads);
            for ((aligned, (bytes, _)), read) in batch.iter().zip(&reads).zip(results) {
                consume(position, read.and_then(|read| aligned.wanted(&bytes[..read])));
                position += 1;
            }
        });
    }
}

/// Lends `len` aligned bytes, which hold whatever their last user left.
#[inline]
fn with_buffer<T>(len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
    // Neither lookup can fail or wait: a read may come from the destructor of another thread-local,
    // or from the child of a fork.
    let spare = match len {
        ..=OWN_BYTES => SPARE.try_with(|spare| spare.borrow_mut().pop()).ok().flatten(),
        _ => SHARED.try_lock().and_then(|mut shared| shared.pop()),
    };
    let mut buffer = spare
        .filter(|it| it.len() >= len)
        .unwrap_or_else(|| AlignedBuf::zeroed(len.next_multiple_of(PAGE)));
    let result = work(&mut buffer[..len]);
    if len <= OWN_BYTES {
        let _ = SPARE.try_with(|spare| spare.borrow_mut().push(buffer));
    } else if len <= BATCH_BYTES
        && let Some(mut shared) = SHARED.try_lock().filter(|shared| shared.len() < MAX_SHARED)
    {
        shared.push(buffer);
    }
    result
}

/// The aligned read that covers a range.
pub(super) struct AlignedRead {
    pub(super) offset: u64,
    pub(super) len: usize,
    /// The range is `take` bytes after the first `skip`.
    pub(super) skip: usize,
    pub(super) take: usize,
}

impl AlignedRead {
    #[inline]
    pub(super) fn covering(offset: u64, len: usize, alignment: usize) -> Self {
        let mask = alignment - 1;
        let skip = offset as usize & mask;
        Self { offset: offset - skip as u64, len: (skip + len + mask) & !mask, skip, take: len }
    }

    /// Its share of a batch's buffer, such that the next share is aligned too.
    fn room(&self) -> usize {
        self.len.next_multiple_of(PAGE)
    }

    #[inline]
    pub(super) fn wanted<'a>(&self, read: &'a [u8]) -> io::Result<&'a [u8]> {
        read.get(self.skip..self.skip + self.take)
            .ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }
}
