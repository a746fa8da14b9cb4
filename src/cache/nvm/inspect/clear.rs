//! Empties a device by rewriting its superblocks.
//!
//! The seed and the membership stay. They are what tells the next opening that another device has
//! missed changes, so a new format in their place could uncover that device's replaced values.

use std::path::Path;
use std::time::SystemTime;

use crate::cache::nvm::driver::read_superblock;
use crate::cache::nvm::format::Mark;
use crate::device::{AlignedBuf, OpenMode, Volume};
use crate::{Error, Result};

pub(crate) fn run(volume: &dyn Volume, path: &Path) -> Result<()> {
    // Taking a missing file would create it.
    read_superblock(&*volume.open(path, OpenMode::Read)?)?;
    let device = volume.open(path, OpenMode::Own)?;
    let (mut superblock, _) = read_superblock(&*device)?;

    (superblock.segments_begun, superblock.journal_tail) = (0, superblock.journal_head);
    let validity = &mut superblock.validity;
    (validity.floor, validity.mark) = (validity.sequence_limit, Mark::Clean);
    validity.retired.clear();

    // One copy at a time, the older first, so that a crash leaves a sound one.
    for _ in 0..2 {
        let mut bytes = AlignedBuf::zeroed(superblock.bytes());
        superblock.generation += 1;
        superblock.ledger.charge(bytes.len() as u64, SystemTime::now());
        superblock.encode(&mut bytes);
        let offset = superblock.offset();
        (device.write_at(&bytes, offset).and_then(|()| device.sync()))
            .map_err(|cause| Error::io(path, "write the superblock", cause).at(offset))?;
    }
    Ok(())
}
