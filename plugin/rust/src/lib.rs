//! Puts an nvtier cache on a fast device behind the `rocksdb` crate's block cache.

#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

use std::ffi::{CStr, CString};
use std::{io, ptr};

use librocksdb_sys as ffi;
// For the C interface, which the C++ calls.
use nvtier_plugin as _;
use rocksdb::{AsRawPtr, Options};

unsafe extern "C" {
    safe fn nvtier_register_default();
}

/// Gives `options` an LRU block cache of the URI's `block_cache` bytes, with nvtier as its secondary
/// cache. With `compressed_cache` too, it is RocksDB's tiered cache, with nvtier as its NVM tier.
///
/// Call it after [`Options::set_block_based_table_factory`], whose other settings it keeps.
/// Databases that are opened with the same `options` share both caches.
///
/// ```no_run
/// let mut options = rocksdb::Options::default();
/// nvtier_rocksdb::attach(&mut options, "nvtier:///fast/cache.nv?size=100GiB&block_cache=1GiB")?;
/// let db = rocksdb::DB::open(&options, "db")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn attach(options: &mut Options, uri: &str) -> io::Result<()> {
    let invalid = |message| io::Error::new(io::ErrorKind::InvalidInput, message);
    uri.parse::<nvtier_plugin::Uri>().map_err(|error| invalid(error.to_string()))?;
    // These mean something in an option string.
    let uri = uri.trim().replace(';', "%3B").replace('{', "%7B").replace('}', "%7D");
    // Without `id=`, RocksDB takes the URI for options of the cache that is there, and ignores it.
    let setting = CString::new(format!("block_based_table_factory={{block_cache={{id={uri}}}}}"))?;

    nvtier_register_default();
    // `Options::get_options_from_string` would lose hold of what the options borrow, such as an `Env`.
    let (base, mut error) = (options.clone(), ptr::null_mut());
    // SAFETY: both options are alive, and the one that is written is ours alone. An error is a C
    // string that is ours to free.
    unsafe {
        let (from, to) = (base.as_raw_ptr(), options.as_raw_ptr());
        ffi::rocksdb_get_options_from_string(from, setting.as_ptr(), to, &mut error);
        if error.is_null() {
            return Ok(());
        }
        let message = CStr::from_ptr(error).to_string_lossy().into_owned();
        ffi::rocksdb_free(error.cast());
        Err(io::Error::other(message))
    }
}
