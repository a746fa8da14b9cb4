//! Traces of block accesses: reading other people's, and recording the cache's own.
//!
//! A trace is never held in memory. Each pass decompresses and parses it afresh.

mod args;
mod binary;
mod format;
mod native;
mod recorder;
mod rocksdb;
mod source;
mod steps;
#[cfg(test)]
mod tests;
mod text;

use anyhow::{Result, bail, ensure};

use self::args::Options;
pub(crate) use self::args::TraceArgs;
use self::binary::Records;
pub(crate) use self::format::Format;
use self::format::Look;
pub(crate) use self::recorder::Recorder;
use self::source::Source;
pub(crate) use self::steps::Step;
use self::steps::Steps;
use self::text::Layout;
use crate::exit::Usage;

pub(crate) struct Trace {
    source: Source,
    format: Format,
    /// `None` for a binary trace.
    layout: Option<Layout>,
    options: Options,
}

impl Trace {
    /// Opens the trace, and finds its format from how it starts.
    pub(crate) fn open(args: &TraceArgs) -> Result<Self> {
        Self::new(Source::open(&args.path)?, args.options())
    }

    fn new(source: Source, options: Options) -> Result<Self> {
        let (format, layout) = match format::look(&source.head()?, options.format) {
            Ok(Look::Binary(format)) => (format, None),
            Ok(Look::Guess(format)) => {
                let name = source.name();
                tracing::warn!(
                    "{name}: taken for 32-bit ids ({format}; the byte order only renames them). \
                     If it is something else, give --format"
                );
                (format, None)
            }
            Ok(Look::Text) => {
                let layout = Layout::find(&source, &options)?;
                (layout.format, Some(layout))
            }
            Err(problem) => bail!("{}: {problem}", source.name()),
        };
        if options.columns.is_some() && format != Format::Csv {
            bail!(Usage(format!("--columns is for csv traces, and this one is {format}")));
        }
        Ok(Self { source, format, layout, options })
    }

    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// Makes one pass, until `visit` or the trace fails. Passes may run at the same time.
    pub(crate) fn for_each(&self, visit: impl FnMut(Step) -> Result<()>) -> Result<()> {
        let steps = &mut Steps::new(&self.options, visit);
        let records = || anyhow::Ok(Records::new(self.source.reader()?, self.source.name()));
        match (&self.layout, self.format) {
            (Some(layout), _) => layout.read(&self.source, steps)?,
            (_, Format::Nvtier) => native::read(records()?, steps)?,
            (_, Format::Rocksdb) => rocksdb::read(records()?, steps)?,
            (_, Format::OracleGeneral) => binary::read_oracle_general(records()?, steps)?,
            (_, Format::U32le) => binary::read_ids(records()?, u32::from_le_bytes, steps)?,
            (_, Format::U32be) => binary::read_ids(records()?, u32::from_be_bytes, steps)?,
            (None, format) => unreachable!("{format} is text, and so has a layout"),
        }
        ensure!(steps.any(), "{}: holds no accesses", self.source.name());
        Ok(())
    }
}
