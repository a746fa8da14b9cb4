//! The flags that pick the pairs of a scan.

use std::ffi::OsString;
use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use nvtier::Bytes;

use crate::text::pairs::Notation;

#[derive(clap::Args)]
pub(crate) struct ScanArgs {
    #[command(flatten)]
    pub(crate) notation: Notation,

    /// Leave out the keys that are stored before this one
    #[arg(long, value_name = "KEY")]
    from: Option<OsString>,

    /// Leave out this key and those after it
    #[arg(long, value_name = "KEY")]
    to: Option<OsString>,

    /// Print the same pairs from last to first
    #[arg(long)]
    reverse: bool,

    /// Stop after this many pairs
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub(crate) type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

impl ScanArgs {
    pub(crate) fn bounds(&self) -> Result<Bounds> {
        let parse = |key: &Option<OsString>| {
            key.as_ref().map(|key| self.notation.argument(key)).transpose()
        };
        Ok((
            parse(&self.from)?.map_or(Bound::Unbounded, Bound::Included),
            parse(&self.to)?.map_or(Bound::Unbounded, Bound::Excluded),
        ))
    }

    /// Prints a scan of the [bounds](Self::bounds), from the end and to the length that was asked.
    pub(crate) fn print(
        &self,
        mut scan: impl DoubleEndedIterator<Item = nvtier::Result<(Bytes, Bytes)>>,
        source: &Path,
    ) -> Result<()> {
        let pairs =
            std::iter::from_fn(|| if self.reverse { scan.next_back() } else { scan.next() });
        self.notation.print_all(pairs.take(self.limit.unwrap_or(usize::MAX)), source)
    }
}
