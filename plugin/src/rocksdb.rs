//! What the C++ in `rocksdb/` needs beyond the C interface. That may be compiled by the `rocksdb`
//! feature, by RocksDB's own build, or by the `nvtier-rocksdb` crate.

use std::ffi::{c_char, c_int};

use crate::abi;
use crate::failure::guard;

/// Gives the URI's `block_cache` and `compressed_cache`, with 0 for one that it lacks.
#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_rocksdb_sizes(
    uri: *const c_char,
    block_cache: &mut u64,
    compressed_cache: &mut u64,
) -> c_int {
    guard(-1, || {
        // SAFETY: `factories.cc` passes a C string.
        (*block_cache, *compressed_cache) = unsafe { abi::parse(uri) }?.rocksdb_sizes();
        Ok(0)
    })
}

/// A shared library exports only what Rust defines.
#[cfg(feature = "rocksdb")]
#[unsafe(no_mangle)]
extern "C" fn nvtier_rocksdb_register() {
    unsafe extern "C" {
        safe fn nvtier_register_default();
    }
    nvtier_register_default();
}
