//! Reading what a device says of itself: its superblocks and its journal.

use std::io;

use crate::cache::nvm::format::{
    Copy, JournalPage, Label, Mark, SEAL_BYTES, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, Seal,
    Superblock, VERSION,
};
use crate::device::{self, Device, PAGE};
use crate::wear::StoredLedger;
use crate::{Error, ErrorKind, Result};

const JOURNAL_PAGES_PER_READ: u64 = 64;

pub(super) fn read_label(device: &dyn Device) -> Result<Label> {
    let failed = |cause| Error::io(device.path(), "read the superblock", cause);
    let size = device.size().map_err(failed)?;
    let copies = SUPERBLOCK_OFFSETS.map(|offset| {
        let length = size.saturating_sub(offset).min(SUPERBLOCK_BYTES as u64) as usize;
        let read = (length > 0).then(|| device::read_range(device, offset, length, Copy::decode));
        read.unwrap_or(Ok(Copy::Absent)).unwrap_or_else(Copy::Unreadable)
    });
    let label = Label::of(copies).map_err(failed)?;
    // Something that left the first page standing and wrote zeros over the second copy.
    let is_overwritten = matches!(&label, Label::Ours { newest, other: Err(Copy::Absent) }
        if newest.segments_begun > 0 && has_lost_first_seal(device, newest));
    Ok(if is_overwritten { Label::Foreign } else { label })
}

fn has_lost_first_seal(
    device: &dyn Device,
    Superblock { geometry, seed, .. }: &Superblock,
) -> bool {
    let is_lost = |page: &[u8]| Seal::decode(page, geometry, *seed, 0).is_none();
    device::read_range(device, geometry.seal_offset(0), SEAL_BYTES, is_lost)
        .unwrap_or_else(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

/// The journal's pages from `first` on, or `None` if any is missing.
pub(crate) fn read_journal(
    device: &dyn Device,
    superblock: &Superblock,
    first: u64,
) -> Option<Vec<JournalPage>> {
    let Superblock { geometry, seed, journal_tail, journal_head, .. } = *superblock;
    let (ring, mut pages) = (geometry.journal_pages(), Vec::<JournalPage>::new());
    let has_chain = matches!(superblock.validity.mark, Mark::Journal(_));
    let is_needed = |pages: &[JournalPage]| {
        let number = first + pages.len() as u64;
        number < journal_head
            || has_chain && (number == journal_head || pages.last().is_some_and(|it| it.has_next))
    };
    while is_needed(&pages) {
        let start = first + pages.len() as u64;
        if start - journal_tail >= ring {
            return None;
        }
        let length = (ring - start % ring).min(JOURNAL_PAGES_PER_READ) as usize * PAGE;
        let read = device::read_range(device, geometry.journal_offset(start), length, |bytes| {
            for (number, page) in (start..).zip(bytes.chunks(PAGE)) {
                if is_needed(&pages) {
                    pages.push(JournalPage::decode(page, seed, number)?);
                }
            }
            Some(())
        });
        read.ok()??;
    }
    Some(pages)
}

/// The size and the ledger of a cache's device, which may be in use.
pub(crate) fn read_ledger(device: &dyn Device) -> Result<(u64, StoredLedger)> {
    let (superblock, _) = read_superblock(device)?;
    Ok((superblock.geometry.device_bytes(), superblock.ledger))
}

/// The newest superblock of a cache's device, and what lies in place of the other if that is unsound.
pub(crate) fn read_superblock(device: &dyn Device) -> Result<(Superblock, Option<Copy>)> {
    let refuse = |kind, message| Err(Error::new(kind, message).in_file(device.path()));
    match read_label(device)? {
        Label::Ours { newest, other } => Ok((*newest, other.err())),
        Label::Version(version) => Err(unsupported_version(device, version)),
        Label::Damaged => refuse(ErrorKind::Corrupt, "both superblocks are damaged"),
        Label::Foreign => refuse(ErrorKind::Foreign, "not an nvtier cache"),
    }
}

pub(super) fn unsupported_version(device: &dyn Device, version: u32) -> Error {
    let message = format!(
        "the cache has format version {version} and this release reads up to version {VERSION}; \
         use the release that wrote it, or force it to be formatted anew"
    );
    Error::new(ErrorKind::Unsupported, message).in_file(device.path())
}
