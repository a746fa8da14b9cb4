//! Leading a shared load and following one (single flight), for threads and for tasks.

use std::future::poll_fn;
use std::pin::pin;
use std::thread;
use std::time::Duration;

use futures_lite::future::{FutureExt, block_on};

use super::codec::Loaded;
use super::dram::{Caller, Follow, Lead, Loading, Pulse, Suspension};
use crate::device::Pool;

/// How often a follower makes sure that the task which leads is still being polled.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// On `None` the caller must look again.
pub(super) async fn follow(follow: Follow<'_>, caller: Caller) -> Option<Loaded> {
    if caller == Caller::Thread { follow_blocking(follow) } else { outcome(follow).await }
}

pub(super) fn follow_blocking(follow: Follow<'_>) -> Option<Loaded> {
    block_on(outcome(follow))
}

async fn outcome(mut follow: Follow<'_>) -> Option<Loaded> {
    static TIMER: Pool = Pool::new(1);
    while follow.can_stall() {
        follow.cancel_if_stalled();
        let pause = async {
            TIMER.sleep(PROBE_INTERVAL).await;
            None
        };
        match async { Some((&mut follow.outcome).await) }.or(pause).await {
            Some(outcome) => return outcome,
            None => follow.probe(),
        }
    }
    follow.outcome.await
}

/// Runs a loader on behalf of `leads`. That of a task which is not patient only reads a device.
pub(super) async fn load<'a, 'b: 'a, F: Future>(
    leads: &[&'a Lead<'b>],
    caller: Caller,
    loader: impl FnOnce() -> F,
) -> F::Output {
    let suspension = match caller {
        Caller::Thread => None,
        Caller::Task => Some(Suspension::Reading),
        Caller::PatientTask => Some(Suspension::Loading(thread::current().id())),
    };
    watched(suspension.map(|it| suspend(leads, it)).as_ref(), Loading::run_async(loader)).await
}

/// A task calls this before it awaits anything on behalf of `leads`, and then has that [`watched`].
pub(super) fn suspend(leads: &[&Lead<'_>], suspension: Suspension) -> Pulse {
    let pulse = Pulse::default();
    leads.iter().for_each(|lead| lead.suspend(suspension, &pulse));
    pulse
}

pub(super) async fn watched<F: Future>(pulse: Option<&Pulse>, future: F) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|context| {
        let poll = future.as_mut().poll(context);
        pulse.inspect(|pulse| pulse.beat(poll.is_pending().then(|| context.waker().clone())));
        poll
    })
    .await
}
