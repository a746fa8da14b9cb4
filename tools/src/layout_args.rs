//! The flags that every command that writes tables takes.

use nvtier::{Dictionary, TableOptions};

use crate::size;

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct LayoutArgs {
    /// Size of a block before compression
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "6KiB")]
    pub(crate) block_size: u64,

    /// Do not cut blocks to fit 4 KiB pages
    #[arg(long)]
    pub(crate) no_align: bool,

    /// Write the index and the filter as one block each
    #[arg(long)]
    pub(crate) no_partition: bool,

    /// How the zstd dictionary is made
    #[arg(long, value_name = "KIND", default_value = "trained")]
    pub(crate) dictionary: DictionaryArg,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum DictionaryArg {
    Trained,
    Sampled,
    None,
}

impl LayoutArgs {
    pub(crate) fn options(&self) -> TableOptions {
        TableOptions::default()
            .block_size(self.block_size.try_into().unwrap_or(usize::MAX))
            .aligned(!self.no_align)
            .partitioned(!self.no_partition)
            .dictionary(match self.dictionary {
                DictionaryArg::Trained => Dictionary::Trained,
                DictionaryArg::Sampled => Dictionary::Sampled,
                DictionaryArg::None => Dictionary::None,
            })
    }

    /// The flags that give this layout, with their values.
    pub(crate) fn flags(&self) -> String {
        let dictionary = format!("{:?}", self.dictionary).to_lowercase();
        let align = if self.no_align { " --no-align" } else { "" };
        let partition = if self.no_partition { " --no-partition" } else { "" };
        format!("--block-size {} --dictionary {dictionary}{align}{partition}", self.block_size)
    }
}
