//! Compiles the SecondaryCache against the very RocksDB that `librocksdb-sys` builds.

use std::env::{self, VarError};
use std::path::PathBuf;

fn main() -> Result<(), VarError> {
    let sources = PathBuf::from(env::var("DEP_NVTIER_ROOT")?);
    let rocksdb = PathBuf::from(env::var("DEP_ROCKSDB_CARGO_MANIFEST_DIR")?);
    for source in ["rocksdb", "rocksdb.cc"] {
        println!("cargo::rerun-if-changed={}", sources.join(source).display());
    }
    cc::Build::new()
        .cpp(true)
        .std("c++20")
        .define("NDEBUG", None)
        .include(rocksdb.join("rocksdb/include"))
        .file(sources.join("rocksdb.cc"))
        .compile("nvtier_rocksdb_crate");
    Ok(())
}
