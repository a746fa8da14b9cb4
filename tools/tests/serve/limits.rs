//! Memory and descriptors, whatever clients do. `--nocapture` shows the figures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;

use crate::rig::{Client, MODES, Process, eventually, keys, spawn, start};
use crate::shell::Shell;

fn raise_descriptor_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
}

fn connect(address: &str, count: usize) -> Vec<Client> {
    raise_descriptor_limit();
    (0..count).map(|_| Client::of(address)).collect()
}

/// Asserts that `load` adds at most `most_mib` to the peak of the memory that `prepare` has left.
fn assert_growth(
    most_mib: u64,
    prepare: impl Fn(&mut Client),
    load: impl Fn(&str, &Process) -> Vec<Client>,
) {
    for mode in MODES {
        let shell = Shell::of("serve");
        let (server, address) =
            start(&shell, &format!("{mode} --max-connections 10100 --threads 2"));
        prepare(&mut Client::of(&address));
        let before = server.peak_mib();
        let _clients = load(&address, &server);
        let (test, after) = (thread::current(), server.peak_mib());
        println!("{}, {mode}: from {before} to {after} MiB", test.name().unwrap());
        assert!(after <= before + most_mib, "{mode}: from {before} to {after} MiB");
    }
}

#[test]
fn a_hundred_clients_that_ask_for_16_mb_and_read_slowly_take_little_memory() {
    let request = format!("get {}\r\n", Vec::from_iter(keys(16)).join(" "));
    let prepare = |client: &mut Client| client.fill(keys(16), &"x".repeat(1_000_000));
    assert_growth(32, prepare, |address, _| {
        let mut clients = connect(address, 100);
        clients.iter_mut().for_each(|it| it.0.get_mut().write_all(request.as_bytes()).unwrap());
        clients.iter_mut().for_each(|client| client.0.read_exact(&mut [0; 1000]).unwrap());
        clients
    });
}

#[test]
fn a_thousand_connections_take_no_threads_and_keep_no_buffers_after_a_get_of_50_keys() {
    let prepare = |client: &mut Client| client.fill(keys(50), &"x".repeat(1000));
    assert_growth(8, prepare, |address, server| {
        let mut clients = connect(address, 1000);
        clients.iter_mut().for_each(|client| assert_eq!(client.hits(keys(50)), 50));
        assert!(server.status("Threads") < 30);
        clients
    });
}

#[test]
#[ignore = "needs a limit of over 12,000 open files"]
fn ten_thousand_idle_connections_add_at_most_40_mib() {
    assert_growth(
        40,
        |_| (),
        |address, _| {
            let mut clients = connect(address, 10_000);
            clients.iter_mut().for_each(|client| assert_eq!(client.get("key"), Ok(None)));
            clients
        },
    );
}

/// The 64 MiB of DRAM fill up during the load.
#[test]
fn values_of_64_bytes_to_1_mb_from_32_clients_do_not_fragment_the_heap() {
    let text = &"x".repeat(1 << 20);
    let work = |seed, mut client: Client| {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..150 {
            let bytes = 2f64.powf(6.0 + 14.0 * rng.f64()) as usize;
            assert_eq!(client.set(&rng.u32(..2000).to_string(), &text[..bytes]), "STORED");
            client.get(&rng.u32(..2000).to_string()).unwrap();
        }
    };
    assert_growth(
        64 + 64,
        |_| (),
        |address, _| {
            thread::scope(|scope| {
                for (seed, client) in (0..).zip(connect(address, 32)) {
                    scope.spawn(move || work(seed, client));
                }
            });
            Vec::new()
        },
    );
}

#[test]
fn items_that_another_thread_reads_back_from_nvm_take_the_room_of_those_they_evict() {
    let (shell, count) = (Shell::of("serve"), 50_000);
    let (server, address) = start(&shell, &format!("{} --dram 32MiB --threads 2", MODES[0]));
    let mut clients = connect(&address, 2);
    clients[0].fill(keys(count), &"x".repeat(1000));
    let (before, mut keys) = (server.peak_mib(), Vec::from_iter(keys(count)));
    Rng::with_seed(0).shuffle(&mut keys);
    // Once in a few hundred runs, two of so many keys share a signature in the NVM index.
    let hits = clients[1].hits(keys.into_iter());
    assert!(hits >= count - 2, "{hits}");
    let after = server.peak_mib();
    println!("read back from NVM: from {before} to {after} MiB");
    assert!(after <= before + 8, "from {before} to {after} MiB");
}

#[test]
fn a_cache_without_nvm_keeps_the_largest_value_or_warns_that_it_cannot() {
    let (shell, key, value) = (Shell::of("serve"), "k".repeat(250), "x".repeat(4_000_000));
    for dram in ["64MiB", "4001024"] {
        let (_server, address) = start(&shell, &format!("--max-value 4000000 --dram {dram}"));
        let mut client = Client::of(&address);
        assert_eq!(client.set(&key, &value), "STORED");
        assert!(client.get(&key).unwrap().as_ref() == Some(&value), "{dram}");
    }
    let mut command = shell.command("--listen 127.0.0.1:0 --dram 1MiB --max-connections 1");
    let mut server = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(server.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.starts_with("warning") && line.contains("raise --dram"), "{line}");
}

#[test]
fn nine_hundred_connections_at_once_fit_the_backlog() {
    let (server, address) = start(&Shell::of("serve"), "");
    server.signal(Signal::SIGSTOP);
    let (address, patience) = (address.parse().unwrap(), Duration::from_secs(200));
    raise_descriptor_limit();
    let connect = |_| TcpStream::connect_timeout(&address, patience).unwrap();
    let streams = Vec::from_iter((0..900).map(connect));
    server.signal(Signal::SIGCONT);
    for stream in streams {
        assert_eq!(Client(BufReader::new(stream)).ask("mn"), "MN");
    }
}

#[test]
fn with_as_many_clients_as_descriptors_the_store_keeps_storing() {
    let (shell, mut command) = (Shell::of("serve"), Command::new("sh"));
    let script = "ulimit -n 1024; exec $0 serve --dir db --dram 1MiB --listen 127.0.0.1:0";
    command.current_dir(&shell.0).args(["-c", script, env!("CARGO_BIN_EXE_nvtier")]);
    let (_server, address) = spawn(command, "listening on ");
    let mut clients = connect(&address, 1024);
    let client = &mut clients[0];
    eventually(|| client.stat("total_connections") + client.stat("rejected_connections") == 1024);
    // That is two checkpoints.
    client.fill(keys(400), &"x".repeat(100_000));
    assert_eq!((client.stat("total_items"), client.stat("read_only")), (400, 0));
}
