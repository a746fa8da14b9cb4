//! What each command does to the items. Each is atomic, as it holds its key's lock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nvtier::{Error, ErrorKind, Result};
use tokio::sync::{MutexGuard, RwLockReadGuard};

use super::keeper::Items;
use crate::output::printable;
use crate::serve::command::{Command, Count, Delete, Fault, Found, Get, Mode, Outcome, Store};
use crate::serve::counters::Event;
use crate::serve::item::{self, Item, NEVER, date_of};

/// How long a write to a full store waits for dead items to be removed, and how often it tries.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// The right to change one key. The whole change counts as made at `now`.
struct Turn<'a> {
    now: u32,
    _guards: (RwLockReadGuard<'a, ()>, MutexGuard<'a, ()>),
}

impl Items {
    /// Any command but `Stats`.
    pub(in crate::serve) async fn run(self: &Arc<Self>, key: &Bytes, command: &Command) -> Outcome {
        let (mut result, mut deadline) = (self.attempt(key, command).await, None);
        while result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Full) {
            let has_hope = self.ask_for_room()
                && Instant::now() < *deadline.get_or_insert(Instant::now() + PATIENCE);
            if has_hope {
                self.counters.count(Event::WaitedForRoom);
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            // Even without hope, as the last dead item may have gone since the attempt before.
            result = self.attempt(key, command).await;
            if !has_hope {
                break;
            }
        }
        if let (Err(_), Command::Store(store)) = (&result, command)
            && (store.mode, store.cas, store.is_unheard) == (Mode::Set, None, true)
        {
            // The client goes on as if the old value had been replaced.
            let _ = self.remove(key).await;
        }
        let outcome = result.unwrap_or_else(|error| Outcome::Refused(fault_of(&error)));
        self.counters.count_command(command, &outcome);
        outcome
    }

    /// The outcome of a `get` that only reads and has found this; `None` if it has to be run after all.
    pub(in crate::serve) fn conclude(&self, get: &Get, item: Option<Item>) -> Option<Outcome> {
        let outcome = match item {
            Some(item) if get.can_win && item.is_stale && !item.is_won => return None,
            Some(item) => Outcome::Found(item.into()),
            None => Outcome::NotFound,
        };
        self.counters.count_command(&Command::Get(*get), &outcome);
        Some(outcome)
    }

    async fn attempt(self: &Arc<Self>, key: &Bytes, command: &Command) -> Result<Outcome> {
        match command {
            Command::Get(get) => self.get(key, get).await,
            Command::Store(store) => self.store(key, store).await,
            Command::Delete(delete) => self.delete(key, delete).await,
            Command::Count(count) => self.count(key, count).await,
            Command::StoreTooLarge(removes) => {
                if *removes {
                    self.remove(key).await?;
                }
                Ok(Outcome::Refused(Fault::TooLarge))
            }
            Command::FlushAll { delay } => {
                let date = date_of(*delay, item::now());
                self.settle_async(Some(date)).await.map(|()| Outcome::Done)
            }
            Command::Refuse(fault) => Ok(Outcome::Refused(fault.clone())),
            Command::Stats | Command::Version | Command::Noop | Command::Quit => Ok(Outcome::Done),
        }
    }

    async fn get(self: &Arc<Self>, key: &Bytes, get: &Get) -> Result<Outcome> {
        // Most calls change nothing, and so work on a store that takes no writes.
        let now = item::now();
        let old = self.read(key, now).await?;
        let may_hide_item = old.is_none() && get.touch.is_some() && self.backend.is_cache();
        if let (outcome, false) = plan_get(get, old, now, || 0)
            && !may_hide_item
        {
            return Ok(outcome);
        }
        let turn = self.take_turn(key).await?;
        let old = self.read_to_change(key, turn.now).await?;
        let (outcome, has_changed) = plan_get(get, old, turn.now, || self.epoch.new_cas());
        if let (Outcome::Found(found), true) = (&outcome, has_changed) {
            self.put(key, &found.item).await?;
        }
        Ok(outcome)
    }

    async fn store(self: &Arc<Self>, key: &Bytes, store: &Store) -> Result<Outcome> {
        let Store { mode, flags, cas, ref data, .. } = *store;
        let turn = self.take_turn(key).await?;
        let expires = date_of(store.expiry, turn.now);
        let new = Item { expires, flags, data: data.clone(), ..Item::default() };
        let old = match (mode, cas) {
            (Mode::Set, None) => None,
            _ => self.read_to_change(key, turn.now).await?,
        };
        let mut item = match (mode, cas, old) {
            (Mode::Set, None, _) | (Mode::Add, _, None) | (Mode::Replace, None, Some(_)) => new,
            (Mode::Set | Mode::Replace, Some(_), None) => return Ok(Outcome::NotFound),
            (Mode::Set | Mode::Replace, Some(cas), Some(old)) if cas == old.cas => new,
            (Mode::Set | Mode::Replace, Some(cas), Some(old)) => {
                if !store.stale_if_late || cas > old.cas {
                    return Ok(Outcome::Exists);
                }
                Item { expires: old.expires, is_stale: true, is_won: old.is_won, ..new }
            }
            (Mode::Append | Mode::Prepend, _, Some(old)) => {
                if cas.is_some_and(|cas| cas != 0 && cas != old.cas) {
                    return Ok(Outcome::Exists);
                } else if old.data.len() + data.len() > self.max_value_bytes {
                    return Ok(Outcome::Refused(Fault::TooLarge));
                }
                let parts =
                    if mode == Mode::Append { [&old.data, data] } else { [data, &old.data] };
                let data = parts.map(|part| &part[..]).concat().into();
                Item { expires: old.expires, flags: old.flags, data, ..new }
            }
            (Mode::Add, _, Some(_)) | (_, _, None) => return Ok(Outcome::NotStored),
        };
        item.cas = self.epoch.new_cas();
        self.put(key, &item).await.map(|()| Outcome::Stored { cas: item.cas })
    }

