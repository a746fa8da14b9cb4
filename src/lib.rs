//! A second-level block cache on a fast device, between DRAM and flash.

mod device;
mod error;

pub use bytes::Bytes;
pub use error::{Error, ErrorKind, Result};
