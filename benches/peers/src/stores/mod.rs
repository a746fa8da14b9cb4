//! The rows that compare key-value stores.

mod db;
pub mod linkbench;
mod ours;
pub mod point_reads;
#[cfg(feature = "rocksdb")]
mod rocks;

/// An array of what a generic function returns for each layout of RocksDB that is built.
macro_rules! each_peer {
    ($function:ident($($argument:expr),*)) => {
        [
            #[cfg(feature = "rocksdb")]
            $function::<$crate::stores::rocks::Rocks<16>>($($argument),*),
            #[cfg(feature = "rocksdb")]
            $function::<$crate::stores::rocks::Rocks<6>>($($argument),*),
        ]
    };
}
use each_peer;
