//! What the C++ in `rocksdb/` needs beyond the C interface. That may be compiled by the `rocksdb`
//! feature, by RocksDB's own build, or by the `nvtier-rocksdb` crate.

use std::ffi::{c_char, c_int};

use nvtier::Admission;

use crate::abi;
use crate::failure::guard;

/// The URI's options that are for RocksDB, as `rocksdb/settings.h` declares them.
#[repr(C)]
struct Settings {
    block_cache: u64,
    compressed_cache: u64,
    warms: bool,
    watches_checksums: bool,
    is_auto: bool,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_rocksdb_settings(uri: *const c_char, settings: &mut Settings) -> c_int {
    guard(-1, || {
        // SAFETY: `settings.cc` passes a C string.
        let uri = unsafe { abi::parse(uri) }?;
        *settings = Settings {
            block_cache: uri.bytes("block_cache").unwrap_or(0),
            compressed_cache: uri.bytes("compressed_cache").unwrap_or(0),
            warms: !uri.is_turned_off("warm"),
            watches_checksums: !uri.is_turned_off("watch_checksums"),
            is_auto: uri.admission() == Admission::Auto,
        };
        Ok(0)
    })
}

/// A shared library exports only what Rust defines, so `build.rs` gives the C++ functions other names.
#[cfg(feature = "rocksdb")]
mod exports {
    use std::ffi::{c_char, c_int, c_void};

    use crate::abi::TextFn;

    unsafe extern "C" {
        safe fn nvtier_cxx_register();
        fn nvtier_cxx_attach(
            uri: *const c_char,
            options: *mut c_void,
            db_options: *mut c_void,
            family_options: *mut c_void,
            refused: Option<TextFn>,
            context: *mut c_void,
        ) -> c_int;
    }

    #[unsafe(no_mangle)]
    extern "C" fn nvtier_rocksdb_register() {
        nvtier_cxx_register();
    }

    #[unsafe(no_mangle)]
    unsafe extern "C" fn nvtier_rocksdb_attach(
        uri: *const c_char,
        options: *mut c_void,
        db_options: *mut c_void,
        family_options: *mut c_void,
        refused: Option<TextFn>,
        context: *mut c_void,
    ) -> c_int {
        // SAFETY: the two have the same contract, in `nvtier.h`.
        unsafe { nvtier_cxx_attach(uri, options, db_options, family_options, refused, context) }
    }
}
