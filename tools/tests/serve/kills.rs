//! What `kill -9` leaves.

use std::time::Duration;
use std::{env, fs, thread};

use fastrand::Rng;

use crate::rig::{Client, eventually, keys, start};
use crate::shell::Shell;

/// `NVTIER_KILLS` sets how often.
fn kill_among_writes(flags: &str, may_lose: bool) {
    const KEYS: usize = 300;
    let (shell, mut hits) = (Shell::of("serve"), 0);
    // For each writer's keys, the acknowledged value and then any that was in flight.
    let mut models = [(); 2].map(|()| vec![vec![None::<String>]; KEYS]);
    let kills = env::var("NVTIER_KILLS").map_or(6, |kills| kills.parse().unwrap());
    for round in 0..=kills {
        let (server, address) =
            start(&shell, &format!("{flags} --io {}", ["uring", "mmap"][round % 2]));
        let mut clients = [(); 2].map(|()| Client::of(&address));
        for (writer, model) in models.iter_mut().enumerate() {
            for (id, states) in model.iter_mut().enumerate() {
                let found = clients[writer].get(&format!("{writer}/{id}")).unwrap();
                hits += usize::from(found.is_some());
                assert!(
                    states.contains(&found) || may_lose && found.is_none(),
                    "round {round}: {writer}/{id}"
                );
                // A cache that is still recovering may find the item later.
                if found.is_some() || !may_lose {
                    *states = vec![found];
                }
            }
        }
        let write = |writer: usize, client: &mut Client, model: &mut Vec<Vec<Option<String>>>| loop {
            let (id, stamp) = (fastrand::usize(..KEYS), format!("{:x}", fastrand::u64(..)));
            let value = (fastrand::u8(..5) > 0).then(|| stamp.repeat(fastrand::usize(1..1500)));
            model[id].push(value.clone());
            let reply = match value {
                Some(value) => client.set(&format!("{writer}/{id}"), &value),
                None => client.ask(&format!("delete {writer}/{id}")),
            };
            match &*reply {
                "" => return,
                "STORED" | "DELETED" | "NOT_FOUND" => model[id] = Vec::from_iter(model[id].pop()),
                other => panic!("{other}"),
            }
        };
        thread::scope(|scope| {
            for (writer, (client, model)) in clients.iter_mut().zip(&mut models).enumerate() {
                scope.spawn(move || write(writer, client, model));
            }
            eventually(|| Client::of(&address).stat("cmd_set") > 200);
            thread::sleep(Duration::from_millis(Rng::with_seed(round as u64).u64(20..400)));
            drop(server);
        });
    }
    assert!(hits > 0);
}

#[test]
fn no_kill_loses_an_acknowledged_write_or_brings_back_a_deleted_item() {
    kill_among_writes("--dir db --dram 256KiB --nvm items.nv --nvm-size 2MiB", false);
}

#[test]
fn no_kill_of_a_cache_brings_back_a_replaced_or_deleted_item() {
    kill_among_writes("--dram 256KiB --nvm cache.nv --nvm-size 8MiB --admission all", true);
}

#[test]
fn a_cache_takes_every_set_is_warm_after_a_kill_and_stays_flushed() {
    let shell = Shell::of("serve");
    let flags = "--dram 1MiB --nvm cache.nv --nvm-size 16MiB --max-value 16KiB";
    let (server, address) = start(&shell, flags);
    let mut client = Client::of(&address);
    client.fill(keys(30_000), &"x".repeat(1000));
    assert_eq!(client.stat("total_items"), 30_000);
    assert!(client.hits(keys(30_000)) < 20_000);
    drop(server);
    for is_flushed in [false, true] {
        let (_server, address) = start(&shell, flags);
        let mut client = Client::of(&address);
        eventually(|| is_flushed || client.hits(keys(30_000)) > 5000);
        assert_eq!(client.hits(keys(30_000)) == 0, is_flushed);
        assert_eq!(client.ask("flush_all"), "OK");
    }
}

#[test]
fn a_full_cache_learns_to_admit_items_that_are_set_once_and_read_once() {
    let shell = Shell::of("serve");
    let flags = "--dram 256KiB --nvm cache.nv --nvm-size 8MiB --max-value 16KiB";
    let (_server, address) = start(&shell, flags);
    let (mut client, value) = (Client::of(&address), "x".repeat(4000));
    let batch = |number: usize| keys(100).map(move |key| format!("{number}/{key}"));
    let mut round = |number: usize| {
        client.fill(batch(number + 3), &value);
        client.hits(batch(number))
    };
    let hits = Vec::from_iter((0..150).map(&mut round));
    assert!(hits[100..].iter().sum::<usize>() > 4000, "{hits:?}");
}

#[test]
fn without_the_log_an_idle_store_saves_its_sets_and_deletions() {
    let (shell, flags) = (Shell::of("serve"), "--dir db --no-log");
    let (server, address) = start(&shell, flags);
    let mut client = Client::of(&address);
    assert_eq!(client.set("deleted", "x"), "STORED");
    server.stop();

    let (server, address) = start(&shell, flags);
    let mut client = Client::of(&address);
    client.fill(keys(1000), "value");
    assert_eq!(client.ask("delete deleted"), "DELETED");
    let manifest = shell.read("db/RECORDS");
    eventually(|| shell.read("db/RECORDS") != manifest);
    drop(server);
    let (_server, address) = start(&shell, flags);
    let mut client = Client::of(&address);
    assert_eq!((client.hits(keys(1000)), client.get("deleted")), (1000, Ok(None)));
}

#[test]
fn after_the_nvm_file_is_lost_one_command_opens_what_is_on_flash() {
    let shell = Shell::of("serve");
    for (flags, count, value) in [("", 100, "old"), ("--nvm items.nv --nvm-size 2MiB", 30, "new")] {
        let (server, address) = start(&shell, &format!("--dir db {flags}"));
        Client::of(&address).fill(keys(count), value);
        server.stop();
    }
    fs::remove_file(shell.0.path().join("items.nv")).unwrap();
    shell.complains("--dir db --listen 127.0.0.1:0", 2, "--abandon-nvm");

    let done = shell.command("--dir db --abandon-nvm").output().unwrap();
    let [report, warning] = [done.stdout, done.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(
        report.starts_with("At most 30 items") && report.contains("70 items remain"),
        "{report}"
    );
    assert!(warning.contains("flush_all"));
    let (_server, address) = start(&shell, "--dir db");
    let mut client = Client::of(&address);
    assert_eq!((client.hits(keys(30)), client.hits(keys(100))), (0, 70));
}
