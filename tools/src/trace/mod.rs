//! Traces of block accesses: reading other people's, and recording the cache's own.
//!
//! A trace is never held in memory. Each pass decompresses and parses it afresh.

mod args;
mod binary;
mod columns;
mod format;
mod native;
mod notes;
mod op;
mod options;
mod recorder;
mod rocksdb;
mod sniff;
mod source;
mod steps;
mod tally;
#[cfg(test)]
mod tests;
mod text;

use anyhow::{Context, Result, bail};

pub(crate) use self::args::TraceArgs;
use self::binary::Records;
pub(crate) use self::format::Format;
pub(crate) use self::notes::Notes;
use self::options::{Options, Writes};
pub(crate) use self::recorder::Recorder;
use self::sniff::Look;
use self::source::Source;
pub(crate) use self::steps::Step;
use self::steps::Steps;
pub(crate) use self::tally::Tally;
use self::text::Text;
use crate::exit::Usage;

pub(crate) struct Trace {
    source: Source,
    format: Format,
    /// `None` for a binary trace.
    text: Option<Text>,
    options: Options,
}

impl Trace {
    /// Opens the trace, and finds its format from how it starts.
    pub(crate) fn open(args: &TraceArgs) -> Result<Self> {
        Self::new(Source::open(&args.path)?, args.options())
    }

    fn new(source: Source, options: Options) -> Result<Self> {
        let (format, text) = match sniff::look(&source.head()?, options.format) {
            Ok(Look::Binary(format)) => (format, None),
            Ok(Look::Guess(format)) => {
                let name = source.name();
                tracing::warn!(
                    "{name}: taken for binary ids ({format}; the byte order only renames them). \
                     If it is something else, give --format"
                );
                (format, None)
            }
            Ok(Look::Text) => {
                let text = Text::find(&source, &options)?;
                (text.format(), Some(text))
            }
            Err(problem) => bail!("{}: {problem}", source.name()),
        };
        if options.columns.is_some() && format != Format::Csv {
            bail!(Usage(format!("--columns is for csv traces, and this one is {format}")));
        }
        if options.ops.is_some() && text.as_ref().and_then(Text::table).is_none() {
            bail!(Usage(format!("--ops is for traces with columns, and this one is {format}")));
        }
        Ok(Self { source, format, text, options })
    }

    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// Makes one pass, until `visit` or the trace fails. Passes may run at the same time.
    pub(crate) fn for_each(&self, visit: impl FnMut(Step) -> Result<()>) -> Result<Tally> {
        let steps = &mut Steps::new(&self.options, self.writes(), visit);
        let records = || anyhow::Ok(Records::new(self.source.reader()?, self.source.name()));
        match (&self.text, self.format) {
            (Some(text), _) => text.read(&self.source, steps)?,
            (_, Format::Nvtier) => native::read(records()?, steps)?,
            (_, Format::Rocksdb) => rocksdb::read(records()?, steps)?,
            (_, Format::OracleGeneral) => binary::read_oracle_general(records()?, steps)?,
            (_, Format::U32le) => binary::read_ids(records()?, u32::from_le_bytes, steps)?,
            (_, Format::U32be) => binary::read_ids(records()?, u32::from_be_bytes, steps)?,
            (_, Format::U64le) => binary::read_ids(records()?, u64::from_le_bytes, steps)?,
            (_, Format::U64be) => binary::read_ids(records()?, u64::from_be_bytes, steps)?,
            (None, format) => unreachable!("{format} is text, and so has a layout"),
        }
        steps.tally().with_context(|| format!("{}: holds no accesses", self.source.name()))
    }

    /// How the trace was read in the pass that gave `tally`.
    pub(crate) fn notes(&self, tally: &Tally) -> Notes {
        let (mut notes, text) = (Notes::default(), self.text.as_ref());
        notes.add_requests(tally, self.writes());
        if let Some(text) = text {
            text.describe(&mut notes);
        }
        notes.add_times(tally, text.and_then(Text::table).is_some_and(|it| it.assumes_seconds()));
        notes
    }

    /// A client of a key-value cache sets a key after each miss, which as a read would be a hit.
    fn writes(&self) -> Writes {
        let table = self.text.as_ref().and_then(Text::table);
        let is_key_value = table.is_some_and(|table| table.is_key_value());
        self.options.writes.unwrap_or(if is_key_value { Writes::Insert } else { Writes::Read })
    }
}
