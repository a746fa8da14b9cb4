//! Text traces. Most are tables, which one reader serves; `blkparse` and fio write logs of events.

mod blkparse;
mod detect;
mod doubts;
mod fields;
mod header;
mod iolog;
mod sample;
mod shapes;
mod table;

use anyhow::Result;

use self::blkparse::Blkparse;
use self::table::Table;
use super::format::Format;
use super::notes::Notes;
use super::options::Options;
use super::source::Source;
use super::steps::{Steps, Visit};

pub(super) enum Text {
    Table(Table),
    Blkparse(Blkparse),
    Iolog,
}

impl Text {
    /// Finds the layout from the first lines.
    pub(super) fn find(source: &Source, options: &Options) -> Result<Self> {
        let sample = sample::take(source)?;
        let is = |format, marks: fn(&str) -> bool| match options.format {
            Some(gave) => gave == format,
            None => options.columns.is_none() && sample.rows.iter().any(|row| marks(&row.text)),
        };
        Ok(if is(Format::Fio, iolog::is_header) {
            Self::Iolog
        } else if is(Format::Blkparse, blkparse::is_own) {
            Self::Blkparse(Blkparse::find(source)?)
        } else {
            Self::Table(detect::table(source.name(), &sample, options)?)
        })
    }

    pub(super) fn format(&self) -> Format {
        match self {
            Self::Table(table) => table.format(),
            Self::Blkparse(_) => Format::Blkparse,
            Self::Iolog => Format::Fio,
        }
    }

    pub(super) fn table(&self) -> Option<&Table> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }

    pub(super) fn read(&self, source: &Source, steps: &mut Steps<impl Visit>) -> Result<()> {
        let lines = sample::open(source)?;
        match self {
            Self::Table(table) => table.read(lines, steps),
            Self::Blkparse(blkparse) => blkparse.read(lines, steps),
            Self::Iolog => iolog::read(lines, steps),
        }
    }

    pub(super) fn describe(&self, notes: &mut Notes) {
        match self {
            Self::Table(table) => table.describe(notes),
            Self::Blkparse(blkparse) => notes.facts.push(blkparse.describe()),
            Self::Iolog => {}
        }
    }
}