    async fn delete(self: &Arc<Self>, key: &Bytes, delete: &Delete) -> Result<Outcome> {
        let is_another = |old: &Item| delete.cas.is_some_and(|cas| cas != old.cas);
        if !delete.marks_stale {
            // Without the gate, which may need a write, as this must work on a full disk.
            let _lock = self.lock_of(key).lock().await;
            let outcome = match self.read(key, item::now()).await {
                Ok(Some(old)) if is_another(&old) => return Ok(Outcome::Exists),
                Ok(None) => Outcome::NotFound,
                // A damaged item counts, so that it can be got rid of.
                Ok(Some(_)) | Err(_) => Outcome::Done,
            };
            return self.backend.remove(key).await.map(|()| outcome);
        }
        let turn = self.take_turn(key).await?;
        let Some(old) = self.read_to_change(key, turn.now).await? else {
            return Ok(Outcome::NotFound);
        };
        if is_another(&old) {
            return Ok(Outcome::Exists);
        }
        let expires = delete.touch.map_or(old.expires, |expiry| date_of(expiry, turn.now));
        let item =
            Item { cas: self.epoch.new_cas(), expires, is_stale: true, is_won: false, ..old };
        self.put(key, &item).await.map(|()| Outcome::Done)
    }

    async fn count(self: &Arc<Self>, key: &Bytes, count: &Count) -> Result<Outcome> {
        let turn = self.take_turn(key).await?;
        let (number, flags, earlier_expiry, expiry) = match self
            .read_to_change(key, turn.now)
            .await?
        {
            // As in memcached, an empty item is no number whatever its `cas`.
            Some(old) if count.cas.is_some_and(|cas| cas != old.cas) && !old.data.is_empty() => {
                return Ok(Outcome::Exists);
            }
            Some(old) => {
                let Some(number) = old.number() else {
                    return Ok(Outcome::Refused(Fault::NotANumber));
                };
                let step = if count.up { u64::wrapping_add } else { u64::saturating_sub };
                (step(number, count.delta), old.flags, old.expires, count.touch)
            }
            None => {
                let Some((first, expiry)) = count.create else { return Ok(Outcome::NotFound) };
                (first, 0, NEVER, count.touch.or(Some(expiry)))
            }
        };
        let expires = expiry.map_or(earlier_expiry, |expiry| date_of(expiry, turn.now));
        let (cas, data) = (self.epoch.new_cas(), number.to_string().into());
        let item = Item { cas, expires, flags, data, ..Item::default() };
        self.put(key, &item).await?;
        Ok(Outcome::Found(Found { item, earlier_expiry, has_won: false }))
    }

    async fn remove(&self, key: &[u8]) -> Result<()> {
        let _lock = self.lock_of(key).lock().await;
        self.backend.remove(key).await
    }

    async fn take_turn(self: &Arc<Self>, key: &[u8]) -> Result<Turn<'_>> {
        loop {
            let guards = (self.epoch.gate.read().await, self.lock_of(key).lock().await);
            let now = item::now();
            if !self.epoch.is_outdated(now) {
                return Ok(Turn { now, _guards: guards });
            }
            drop(guards);
            self.settle_async(None).await?;
        }
    }

    async fn settle_async(self: &Arc<Self>, date: Option<u32>) -> Result<()> {
        let items = Arc::clone(self);
        match tokio::task::spawn_blocking(move || items.settle(date)).await {
            Ok(outcome) => outcome,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is closing, and is about to drop this task.
            Err(_) => std::future::pending().await,
        }
    }
}

/// What a get comes to, and whether its item has to be written.
fn plan_get(get: &Get, old: Option<Item>, now: u32, new_cas: impl Fn() -> u64) -> (Outcome, bool) {
    let (earlier_expiry, is_new) = (old.as_ref().map_or(NEVER, |old| old.expires), old.is_none());
    let created =
        |expiry| Item { cas: new_cas(), expires: date_of(expiry, now), ..Item::default() };
    let Some(mut item) = old.or_else(|| get.create.map(created)) else {
        return (Outcome::NotFound, false);
    };
    item.expires = get.touch.map_or(item.expires, |expiry| date_of(expiry, now));
    let ends_before = |limit| item.expires != NEVER && item.expires < date_of(limit, now);
    let has_won = get.can_win
        && !item.is_won
        && (is_new || item.is_stale || get.win_before.is_some_and(ends_before));
    item.is_won |= has_won;
    let has_changed = has_won || item.expires != earlier_expiry;
    (Outcome::Found(Found { item, earlier_expiry, has_won }), has_changed)
}

fn fault_of(error: &Error) -> Fault {
    match error.kind() {
        ErrorKind::Full => Fault::Full,
        _ => Fault::Failed(printable(&error.to_string())),
    }
}
