//! Entries that go to NVM at the pace of its device: large ones, and those that wait for room.

use std::panic::{self, AssertUnwindSafe};

use bytes::Bytes;

use super::entry::Entry;
use super::parts::{self, MAX_VALUE_BYTES};
use super::record::Body;
use super::value::TypedValue;
use crate::cache::codec::{Loaded, PLAIN};
use crate::cache::dram::Caller;
use crate::cache::key::HashedKey;
use crate::cache::nvm::Nvm;
use crate::cache::policy::Claim;
use crate::cache::waiting::{self, SLOW_CALLS};

/// Whether [`prepare`] has anything to do.
pub(super) fn must_wait<V: TypedValue>(nvm: &Nvm, key: &HashedKey, loaded: &Loaded) -> bool {
    let wants_room = || Entry::<V>::of(&loaded.block).is_some_and(|it| it.options.waits_for_room);
    !loaded.hints.skips_nvm && (is_large(nvm, loaded) || wants_room() && nvm.is_behind(key))
}

/// Waits until the entry can be offered. If it is large and NVM takes its parts, what is returned has
/// the record that names them.
pub(super) async fn prepare<V: TypedValue>(
    nvm: &Nvm,
    key: &HashedKey,
    mut loaded: Loaded,
    claim: Claim,
    caller: Caller,
) -> Loaded {
    if is_large(nvm, &loaded) {
        let claim = if loaded.hints.skips_admission { Claim::Inherited } else { claim };
        let record = match nvm.admits_large(key, loaded.stored_bytes, claim) {
            true => write_parts::<V>(nvm, &loaded, caller).await,
            false => None,
        };
        (loaded.hints.skips_nvm, loaded.hints.skips_admission) = (record.is_none(), true);
        let Some(record) = record else { return loaded };
        loaded = loaded.stored_as(PLAIN, record);
    }
    waiting::until(caller, || (!nvm.is_behind(key)).then_some(())).await;
    loaded
}

fn is_large(nvm: &Nvm, loaded: &Loaded) -> bool {
    loaded.stored_bytes > nvm.max_block_bytes()
}

async fn write_parts<V: TypedValue>(nvm: &Nvm, loaded: &Loaded, caller: Caller) -> Option<Bytes> {
    let contents = loaded.block.clone();
    let encode = move || {
        panic::catch_unwind(AssertUnwindSafe(|| Entry::<V>::of(&contents)?.value.encode())).ok()?
    };
    let value = if caller == Caller::Thread { encode() } else { SLOW_CALLS.run(encode).await };
    let value = value.filter(|value| value.len() <= MAX_VALUE_BYTES)?;
    let first_id = parts::write(nvm, &value, caller).await?;
    let body = Body::Parts { first_id, value_bytes: value.len() as u32 };
    Some(Entry::<V>::of(&loaded.block)?.record(body))
}
