//! How blocks move between DRAM and NVM.

use crate::choice::choice;

choice! {
    /// Which tier a block enters, and when it moves. Admission decides on every write to NVM.
    #[derive(Default)]
    pub enum Placement ("placement") {
        /// As in MyNVM: a block from flash goes to both tiers, and an NVM hit goes to DRAM.
        #[default]
        Through = "through",
        /// A block from flash goes to DRAM, and to NVM when DRAM evicts it. There it stays.
        DramFirst = "dram-first",
        /// A block from flash goes to NVM, and to DRAM once it has enough hits, or if NVM does not
        /// take it.
        NvmFirst = "nvm-first",
        /// As `DramFirst`, but a block with enough hits on NVM returns to DRAM.
        Bidirectional = "bidirectional",
    }
}

/// A placement with its threshold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Routing {
    pub(crate) placement: Placement,
    pub(crate) promotion_hits: u8,
}

impl Routing {
    pub(crate) fn through(self) -> Self {
        Self { placement: Placement::Through, ..self }
    }

    /// Whether a new block goes to DRAM. `offer` puts it to NVM, and says whether it was taken.
    #[inline]
    pub(crate) fn place(self, offer: impl FnOnce() -> bool) -> bool {
        match self.placement {
            Placement::Through => {
                offer();
                true
            }
            Placement::NvmFirst => !offer(),
            Placement::DramFirst | Placement::Bidirectional => true,
        }
    }

    /// Whether an NVM hit, which makes this many, goes to DRAM. NVM keeps its copy, which saves a
    /// write when the block comes back.
    #[inline]
    pub(crate) fn promotes(self, hits: u8) -> bool {
        match self.placement {
            Placement::Through => true,
            Placement::DramFirst => false,
            Placement::NvmFirst | Placement::Bidirectional => hits >= self.promotion_hits,
        }
    }

    /// Whether what DRAM evicts is offered to NVM.
    #[inline]
    pub(crate) fn demotes(self) -> bool {
        self.placement != Placement::Through
    }
}
