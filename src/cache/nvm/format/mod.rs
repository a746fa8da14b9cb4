//! What lies on the device: bytes and arithmetic only. `docs/formats.md` describes the same.

mod entry;
mod geometry;
mod journal;
mod location;
mod packer;
mod summary;
mod superblock;

pub(crate) use entry::{ENTRY_HEADER, EXTENT, Entry};
pub(crate) use geometry::{Geometry, MAX_PAGE, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, check_size};
pub(crate) use journal::{JournalPage, Tombstone};
pub(crate) use location::{ENTRY_ALIGNMENT, Location, MAX_ENTRY_BYTES, PageCount};
pub(crate) use packer::{Layout, Packing};
pub(crate) use summary::{Footer, Item, SEAL_BYTES, Seal};
pub(crate) use superblock::{Copy, Label, Mark, Membership, Superblock, VERSION, Validity};
