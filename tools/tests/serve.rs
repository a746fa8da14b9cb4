//! `nvtier serve` as a process: signals, kills, limits, and other people's clients and proxy.

#![cfg(test)]

#[expect(dead_code, reason = "each test file uses a part of it")]
mod shell;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use assert_cmd::assert::OutputAssertExt;
use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shell::Shell;

/// It is killed when it is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Returns once it listens, with its address.
fn start(shell: &Shell, arguments: &str) -> (Process, String) {
    let mut server = Process(shell.command(arguments).stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| !line.starts_with("warning")).unwrap();
    (server, line.strip_prefix("listening on ").expect(&line).into())
}

struct Client(BufReader<TcpStream>);

impl Client {
    fn of(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    /// The first line of the reply, or an empty one if the server has gone.
    fn ask(&mut self, command: &str) -> String {
        let mut line = String::new();
        let sent = self.0.get_mut().write_all(format!("{command}\r\n").as_bytes());
        let _ = sent.and_then(|()| self.0.read_line(&mut line));
        line.trim_end().into()
    }

    fn set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    fn get(&mut self, key: &str) -> Result<Option<String>, String> {
        match self.ask(&format!("get {key}")) {
            line if line == "END" => Ok(None),
            line if line.starts_with("VALUE") => {
                Ok((&mut self.0).lines().take(2).map(Result::unwrap).reduce(|value, _end| value))
            }
            line => Err(line),
        }
    }
}

#[test]
fn sigterm_ends_idle_connections_and_keeps_everything_even_without_the_log() {
    let (shell, flags) = (Shell::of("serve"), "--dir db --listen 127.0.0.1:0 --no-log");
    let (mut server, address) = start(&shell, &format!("{flags} --max-connections 1"));
    let mut client = Client::of(&address);
    assert_eq!(client.set("light", "red"), "STORED");
    let mut refusal = String::new();
    Client::of(&address).0.read_to_string(&mut refusal).unwrap();
    assert_eq!(refusal, "ERROR Too many open connections\r\n");
    shell.complains(flags, 1, "db: in use by another process");

    kill(Pid::from_raw(server.0.id() as i32), Signal::SIGTERM).unwrap();
    assert!(server.0.wait().unwrap().success());
    let (_server, address) = start(&shell, flags);
    assert_eq!(Client::of(&address).get("light"), Ok(Some("red".into())));
}

#[test]
fn wrong_flags_are_named_and_leave_no_nvm_file() {
    let shell = Shell::of("serve");
    shell.complains("--dir db --listen 11211", 2, "HOST:PORT");
    let cases = [
        ("--max-value 5MiB", "at most"),
        ("--nvm items.nv", "needs --nvm-size"),
        ("--nvm items.nv --nvm-size 1MiB", "2 MiB to 16 TiB"),
    ];
    for (flags, words) in cases {
        shell.complains(&format!("--dir db --listen 127.0.0.1:0 {flags}"), 2, words);
    }
    assert!(!shell.files().contains(&"items.nv".into()));
}

/// `NVTIER_KILLS` sets how often.
#[test]
fn no_kill_loses_an_acknowledged_write_or_brings_back_a_deleted_item() {
    const KEYS: usize = 300;
    let shell = Shell::of("serve");
    let flags = "--dir db --listen 127.0.0.1:0 --dram 256KiB --nvm items.nv --nvm-size 2MiB";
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
                assert!(states.contains(&found), "round {round}: {writer}/{id}");
                *states = vec![found];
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
                "STORED" | "DELETED" | "NOT_FOUND" => drop(model[id].remove(0)),
                other => panic!("{other}"),
            }
        };
        thread::scope(|scope| {
            for (writer, (client, model)) in clients.iter_mut().zip(&mut models).enumerate() {
                scope.spawn(move || write(writer, client, model));
            }
            thread::sleep(Duration::from_millis(Rng::with_seed(round as u64).u64(20..400)));
            drop(server);
        });
    }
    assert!(models.iter().flatten().any(|states| states[0].is_some()));
}

#[test]
#[ignore = "needs Debian's libmemcached-tools"]
fn memccapable_passes() {
    let shell = Shell::of("serve");
    let (_server, address) = start(&shell, "--dir db --listen 127.0.0.1:0");
    let (host, port) = address.split_once(':').unwrap();
    let done = Command::new("memccapable").args(["-a", "-h", host, "-p", port]).assert().success();
    assert!(String::from_utf8_lossy(&done.get_output().stdout).contains("All tests passed"));
}

#[test]
#[ignore = "needs Debian's nutcracker"]
fn behind_nutcracker_a_killed_server_comes_back_with_its_items() {
    let shell = Shell::of("serve");
    let serve =
        |number, address: &str| start(&shell, &format!("--dir {number} --listen {address}"));
    let mut servers = Vec::from_iter((0..3).map(|number| serve(number, "127.0.0.1:0")));
    let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [proxy, status] = free.map(|socket| socket.local_addr().unwrap());

    let mut config =
        include_str!("../nutcracker.yml").replace("127.0.0.1:22121", &proxy.to_string());
    for (port, (_, address)) in (11211..).zip(&servers) {
        config = config.replace(&format!("127.0.0.1:{port}"), address);
    }
    shell.write("nutcracker.yml", config);
    let flags = format!("-c nutcracker.yml -o nutcracker.log -a 127.0.0.1 -s {}", status.port());
    let path = format!("{}:/usr/sbin", env::var("PATH").unwrap());
    let mut command = Command::new("nutcracker");
    let _proxy = Process(
        command.env("PATH", path).args(flags.split(' ')).current_dir(&shell.0).spawn().unwrap(),
    );
    let started = Instant::now();
    while TcpStream::connect(proxy).is_err() && started.elapsed().as_secs() < 20 {
        thread::sleep(Duration::from_millis(20));
    }

    let (mut client, keys) =
        (Client::of(&proxy.to_string()), (0..300).map(|id| format!("key{id}")));
    keys.clone().for_each(|key| assert_eq!(client.set(&key, &key), "STORED"));
    let mut failures = || {
        let values =
            keys.clone().map(|key| client.get(&key).map(|value| assert_eq!(value, Some(key))));
        values.filter(Result::is_err).count()
    };
    let (victim, address) = servers.remove(1);
    drop(victim);
    assert!((30..200).contains(&failures()), "about a third fail, and none is a miss");
    let _revived = serve(1, &address);
    assert_eq!(failures(), 0);
}
