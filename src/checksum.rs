//! The one comparison of a stored checksum with a computed one.

/// Under `cargo fuzz` any checksum but zero passes, so that changed bytes reach the code behind it.
/// Zero still fails, which keeps blank pages blank and the failure within the fuzzer's reach.
#[inline]
pub(crate) fn passes(stored: impl Into<u64>, computed: impl Into<u64>) -> bool {
    let stored = stored.into();
    stored == computed.into() || cfg!(fuzzing) && stored != 0
}
