//! Carries out one action of the log on its device.

use std::io;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bytes::Bytes;

use super::io::Io;
use crate::Result;
use crate::cache::codec::Payload;
use crate::cache::key::HashedKey;
use crate::cache::nvm::format::{Entry, Footer, Item, JournalPage, SEAL_BYTES, Seal};
use crate::cache::nvm::index::Queued;
use crate::cache::nvm::log::{Action, Append, Event, Fetch, Rescue};
use crate::device::{AlignedBuf, PAGE};

/// A rescue reads this many entries at a time, and stops when it has no more room.
const RESCUE_BATCH: usize = 64;

pub(super) fn perform(io: &Io, action: Action) -> Event {
    let geometry = &io.shared.geometry;
    match action {
        Action::WriteSuperblock(superblock) => {
            let mut buffer = AlignedBuf::zeroed(superblock.bytes());
            superblock.encode(&mut buffer);
            Event::SuperblockWritten(io.write(&*io.device, &buffer, superblock.offset()))
        }
        Action::Sync => Event::Synced(io.device.sync().map_err(|cause| io.error("sync", cause))),
        Action::WriteJournal(pages) => Event::JournalWritten(write_journal(io, &pages)),
        Action::Encode(blocks) => Event::Encoded(blocks.into_iter().map(encode).collect()),
        Action::Append(append) => {
            let result = write_entries(io, &append);
            Event::Appended(append, result)
        }
        Action::WriteFooter(segment, footer) => {
            Event::FooterWritten(segment, write_footer(io, segment, &footer))
        }
        Action::ReadSeals(segments) => Event::SealsRead(segments.start, read_seals(io, segments)),
        Action::ReadSummary(segment, seal) => {
            Event::SummaryRead(segment, read_summaries(io, &[(segment, seal)]).pop().flatten())
        }
        Action::Restore(batch) => {
            let summaries = read_summaries(io, &batch.segments);
            Event::Restored(batch.apply(summaries, &io.shared))
        }
        Action::ReadEntries(rescue) => Event::EntriesRead(rescue.segment, read_entries(io, rescue)),
        Action::Discard(segment) => {
            // The blank seal stays. A failure loses nothing, and a later write will show if it matters.
            let start = geometry.segment_start(segment);
            io.device.discard(start, geometry.seal_offset(segment) - start).ok();
            Event::Discarded(segment)
        }
        Action::Index(work) => {
            work.run(&io.shared);
            Event::IndexWorked(work)
        }
    }
}

fn encode(block: Arc<Queued>) -> (Arc<Queued>, Option<Payload>) {
    let payload = panic::catch_unwind(AssertUnwindSafe(|| block.payload.encode())).ok().flatten();
    (block, payload)
}

fn write_journal(io: &Io, pages: &[JournalPage]) -> Result<()> {
    let missing = || io.error("write its journal", io::ErrorKind::Unsupported.into());
    let device = io.journal.as_deref().ok_or_else(missing)?;
    pages.iter().try_for_each(|page| {
        // A whole page, so that the kernel need not read the rest of it first.
        let (mut buffer, bytes) = (AlignedBuf::zeroed(PAGE), page.encode(io.shared.seed));
        buffer[..bytes.len()].copy_from_slice(&bytes);
        io.write(device, &buffer, io.shared.geometry.journal_offset(page.number))
    })
}

fn write_entries(io: &Io, append: &Append) -> Result<()> {
    let mut buffer = io.spare_buffers.lock().pop().unwrap_or_default();
    buffer.resize(append.bytes);
    for (location, block, Payload { encoding, bytes, .. }) in &append.blocks {
        let entry = Entry { key: block.key.key, encoding: *encoding, stored: bytes };
        let start = (location.offset - append.offset) as usize;
        entry.encode(&mut buffer[start..], append.stamp, location.offset);
    }
    let result = io.write(&*io.device, &buffer, append.offset);
    // Growing it again zeroes it.
    buffer.resize(0);
    io.spare_buffers.lock().push(buffer);
    result
}

fn write_footer(io: &Io, segment: usize, footer: &Footer) -> Result<()> {
    let geometry = &io.shared.geometry;
    let mut buffer = AlignedBuf::zeroed(footer.bytes(geometry));
    footer.encode(&mut buffer, geometry, io.shared.seed, segment);
    io.write(&*io.device, &buffer, geometry.segment_start(segment + 1) - buffer.len() as u64)
}

fn read_seals(io: &Io, segments: Range<usize>) -> Vec<Option<Seal>> {
    let (geometry, mut seals) = (&io.shared.geometry, Vec::with_capacity(segments.len()));
    let ranges = segments.clone().map(|segment| (geometry.seal_offset(segment), SEAL_BYTES));
    io.read_ranges(&Vec::from_iter(ranges), |position, page| {
        let decode = |page| Seal::decode(page, geometry, io.shared.seed, segments.start + position);
        seals.push(page.ok().and_then(decode));
    });
    seals
}

fn read_summaries(io: &Io, segments: &[(usize, Seal)]) -> Vec<Option<Vec<Item>>> {
    let (geometry, mut summaries) = (&io.shared.geometry, Vec::with_capacity(segments.len()));
    let ranges = segments.iter().map(|&(segment, Seal { entries, .. })| {
        (geometry.footer_offset(segment, entries as usize), geometry.footer_bytes(entries as usize))
    });
    io.read_ranges(&Vec::from_iter(ranges), |position, footer| {
        let (segment, seal) = segments[position];
        let decode = |footer| seal.decode_footer(footer, geometry, io.shared.seed, segment);
        summaries.push(footer.ok().and_then(decode));
    });
    summaries
}

fn read_entries(io: &Io, mut rescue: Rescue) -> Vec<(Fetch, HashedKey, Payload)> {
    let (fetches, mut entries) = (std::mem::take(&mut rescue.fetches), Vec::new());
    for fetches in fetches.chunks(RESCUE_BATCH) {
        let before = entries.len();
        io.read_entries(fetches, |position, entry| {
            if rescue.take_room(&io.shared, entry.stored.len()) {
                let payload = Payload::stored(entry.encoding, Bytes::copy_from_slice(entry.stored));
                entries.push((fetches[position], entry.key.hashed(io.shared.seed), payload));
            }
        });
        if entries.len() == before {
            break;
        }
    }
    entries
}
