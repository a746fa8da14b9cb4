//! `nvtier endurance`: how fast a drive is written, against what it is rated for.
//!
//! Each source gives a [`Writes`]. A [`Report`] holds it against the rating, and `view` shows that.

mod ledger;
mod report;
mod smart;
mod view;

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;

use self::report::{Rating, Report, Writes};
use self::smart::Overrides;
use crate::exit::{OverRating, Usage};
use crate::output::Format;
use crate::{html, number, size};

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("source").required(true),
    group = clap::ArgGroup::new("rating").required(true),
    after_help = "Examples:
  nvtier endurance --write-rate 200MB --capacity 375GB --rated-dwpd 30
  nvtier endurance --nvm cache.nv --capacity 1.6TB --rated-dwpd 3 --html wear.html
  smartctl -x /dev/sda | nvtier endurance --smart - --rated-tbw 1200 --warranty-years 5

Ends with status 3 if the drive is over its rating, or says that it is worn out."
)]
pub(crate) struct Args {
    /// Read the ledger of this cache or record store's NVM device, which may be in use
    #[arg(long, value_name = "PATH", group = "source")]
    nvm: Option<PathBuf>,

    /// Read the output of `smartctl -x` or `nvme smart-log`, as text or JSON; - for standard input
    #[arg(long, value_name = "FILE", group = "source")]
    smart: Option<PathBuf>,

    /// Suppose that this much is written per second to a new drive
    #[arg(long, value_name = "SIZE", value_parser = parse_rate, group = "source")]
    write_rate: Option<u64>,

    /// What one unit of a SATA drive's write counter is, such as 512, 32MiB or 1GiB [default: by its name, or assumed]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit, conflicts_with_all = ["nvm", "write_rate"])]
    smart_unit: Option<u64>,

    /// How long the drive has been powered on [default: what its report says]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000), conflicts_with_all = ["nvm", "write_rate"])]
    power_on_hours: Option<u64>,

    /// Size of the whole drive [default: the NVM tier's size, or what smartctl reports]
    #[arg(long, value_name = "SIZE", value_parser = parse_capacity)]
    capacity: Option<u64>,

    /// The drive's rating, in drive writes per day
    #[arg(long, value_name = "N", value_parser = number::positive, group = "rating")]
    rated_dwpd: Option<f64>,

    /// The drive's rating, in terabytes written, or with a unit as in 41PB
    #[arg(long, value_name = "TB", value_parser = parse_terabytes, group = "rating")]
    rated_tbw: Option<f64>,

    /// The years that the rating covers
    #[arg(long, value_name = "N", value_parser = number::positive, default_value = "5")]
    warranty_years: f64,

    /// Also write the report as a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let input = args.nvm.as_ref().or(args.smart.as_ref());
    if let (Some(input), Some(page)) = (input, &args.html) {
        html::refuse_to_replace(input, page)?;
    }
    let writes = args.writes()?;
    let capacity = args.capacity.or(writes.capacity).ok_or_else(|| {
        Usage(format!("{}: does not give the drive's size; add --capacity", writes.source))
    })?;
    let report = Report::new(writes, capacity, args.rating(), args.warranty_years);

    if let Some(path) = &args.html {
        view::page(&report)?.save(path)?;
    }
    let printed = args.format.print(&report, |out| view::write_text(&report, out));
    // The status is the verdict, also for a reader who left before the last line.
    if report.over_rating { Err(OverRating.into()) } else { printed }
}

impl Args {
    fn writes(&self) -> Result<Writes> {
        match (&self.nvm, &self.smart) {
            (Some(device), _) => ledger::read(device, self.capacity, SystemTime::now()),
            (_, Some(file)) => {
                smart::read(file, Overrides { unit: self.smart_unit, hours: self.power_on_hours })
            }
            _ => Ok(Writes {
                source: "--write-rate".into(),
                bytes_per_sec: self.write_rate.unwrap_or_default() as f64,
                period: "on a new drive".into(),
                ..Writes::default()
            }),
        }
    }

    fn rating(&self) -> Rating {
        self.rated_dwpd.map_or(Rating::Bytes(self.rated_tbw.unwrap_or_default()), Rating::Dwpd)
    }
}

fn parse_rate(text: &str) -> Result<u64, String> {
    size::parse(text.trim().trim_end_matches("/s"))
}

fn parse_unit(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        ..512 => Err("smaller than a sector; give bytes or a size, as in 512 or 32MiB".into()),
        bytes => Ok(bytes),
    }
}

fn parse_capacity(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        ..1_000_000 => Err("too small for a drive; give a unit, as in 375GB".into()),
        bytes => Ok(bytes),
    }
}

/// Gives bytes.
fn parse_terabytes(text: &str) -> Result<f64, String> {
    let with_unit = || size::parse(text).ok().filter(|&bytes| bytes > 0).map(|bytes| bytes as f64);
    let bytes = match text.trim().parse::<f64>() {
        Ok(_) => number::positive(text).ok().map(|terabytes| terabytes * 1e12),
        Err(_) => with_unit(),
    };
    bytes.ok_or_else(|| "expected terabytes above zero, such as 1200 or 1.2PB".into())
}
