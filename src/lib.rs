//! A second-level block cache on a fast device, between DRAM and flash.

mod device;
mod error;
mod table;

pub use bytes::Bytes;
pub use error::{Error, ErrorKind, Result};
pub use table::{Dictionary, TableOptions, TableWriter};
