//! `nvtier kv load`: pairs from text, in atomic batches, so that what is stored is always a prefix
//! of the input.

use anyhow::{Result, anyhow};
use nvtier::{Batch, Store};

use crate::text::pairs::PairReader;

const BATCH_BYTES: usize = 256 << 10;
/// The store would refuse a longer key too, but with its whole batch and no line number.
const MAX_KEY_BYTES: usize = 64 << 10;

/// Calls `open` only once the input has proved to start well.
pub(super) fn run(
    reader: PairReader,
    open: impl FnOnce() -> Result<Store>,
    sync: bool,
) -> Result<()> {
    let mut reader = reader.with_keys_up_to(MAX_KEY_BYTES);
    let mut batch = Batch::new();
    let mut more = fill(&mut batch, &mut reader);
    if batch.is_empty() {
        more = Ok(more.map_err(|error| anyhow!("{error:#}; nothing was stored"))?);
    }
    let store = open()?;
    let mut stored = 0;
    loop {
        let last = !matches!(more, Ok(true));
        let written = store.write(&batch);
        let written = written.and_then(|()| if sync || last { store.sync() } else { Ok(()) });
        written.map_err(|error| {
            let doubtful = batch.len();
            anyhow!("{error}; stored the first {}, and perhaps the next {doubtful}", pairs(stored))
        })?;
        stored += batch.len();
        if last {
            return more.map(drop).map_err(|error| {
                anyhow!("{error:#}; stored the {} before it, and none after", pairs(stored))
            });
        }
        more = fill(&mut batch, &mut reader);
    }
}

/// Reads the next batch, and tells if more may follow. After an error it holds the lines before.
fn fill(batch: &mut Batch, reader: &mut PairReader) -> Result<bool> {
    batch.clear();
    let mut bytes = 0;
    while bytes < BATCH_BYTES {
        let Some((key, value)) = reader.next_pair()? else { return Ok(false) };
        batch.put(key, value);
        bytes += key.len() + value.len() + 1;
    }
    Ok(true)
}

fn pairs(count: usize) -> String {
    format!("{count} {}", if count == 1 { "pair" } else { "pairs" })
}
