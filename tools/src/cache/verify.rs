//! `nvtier cache verify`: what is sound on a device, and what is damaged.

use std::io::{self, Write};
use std::path::Path;

use indicatif::HumanCount;
use nvtier::CacheDevice;
use serde::Serialize;

use crate::number::whole;
use crate::output::printable;
use crate::progress;

#[derive(Serialize)]
pub(super) struct Report {
    sound_entries: u64,
    sound_segments: u64,
    damaged_segments: u64,
    retired_segments: u64,
    changed_segments: u64,
    damage: Vec<Damage>,
}

#[derive(Serialize)]
struct Damage {
    offset: Option<u64>,
    message: String,
}

impl Report {
    pub(super) fn read(path: &Path) -> nvtier::Result<Self> {
        let _clock = progress::clock(printable(&format!("verifying {}", path.display())));
        let found = CacheDevice::at(path).verify()?;
        let damage = |it: &nvtier::Error| Damage { offset: it.offset(), message: it.to_string() };
        Ok(Self {
            sound_entries: found.sound_entries,
            sound_segments: found.sound_segments,
            damaged_segments: found.damaged_segments,
            retired_segments: found.retired_segments,
            changed_segments: found.changed_segments,
            damage: found.damage.iter().map(damage).collect(),
        })
    }

    pub(super) fn is_sound(&self) -> bool {
        self.damage.is_empty()
    }

    pub(super) fn write(&self, name: &str, out: &mut dyn Write) -> io::Result<()> {
        self.damage.iter().try_for_each(|it| writeln!(out, "{}", printable(&it.message)))?;
        let verdict = if self.is_sound() { "ok" } else { "damaged" };
        let noun = if self.sound_entries == 1 { "entry" } else { "entries" };
        let (entries, segments) =
            (HumanCount(self.sound_entries), whole(self.sound_segments, "sound segment"));
        write!(out, "{name}: {verdict}; {entries} sound {noun}, {segments}")?;
        for (count, state) in [
            (self.damaged_segments, "damaged"),
            (self.retired_segments, "retired"),
            (self.changed_segments, "rewritten meanwhile and not checked"),
        ] {
            if count > 0 {
                write!(out, ", {} {state}", HumanCount(count))?;
            }
        }
        writeln!(out)
    }
}
