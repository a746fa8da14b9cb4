//! The files beside the tables in a RocksDB directory, which say what the tables mean.

pub mod batch;
pub mod log;
pub mod manifest;
#[cfg(test)]
mod tests;
