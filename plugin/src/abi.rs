//! The functions of `include/nvtier.h`, which documents them.
//!
//! Each is unsafe in the same way: a pointer is either null, which is refused, or valid for what the
//! header says of it.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Arc;
use std::{ptr, slice};

use nvtier::{Cache, Key};

use crate::failure::{self, Result, guard};
use crate::uri::Uri;
use crate::{block, registry};

type BlockFn = unsafe extern "C" fn(*mut c_void, usize, *const c_void, usize, u8);
pub(crate) type TextFn = unsafe extern "C" fn(*mut c_void, *const c_char);

#[repr(C)]
#[derive(Clone, Copy)]
struct CKey {
    id: [u8; 16],
    immutable: u8,
}

impl From<&CKey> for Key {
    fn from(key: &CKey) -> Self {
        let id = u128::from_be_bytes(key.id);
        if key.immutable == 0 { Self::mutable(id) } else { Self::immutable(id) }
    }
}

#[repr(C)]
struct Counts {
    hits: u64,
    misses: u64,
    capacity: u64,
    entries: u64,
    recovered: u64,
    skipped: u64,
    bytes_read: u64,
    bytes_written: u64,
    errors: u64,
    devices: u64,
    healthy_devices: u64,
    retired_segments: u64,
    recovery_progress: f64,
}

fn given<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| format!("{name} is NULL").into())
}

/// # Safety
///
/// `start` is null, or points to `count` items that last for `'a`.
unsafe fn items<'a, T>(start: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    if count == 0 {
        return Ok(&[]);
    }
    let start = given(ptr::NonNull::new(start.cast_mut()), name)?;
    // SAFETY: the caller's promise.
    Ok(unsafe { slice::from_raw_parts(start.as_ptr(), count) })
}

/// # Safety
///
/// `uri` is null, or a C string.
pub(crate) unsafe fn parse(uri: *const c_char) -> Result<Uri> {
    // SAFETY: the caller's promise.
    let uri = given((!uri.is_null()).then(|| unsafe { CStr::from_ptr(uri) }), "uri")?;
    let text = uri.to_str().map_err(|_| "the URI is not UTF-8: write other bytes as %XX")?;
    Ok(text.parse()?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_open(uri: *const c_char) -> *const Cache {
    // SAFETY: the header asks for a C string.
    guard(ptr::null(), || Ok(Arc::into_raw(registry::open(&unsafe { parse(uri) }?)?)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_close(cache: *const Cache) {
    guard((), || {
        if !cache.is_null() {
            // SAFETY: it is from `nvtier_open`, and each open is closed once.
            registry::close(unsafe { Arc::from_raw(cache) });
        }
        Ok(())
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_insert(
    cache: Option<&Cache>,
    key: Option<&CKey>,
    data: *const c_void,
    size: usize,
    tag: u8,
) -> c_int {
    guard(-1, || {
        // SAFETY: the header asks for `size` bytes.
        let data = unsafe { items(data.cast(), size, "data") }?;
        given(cache, "cache")?.insert(given(key, "key")?.into(), block::join(data, tag))?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_warm(
    cache: Option<&Cache>,
    key: Option<&CKey>,
    data: *const c_void,
    size: usize,
    tag: u8,
) -> c_int {
    guard(-1, || {
        // SAFETY: the header asks for `size` bytes.
        let data = unsafe { items(data.cast(), size, "data") }?;
        given(cache, "cache")?.warm(given(key, "key")?.into(), block::join(data, tag))?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_lookup(
    cache: Option<&Cache>,
    keys: *const CKey,
    count: usize,
    found: Option<BlockFn>,
    context: *mut c_void,
) -> isize {
    guard(-1, || {
        let (cache, found) = (given(cache, "cache")?, given(found, "found")?);
        let lend = |index, block: Option<&[u8]>| {
            let Some((data, tag)) = block.and_then(block::split) else { return 0 };
            // SAFETY: the callback is the caller's, and the block outlives the call.
            unsafe { found(context, index, data.as_ptr().cast(), data.len(), tag) };
            1
        };
        // SAFETY: the header asks for `count` keys.
        Ok(match unsafe { items(keys, count, "keys") }? {
            [key] => lend(0, cache.get(key.into()).as_deref()),
            keys => {
                let blocks = cache.get_many(&Vec::from_iter(keys.iter().map(Key::from)));
                blocks.iter().enumerate().map(|(index, block)| lend(index, block.as_deref())).sum()
            }
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn nvtier_may_contain(cache: Option<&Cache>, key: Option<&CKey>) -> c_int {
    guard(-1, || Ok(given(cache, "cache")?.may_contain(given(key, "key")?.into()).into()))
}

#[unsafe(no_mangle)]
extern "C" fn nvtier_hits(cache: Option<&Cache>, key: Option<&CKey>) -> c_int {
    guard(-1, || Ok(given(cache, "cache")?.nvm_hits(given(key, "key")?.into()).unwrap_or(0).into()))
}

#[unsafe(no_mangle)]
extern "C" fn nvtier_remove(cache: Option<&Cache>, key: Option<&CKey>) -> c_int {
    guard(-1, || Ok(given(cache, "cache")?.remove(given(key, "key")?.into()).map(|()| 0)?))
}

#[unsafe(no_mangle)]
extern "C" fn nvtier_flush(cache: Option<&Cache>) -> c_int {
    guard(-1, || Ok(given(cache, "cache")?.flush().map(|()| 0)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_stats(cache: Option<&Cache>, out: *mut Counts, size: usize) -> c_int {
    guard(-1, || {
        let stats = given(cache, "cache")?.stats();
        let out = given(ptr::NonNull::new(out), "counts")?.cast::<u8>();
        let nvm = stats.nvm.unwrap_or_default();
        let counts = Counts {
            hits: stats.dram_hits + stats.nvm_hits,
            misses: stats.misses,
            capacity: nvm.capacity,
            entries: nvm.entries,
            recovered: nvm.recovered,
            skipped: nvm.skipped.total(),
            bytes_read: nvm.bytes_read,
            bytes_written: nvm.bytes_written,
            errors: nvm.read_errors + nvm.write_errors,
            devices: nvm.devices.len() as u64,
            healthy_devices: nvm.devices.iter().filter(|device| device.healthy).count() as u64,
            retired_segments: nvm.retired_segments,
            recovery_progress: if nvm.devices.is_empty() { 1.0 } else { nvm.recovery_progress },
        };
        // SAFETY: `out` has `size` bytes, which another release's header makes more or fewer than ours.
        unsafe {
            out.write_bytes(0, size);
            out.copy_from(ptr::NonNull::from(&counts).cast(), size.min(size_of::<Counts>()));
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nvtier_metrics(
    cache: Option<&Cache>,
    take: Option<TextFn>,
    context: *mut c_void,
) -> c_int {
    guard(-1, || {
        let text = CString::new(given(cache, "cache")?.stats().prometheus().to_string())?;
        // SAFETY: the callback is the caller's, and the text outlives the call.
        unsafe { given(take, "take")?(context, text.as_ptr()) };
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn nvtier_last_error() -> *const c_char {
    failure::last_error()
}
