//! Saves what can be saved of a damaged file.

use std::path::{Path, PathBuf};

use crate::device::{self, OpenMode, Volume, read_range};
use crate::store::output::{Boundaries, TableFactory};
use crate::store::tree::Run;
use crate::table::{Heat, HotPartitions, Move, Reads};
use crate::{Error, ErrorKind, Result, Table};

/// After this many damaged blocks in a row, the rest of a table is given up.
const MAX_BAD_BLOCKS: usize = 10_000;
const COPY_BYTES: usize = 1 << 20;

/// Rewrites the entries of the blocks that pass their checksums, and counts them.
pub(super) fn sound_entries(factory: &TableFactory, table: &Table) -> Result<(Run, u64)> {
    let mut output = factory.output(Boundaries::default(), HotPartitions::default());
    let (mut cursor, mut to) = (table.cursor(Reads::Streamed), Move::First);
    let (mut entries, mut bad_blocks) = (0, 0);
    while bad_blocks < MAX_BAD_BLOCKS {
        // A cursor that fails to enter a block goes on with the next.
        match cursor.go(std::mem::replace(&mut to, Move::Next)) {
            Ok(true) => {
                let (key, value) = (cursor.key(), cursor.is_value()?.then(|| cursor.value_slice()));
                output.add(key.user, key.sequence, value, Heat::Cold)?;
                (entries, bad_blocks) = (entries + 1, 0);
            }
            Ok(false) => break,
            Err(error) if error.kind() == ErrorKind::Corrupt => bad_blocks += 1,
            Err(error) => return Err(error),
        }
    }
    Ok((output.finish()?, entries))
}

/// Copies a file that the store is going to replace or delete, to a name that it never touches.
pub(super) fn keep_copy(volume: &dyn Volume, path: &Path) -> Result<PathBuf> {
    let taken = volume.list(device::parent(path))?;
    let mut copy = path.with_added_extension("damaged");
    while taken.contains(&copy) {
        copy.add_extension("again");
    }
    let (file, draft) = (volume.open(path, OpenMode::Read)?, volume.draft(&copy)?);
    let unreadable = |cause| Error::io(path, "read", cause);
    let size = file.size().map_err(unreadable)?;
    for offset in (0..size).step_by(COPY_BYTES) {
        let len = (size - offset).min(COPY_BYTES as u64) as usize;
        read_range(&*file, offset, len, |bytes| draft.device().write_at(bytes, offset))
            .map_err(unreadable)?
            .map_err(|cause| Error::io(&copy, "write", cause))?;
    }
    draft.publish()?;
    Ok(copy)
}
