//! Compiles the SecondaryCache against the very RocksDB that `librocksdb-sys` builds.

use std::env::{self, VarError};
use std::path::PathBuf;

fn main() -> Result<(), VarError> {
    let sources = PathBuf::from(env::var("DEP_NVTIER_ROOT")?).join("rocksdb");
    let rocksdb = PathBuf::from(env::var("DEP_ROCKSDB_CARGO_MANIFEST_DIR")?);
    println!("cargo::rerun-if-changed={}", sources.display());
    cc::Build::new()
        .cpp(true)
        .std("c++20")
        .define("NDEBUG", None)
        .include(rocksdb.join("rocksdb/include"))
        .files([sources.join("factories.cc"), sources.join("secondary_cache.cc")])
        .compile("nvtier_rocksdb_crate");
    Ok(())
}
