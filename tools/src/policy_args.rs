//! The flags that tune the cache's policies, whether it is opened or only simulated.

use nvtier::{CacheBuilder, Eviction};

use crate::budget_args::{BudgetArgs, parse_amount};
use crate::size;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Policy")]
pub(crate) struct PolicyArgs {
    /// Which segment of NVM is evicted: lru, fifo or lfru [default: lfru with auto admission, else lru]
    #[arg(long, value_name = "ORDER")]
    pub(crate) eviction: Option<Eviction>,

    /// Size of the cache that sim-lru simulates [default: follows --nvm-size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) simulated_size: Option<u64>,

    /// Share of blocks that random admits, from 0 to 1 [default: what the budget allows, or else 0.5]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub(crate) random_share: Option<f64>,

    /// NVM hits that take a block to DRAM under nvm-first and bidirectional, 1 to 6 [default: 2]
    #[arg(long, value_name = "N")]
    pub(crate) promotion_hits: Option<u8>,

    /// Admit nothing while NVM's inserts and removals per lookup are over TARGET [default TARGET: 0.1]
    #[arg(long, value_name = "TARGET", value_parser = parse_amount, num_args = 0..=1, default_missing_value = "0.1")]
    pub(crate) overhead_bypass: Option<f64>,

    /// Admit nothing until DRAM first runs out of room
    #[arg(long)]
    pub(crate) small_bypass: bool,

    /// Admit blocks as they are written, without asking the admission rule
    #[arg(long)]
    pub(crate) admit_on_write: bool,

    #[command(flatten)]
    pub(crate) budget: BudgetArgs,
}

impl PolicyArgs {
    /// What was not given keeps the library's default.
    pub(crate) fn apply(&self, builder: CacheBuilder) -> CacheBuilder {
        let mut cache = builder.small_bypass(self.small_bypass).admit_on_write(self.admit_on_write);
        cache = self.eviction.into_iter().fold(cache, CacheBuilder::eviction);
        cache = self.simulated_size.into_iter().fold(cache, CacheBuilder::simulated_size);
        cache = self.random_share.into_iter().fold(cache, CacheBuilder::random_share);
        cache = self.promotion_hits.into_iter().fold(cache, CacheBuilder::promotion_hits);
        cache = self.overhead_bypass.into_iter().fold(cache, CacheBuilder::overhead_bypass);
        self.budget.apply(cache)
    }
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    parse_amount(text).ok().filter(|&share| share <= 1.0).ok_or("expected a number from 0 to 1")
}
