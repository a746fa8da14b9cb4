//! What can be asked for one entry.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::cache::contents::Hints;

/// The expiry and the hints of one entry of a [`TypedCache`](crate::TypedCache). By default it has none.
///
/// ```
/// use std::time::Duration;
/// use nvtier::{Cache, EntryOptions, TypedCache};
///
/// let sessions: TypedCache<String, String> = Cache::builder().open_typed()?;
/// let options = EntryOptions::default().expires_in(Duration::from_secs(60)).dram_only();
/// sessions.insert_with("token".into(), "secret".into(), options)?;
/// # Ok::<(), nvtier::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct EntryOptions {
    /// In microseconds since 1970.
    pub(super) expires_at: Option<u64>,
    pub(super) hints: Hints,
    pub(super) waits_for_room: bool,
}

impl EntryOptions {
    /// From this time on, by the system's clock, the entry is a miss. That holds across restarts.
    pub fn expires_at(self, time: SystemTime) -> Self {
        Self { expires_at: Some(micros_since_1970(time)), ..self }
    }

    /// As [`expires_at`](Self::expires_at), counted from this call.
    pub fn expires_in(self, time: Duration) -> Self {
        let time = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        Self { expires_at: Some(micros_since_1970(SystemTime::now()).saturating_add(time)), ..self }
    }

    /// The entry is never written to NVM. It undoes [`nvm_only`](Self::nvm_only).
    pub fn dram_only(mut self) -> Self {
        (self.hints.skips_dram, self.hints.skips_nvm) = (false, true);
        self
    }

    /// The entry is never kept in DRAM, so it is not cached at all unless NVM takes it. It undoes
    /// [`dram_only`](Self::dram_only).
    pub fn nvm_only(mut self) -> Self {
        (self.hints.skips_dram, self.hints.skips_nvm) = (true, false);
        self
    }

    /// The entry goes to NVM without asking the admission rule. The write budget, the bypass rules
    /// and the [room](Self::wait_for_room) in the write buffer still apply.
    pub fn admit(mut self) -> Self {
        self.hints.skips_admission = true;
        self
    }

    /// If the write buffer is too full, the call waits for the device, for five seconds at most.
    /// Without this NVM skips the entry, as a reader should not wait for a write.
    pub fn wait_for_room(self) -> Self {
        Self { waits_for_room: true, ..self }
    }

    #[inline]
    pub(super) fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|time| time <= micros_since_1970(SystemTime::now()))
    }
}

fn micros_since_1970(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_micros()).unwrap_or(u64::MAX)
}
