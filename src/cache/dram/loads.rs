//! The loads in flight in one shard (single flight), and who may wait for which.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::thread::{self, ThreadId};

use hashbrown::HashTable;

use super::promise::Promise;
use super::pulse::Pulse;
use crate::cache::codec::Loaded;
use crate::cache::key::{HashedKey, KeyHash};

/// How a shared load ended. On `None` its followers must look again.
pub(crate) type Outcome = Promise<Option<Loaded>>;

/// Who looks a block up. The futures of a thread block, and so are ready when they are first polled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    Thread,
    /// A task that can do the work again cheaply. It waits for no other task's read, as that future may
    /// be kept unpolled until this one is done, like those of a buffered stream.
    Task,
    /// A task that would run a user's loader or read a large value, and so waits for any other.
    PatientTask,
}

/// Why a task that leads a load may not be running. A thread that waited for it could then be the
/// one that has to poll it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Suspension {
    /// It awaits a device. Only a patient task waits for it.
    Reading,
    /// It awaits its loader, and was running on this thread. Any other may wait.
    Loading(ThreadId),
}

/// Names a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket {
    hash: KeyHash,
    number: u64,
}

pub(super) enum Role {
    Lead(Ticket),
    /// With the load's ticket if a task leads it, as only a task can stall.
    Follow(Outcome, Option<Ticket>),
    /// Someone else leads, for whom the caller must not wait.
    Alone,
}

#[derive(Default)]
pub(super) struct Loads {
    table: HashTable<Load>,
    tickets: u64,
}

struct Load {
    key: HashedKey,
    number: u64,
    leader: Caller,
    suspension: Option<(Suspension, Pulse)>,
    /// Made by the first follower. Most loads have none.
    outcome: Option<Outcome>,
}

/// Those who wait for a load that has ended. Tell them once the shard is unlocked, as waking a task
/// runs its executor's code. Dropping it sends them to look again.
#[derive(Default)]
pub(super) struct Followers(Option<Outcome>, Option<Loaded>);

impl Followers {
    #[inline]
    pub(super) fn give(&mut self, loaded: &Loaded) {
        self.1 = self.0.as_ref().map(|_| loaded.clone());
    }
}

impl Drop for Followers {
    #[inline]
    fn drop(&mut self) {
        if let Some(outcome) = &self.0 {
            outcome.keep(self.1.take());
        }
    }
}

impl Loads {
    #[inline]
    pub(super) fn join(&mut self, key: &HashedKey, caller: Caller) -> Role {
        if let Some(load) = self.table.find_mut(key.hash.for_table(), |load| load.key == *key) {
            let is_stuck =
                load.suspension.as_ref().is_some_and(|&(suspension, _)| match suspension {
                    Suspension::Reading => caller != Caller::PatientTask,
                    Suspension::Loading(thread) => {
                        caller == Caller::Thread && thread == thread::current().id()
                    }
                });
            if is_stuck || IS_LOADING.get() {
                return Role::Alone;
            }
            let ticket = Ticket { hash: key.hash, number: load.number };
            let outcome = load.outcome.get_or_insert_with(Promise::new).clone();
            return Role::Follow(outcome, (load.leader != Caller::Thread).then_some(ticket));
        }
        self.tickets += 1;
        let load = Load {
            key: *key,
            number: self.tickets,
            leader: caller,
            suspension: None,
            outcome: None,
        };
        self.table.insert_unique(key.hash.for_table(), load, |load| load.key.hash.for_table());
        Role::Lead(Ticket { hash: key.hash, number: self.tickets })
    }

    pub(super) fn contains(&self, ticket: Ticket) -> bool {
        self.table.find(ticket.hash.for_table(), |load| load.number == ticket.number).is_some()
    }

    /// That of the task which leads the load, once it has been suspended.
    pub(super) fn pulse(&self, ticket: Ticket) -> Option<Pulse> {
        let load = self.table.find(ticket.hash.for_table(), |load| load.number == ticket.number)?;
        load.suspension.as_ref().map(|(_, pulse)| pulse.clone())
    }

    /// `None` if the load has been cancelled.
    #[inline]
    pub(super) fn end(&mut self, ticket: Ticket) -> Option<Followers> {
        self.take(ticket.hash, |load| load.number == ticket.number)
    }

    #[inline]
    pub(super) fn cancel(&mut self, key: &HashedKey) -> Option<Followers> {
        self.take(key.hash, |load| load.key == *key)
    }

    pub(super) fn cancel_all(&mut self) -> Vec<Followers> {
        self.table.drain().map(|load| Followers(load.outcome, None)).collect()
    }

    /// Returns the followers that must look again, as some may not be patient.
    pub(super) fn suspend(
        &mut self,
        ticket: Ticket,
        suspension: Suspension,
        pulse: &Pulse,
    ) -> Option<Followers> {
        let load =
            self.table.find_mut(ticket.hash.for_table(), |load| load.number == ticket.number)?;
        load.suspension = Some((suspension, pulse.clone()));
        (suspension == Suspension::Reading).then(|| Followers(load.outcome.take(), None))
    }

    #[inline]
    fn take(&mut self, hash: KeyHash, is_wanted: impl Fn(&Load) -> bool) -> Option<Followers> {
        let (load, _) = self.table.find_entry(hash.for_table(), is_wanted).ok()?.remove();
        Some(Followers(load.outcome, None))
    }
}

thread_local! {
    static IS_LOADING: Cell<bool> = const { Cell::new(false) };
}

/// While one lives, this thread runs a loader. It then waits for no other load, as that one's loader
/// might be waiting for this.
pub(crate) struct Loading {
    was_loading: bool,
}

impl Loading {
    #[inline]
    pub(crate) fn run<T>(loader: impl FnOnce() -> T) -> T {
        let _guard = Self { was_loading: IS_LOADING.replace(true) };
        loader()
    }

    pub(crate) async fn run_async<F: Future>(loader: impl FnOnce() -> F) -> F::Output {
        let mut future = pin!(Self::run(loader));
        poll_fn(|context| Self::run(|| future.as_mut().poll(context))).await
    }
}

impl Drop for Loading {
    #[inline]
    fn drop(&mut self) {
        IS_LOADING.set(self.was_loading);
    }
}
