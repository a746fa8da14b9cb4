//! A future never makes its executor wait for a device.

use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};
use std::thread;

use super::*;
use crate::device::faulty::{Effect, Fault, Gate, Op};
use crate::{Store, Table, TableOptions, TableWriter};

fn poll<F: Future + Send>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

fn finish<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

/// The future's output, once it has shown that it leaves a stalled read to another thread.
fn despite_a_stall<F: Future + Send>(volume: &FaultyVolume, future: F) -> F::Output {
    let (gate, mut future) = (Gate::default(), pin!(future));
    volume.inject(Fault::on(Op::Read, Effect::Stall(gate.clone())));
    assert!(poll(future.as_mut()).is_pending());
    gate.wait_until_reached();
    assert!(poll(future.as_mut()).is_pending());
    volume.heal();
    gate.open();
    finish(future)
}

#[test]
fn dram_hits_and_misses_are_ready_at_once_and_nvm_hits_do_not_block() {
    let volume = FaultyVolume::new(0);
    fill(&nvm_only(2 * MIB).open_on(&volume).unwrap(), 0..10);
    let cache = nvm_only(2 * MIB).dram(MIB).open_on(&volume).unwrap();
    assert_eq!(despite_a_stall(&volume, cache.get_async(immutable(1))), Some(page_block(1)));
    assert_eq!(poll(pin!(cache.get_async(immutable(1)))), Poll::Ready(Some(page_block(1))));
    assert_eq!(poll(pin!(cache.get_async(immutable(99)))), Poll::Ready(None));

    let found = despite_a_stall(&volume, cache.get_many_async(&[2, 99, 1, 3].map(immutable)));
    assert_eq!(found, [Some(2), None, Some(1), Some(3)].map(|id| id.map(page_block)));
    let stats = cache.stats();
    assert_eq!((stats.dram_hits, stats.nvm_hits, stats.misses), (2, 3, 2));
}

#[test]
fn a_future_shares_a_threads_load() {
    let cache = &Cache::builder().dram(0).open().unwrap();
    let ((started, has_started), (resume, may_resume)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            cache.get_or_load(immutable(1), || {
                started.send(()).unwrap();
                may_resume.recv().map(|()| Loaded::new("block"))
            })
        });
        has_started.recv().unwrap();
        let mut future = pin!(cache.get_async(immutable(1)));
        assert!(poll(future.as_mut()).is_pending());
        resume.send(()).unwrap();
        assert_eq!(finish(future).unwrap(), "block");
    });
}

#[test]
fn tables_and_stores_answer_from_dram_at_once_and_from_flash_without_blocking() {
    let (volume, cache) = (FaultyVolume::new(0), Cache::builder().open().unwrap());
    let (path, options) = ("rows.sst".as_ref(), TableOptions::default());
    let mut writer = TableWriter::create_on(&volume, path, &options).unwrap();
    let store = Store::builder().cache(&cache).open_on(Arc::new(volume.clone()), "db").unwrap();
    let keys = [0, 50, 999].map(u64::to_be_bytes);
    for id in 0..100u64 {
        writer.put(id.to_be_bytes(), page_block(id)).unwrap();
        store.put(id.to_be_bytes(), page_block(id)).unwrap();
    }
    writer.finish().unwrap();
    store.flush().unwrap();
    let table = Table::open_on(&volume, path, &cache).unwrap();

    let expected = [Some(page_block(0)), Some(page_block(50)), None];
    assert_eq!(despite_a_stall(&volume, table.get_async(keys[0])).unwrap(), expected[0]);
    assert_eq!(despite_a_stall(&volume, store.get_async(keys[0])).unwrap(), expected[0]);
    assert_eq!(despite_a_stall(&volume, table.get_many_async(&keys)).unwrap(), expected);
    assert_eq!(despite_a_stall(&volume, store.get_many_async(&keys)).unwrap(), expected);
    for ready in [poll(pin!(table.get_async(keys[1]))), poll(pin!(store.get_async(keys[1])))] {
        assert_eq!(ready.map(Result::unwrap), Poll::Ready(expected[1].clone()));
    }
}
