//! How a trace was read, in words for the report.

use indicatif::HumanCount;

use super::options::Writes;
use super::tally::Tally;

#[derive(Debug, Default)]
pub(crate) struct Notes {
    /// What the trace was taken to say.
    pub(crate) facts: Vec<String>,
    /// The columns that were not used.
    pub(crate) unused: Option<String>,
    /// What may have been misread.
    pub(crate) doubts: Vec<String>,
}

impl Notes {
    pub(super) fn add_requests(&mut self, tally: &Tally, writes: Writes) {
        if tally.writes == 0 && tally.deletes == 0 {
            return;
        }
        let count = |count, noun| {
            format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
        };
        let effect = match writes {
            _ if tally.writes == 0 => "",
            Writes::Read => " A write counts as a read: see --writes.",
            Writes::Insert => " A write replaces the cached block: see --writes.",
            Writes::Remove => " A write drops the cached block.",
            Writes::Skip => " Writes are left out.",
        };
        self.facts.push(format!(
            "The trace has {}, {} and {} of blocks.{effect}",
            count(tally.reads, "read"),
            count(tally.writes, "write"),
            count(tally.deletes, "delete"),
        ));
    }

    pub(super) fn add_times(&mut self, tally: &Tally, unit_is_assumed: bool) {
        if let Some(span) = tally.unsorted_span() {
            let seconds = |time: std::time::Duration| match time.as_secs() {
                ..10 => format!("{time:?}"),
                whole => format!("{} seconds", HumanCount(whole)),
            };
            self.doubts.push(format!(
                "The times run backwards, by up to {}. The accesses are replayed in the file's \
                 order, over the {} from the earliest time to the latest. Sort the trace by time \
                 if that is not their real order.",
                seconds(tally.fall),
                seconds(span),
            ));
        }
        if unit_is_assumed && tally.may_be_serial_dates() {
            self.doubts.push(
                "The times were taken for seconds, but look like a spreadsheet's serial dates, \
                 which count days. Give --time-unit 1d if they are, or 1s if not."
                    .into(),
            );
        }
    }
}
