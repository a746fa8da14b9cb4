//! `nvtier kv`: reads and writes a store.

mod load;
mod repair;

use std::ffi::OsString;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nvtier::{Ingestion, Store, StoreBuilder};

use crate::cache_args::CacheArgs;
use crate::exit::Usage;
use crate::progress;
use crate::scan_args::{Bounds, ScanArgs};
use crate::text::pairs::{Notation, PairReader, quote};

#[derive(clap::Args)]
#[command(
    disable_help_subcommand = true,
    mut_args(|arg| if arg.is_positional() { arg } else { arg.global(true) }),
    mut_arg("nvm", |arg| arg.help("File or block device for the NVM tier; repeat it for several [default: no NVM tier]")),
    mut_arg("nvm_size", |arg| arg.help("Size of each NVM device, or repeated, of each --nvm in turn [default: the size that --nvm has, or else 140MiB]")),
    after_help = "Example: nvtier kv db put user100 Ada"
)]
pub(crate) struct Args {
    /// The store's directory; put, load and ingest create it
    dir: PathBuf,

    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    cache: CacheArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Set the value of one key, durably
    #[command(after_help = "Example: nvtier kv db put user100 Ada")]
    Put {
        /// The key; put -- before a key or value that starts with a dash
        key: OsString,
        /// Its value
        #[arg(allow_negative_numbers = true)]
        value: OsString,
        #[command(flatten)]
        notation: Notation,
    },

    /// Print the value of one key
    #[command(after_help = "Example: nvtier kv db get user100")]
    Get(KeyArgs),

    /// Remove one key, durably, whether or not it is there
    #[command(after_help = "Example: nvtier kv db delete user100")]
    Delete(KeyArgs),

    /// Print the pairs as key, TAB, value
    #[command(after_help = "Example: nvtier kv db scan --prefix user --reverse --limit 10")]
    Scan {
        /// Only the keys that start with this
        #[arg(long)]
        prefix: Option<OsString>,
        #[command(flatten)]
        args: ScanArgs,
    },

    /// Store pairs from text, in the order of their lines
    #[command(after_help = "Example: nvtier kv db load pairs.tsv")]
    Load {
        /// Key, TAB, value on each line, as UTF-8 or UTF-16; - for standard input
        input: PathBuf,
        #[command(flatten)]
        notation: Notation,
        /// Sync after each batch of lines, not just at the end
        #[arg(long)]
        sync: bool,
    },

    /// Add the pairs of SST files or of a RocksDB database, all or none, over what the store holds
    ///
    /// Of two versions of a key, the one with the higher sequence number wins. Of equal ones, the one
    /// that is named later does. Deletions count, and remove the store's own pairs too.
    #[command(
        after_help = "Examples:\n  nvtier kv db ingest pairs.sst\n  nvtier kv db ingest /backups/rocksdb --column-family users"
    )]
    Ingest {
        /// Tables, or a RocksDB directory for its live tables; they are left as they are
        #[arg(required = true, value_name = "PATH")]
        inputs: Vec<PathBuf>,
        /// Take only this column family; needed if the tables belong to several
        #[arg(long, value_name = "NAME")]
        column_family: Option<OsString>,
    },

    /// Rebuild a store whose MANIFEST or other files are missing or damaged; deletes nothing
    #[command(after_help = "Example: nvtier kv db repair")]
    Repair,
}

#[derive(clap::Args)]
struct KeyArgs {
    /// The key; put -- before one that starts with a dash
    key: OsString,
    #[command(flatten)]
    notation: Notation,
}

/// Arguments and input are checked before the store is opened, so that a mistake creates nothing.
pub(crate) fn run(args: &Args) -> Result<()> {
    match &args.command {
        Command::Put { key, value, notation } => {
            let (key, value) = (notation.argument(key)?, notation.argument(value)?);
            let store = args.open_or_create()?;
            store.put(key, value)?;
            Ok(store.sync()?)
        }
        Command::Get(KeyArgs { key, notation }) => {
            let key = notation.argument(key)?;
            let absent = || format!("{}: key {} not found", args.dir.display(), quote(&key));
            notation.print_value(&args.open_read_only()?.get(&key)?.with_context(absent)?)
        }
        Command::Delete(KeyArgs { key, notation }) => {
            let key = notation.argument(key)?;
            let store = args.open()?;
            store.delete(key)?;
            Ok(store.sync()?)
        }
        Command::Scan { prefix, args: scan } => {
            let prefix = scan.notation.argument(prefix.as_deref().unwrap_or_default())?;
            let bounds = within(prefix, scan.bounds()?);
            let store = args.open_read_only()?;
            scan.print(store.range::<Vec<u8>>(bounds), &args.dir)
        }
        Command::Load { input, notation, sync } => {
            load::run(PairReader::open(input, *notation)?, || args.open_or_create(), *sync)
        }
        Command::Ingest { inputs, column_family } => {
            let clock = progress::clock("ingesting");
            let ingestion =
                Ingestion::open(inputs, column_family.as_deref().map(OsStrExt::as_bytes))?;
            ingestion.check_safe_from(&args.dir)?;
            if !args.dir.read_dir().is_ok_and(|mut files| files.next().is_some()) {
                ingestion.verify()?;
            }
            args.open_or_create()?.ingest_from(&ingestion)?;
            drop(clock);
            ingestion.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
            Ok(())
        }
        Command::Repair => repair::run(args.builder()?, &args.dir),
    }
}

impl Args {
    fn open(&self) -> Result<Store> {
        Ok(self.builder()?.create(false).open(&self.dir)?)
    }

    fn open_or_create(&self) -> Result<Store> {
        Ok(self.builder()?.open(&self.dir)?)
    }

    fn open_read_only(&self) -> Result<Store> {
        Ok(self.builder()?.read_only(true).open(&self.dir)?)
    }

    fn builder(&self) -> Result<StoreBuilder> {
        let mut cache = self.cache.clone();
        if cache.nvm.is_empty() {
            if cache.nvm_size.iter().any(|&size| size > 0) {
                return Err(Usage("--nvm-size needs --nvm PATH".into()).into());
            }
            // A stand-in would end with the command, before it had served a read.
            cache.nvm_size = vec![0];
        }
        Ok(Store::builder().cache(&cache.open()?))
    }
}

/// The part of `bounds` whose keys start with `prefix`.
fn within(prefix: Vec<u8>, (from, to): Bounds) -> Bounds {
    let after = prefix.iter().rposition(|&byte| byte < u8::MAX);
    let after = after.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
    let to = match (to, after) {
        (Bound::Excluded(to), Some(after)) => Bound::Excluded(to.min(after)),
        (to, after) => after.map_or(to, Bound::Excluded),
    };
    match from {
        Bound::Included(from) => (Bound::Included(from.max(prefix)), to),
        _ => (Bound::Included(prefix), to),
    }
}
