//! The flags that limit writes to NVM.

use nvtier::{CacheBuilder, RecordsBuilder};

use crate::size;

#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(next_help_heading = "Wear")]
pub(crate) struct BudgetArgs {
    /// Most bytes written to NVM per second, on average [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) write_budget: Option<u64>,

    /// The same limit, in multiples of the NVM tier's size per day
    #[arg(long, value_name = "N", value_parser = parse_amount, conflicts_with = "write_budget")]
    pub(crate) write_budget_dwpd: Option<f64>,

    /// Most allowance that the budget can save up [default: the NVM tier's size]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pub(crate) write_burst: Option<u64>,
}

impl BudgetArgs {
    pub(crate) fn apply(&self, mut builder: CacheBuilder) -> CacheBuilder {
        builder = self.write_budget.into_iter().fold(builder, CacheBuilder::write_budget);
        builder = self.write_budget_dwpd.into_iter().fold(builder, CacheBuilder::write_budget_dwpd);
        self.write_burst.into_iter().fold(builder, CacheBuilder::write_burst)
    }

    pub(crate) fn apply_to_records(&self, mut builder: RecordsBuilder) -> RecordsBuilder {
        builder = self.write_budget.into_iter().fold(builder, RecordsBuilder::write_budget);
        builder =
            self.write_budget_dwpd.into_iter().fold(builder, RecordsBuilder::write_budget_dwpd);
        self.write_burst.into_iter().fold(builder, RecordsBuilder::write_burst)
    }
}

pub(crate) fn parse_amount(text: &str) -> Result<f64, &'static str> {
    let amount = text.parse().ok().filter(|amount| (0.0..f64::INFINITY).contains(amount));
    amount.ok_or("expected a number of 0 or more, such as 0.1")
}
