//! The write budget, as the user sets it.

use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Budget {
    BytesPerSecond(u64),
    /// Multiples of the tier's size per day.
    Dwpd(f64),
}

impl Budget {
    /// The budget in bytes per second, for a tier of this size.
    pub(crate) fn rate(budget: Option<Self>, burst: Option<u64>, size: u64) -> Result<Option<u64>> {
        match (budget, burst) {
            (None, None) => Ok(None),
            (None, Some(_)) => Err(Error::invalid("a write burst needs a write budget")),
            (Some(Self::BytesPerSecond(rate)), _) => Ok(Some(rate)),
            (Some(Self::Dwpd(dwpd)), _) if dwpd.is_finite() && dwpd >= 0.0 => {
                Ok(Some((dwpd * size as f64 / 86_400.0) as u64))
            }
            (Some(Self::Dwpd(dwpd)), _) => {
                Err(Error::invalid(format!("a write budget cannot be {dwpd} DWPD")))
            }
        }
    }
}
