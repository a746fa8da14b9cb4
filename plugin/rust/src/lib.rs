//! Puts an nvtier cache on a fast device behind the `rocksdb` crate's block cache.

#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io;

// For the C interface, which the C++ calls.
use nvtier_plugin as _;
use rocksdb::{AsRawPtr, Options};

unsafe extern "C" {
    fn nvtier_rocksdb_reset_options(options: *mut c_void);
    fn nvtier_rocksdb_attach_owned(
        uri: *const c_char,
        options: *mut c_void,
        owner: *mut c_void,
        release: unsafe extern "C" fn(*mut c_void),
        refused: unsafe extern "C" fn(*mut c_void, *const c_char),
        context: *mut c_void,
    ) -> c_int;
}

/// Gives `options` an LRU block cache of the URI's `block_cache` bytes, with nvtier as its secondary
/// cache. It also has the blocks of deleted files freed, and the hot part of new files warmed. With
/// `compressed_cache` too, the block cache is RocksDB's tiered one, with nvtier as its NVM tier.
///
/// Call it last: after [`Options::set_block_based_table_factory`], whose other settings it keeps, and
/// after setting the environment, the comparator and the statistics. With column families, call it on
/// the database's options and on each family's. Calls with the same URI share both caches.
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
    let (uri, mut reason) = (CString::new(uri)?, String::new());
    let owner = Box::into_raw(Box::new(owner_of(options))).cast();
    // SAFETY: a `rocksdb_options_t` is a `rocksdb::Options`, and this one is ours alone to change.
    // `reason` outlives the call.
    let outcome = unsafe {
        let (options, reason) = (options.as_raw_ptr().cast(), (&raw mut reason).cast());
        nvtier_rocksdb_attach_owned(uri.as_ptr(), options, owner, release, keep_reason, reason)
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::other(reason)) }
}

/// nvtier points to the comparator and the environment. The result keeps both alive, even if the
/// caller replaces them.
fn owner_of(options: &Options) -> Options {
    let owner = options.clone();
    // The Rust half of a clone shares the two. Its C++ half would also keep open the device of an
    // earlier `attach`.
    // SAFETY: a `rocksdb_options_t` is a `rocksdb::Options`, and nobody else has this one.
    unsafe { nvtier_rocksdb_reset_options(owner.as_raw_ptr().cast()) };
    owner
}

unsafe extern "C" fn release(owner: *mut c_void) {
    // SAFETY: `attach` has passed a boxed `Options`, which is `Send`, and gets it back once.
    drop(unsafe { Box::from_raw(owner.cast::<Options>()) });
}

unsafe extern "C" fn keep_reason(reason: *mut c_void, text: *const c_char) {
    // SAFETY: `attach` has passed a `String`, and the text is a C string.
    unsafe { *reason.cast::<String>() = CStr::from_ptr(text).to_string_lossy().into_owned() };
}
