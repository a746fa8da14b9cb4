//! A server's process, and a client of the text protocol.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::shell::Shell;

/// It is killed when it is dropped.
pub(crate) struct Process(pub(crate) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Process {
    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub(crate) fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.0.wait().unwrap().success());
    }

    /// A figure of `/proc/PID/status`.
    pub(crate) fn status(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The most that it has had resident.
    pub(crate) fn peak_mib(&self) -> u64 {
        self.status("VmHWM") >> 10
    }
}

/// The flags that make a cache, and a record store.
pub(crate) const MODES: [&str; 2] = ["--nvm cache.nv --nvm-size 256MiB", "--dir db"];

/// Returns once it listens, with its address, which is a free one of loopback's unless it is given.
pub(crate) fn start(shell: &Shell, arguments: &str) -> (Process, String) {
    let listen = if arguments.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
    spawn(shell.command(&format!("{arguments} {listen}")), "listening on ")
}

/// Returns once it has printed `words`, with the rest of that line.
pub(crate) fn spawn(mut command: Command, words: &str) -> (Process, String) {
    let mut server = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(server.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| !line.starts_with("warning")).unwrap();
    (server, line.strip_prefix(words).expect(&line).into())
}

pub(crate) fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// Repeats `is_done`, and fails the test after a long time.
#[track_caller]
pub(crate) fn eventually(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed().as_secs() < 200, "it never happened");
        thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    pub(crate) fn of(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    /// The first line of the reply, or an empty one if the server has gone.
    pub(crate) fn ask(&mut self, command: &str) -> String {
        let mut line = String::new();
        let sent = self.0.get_mut().write_all(format!("{command}\r\n").as_bytes());
        let _ = sent.and_then(|()| self.0.read_line(&mut line));
        line.trim_end().into()
    }

    pub(crate) fn set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    pub(crate) fn get(&mut self, key: &str) -> Result<Option<String>, String> {
        match self.ask(&format!("get {key}")) {
            line if line == "END" => Ok(None),
            line if line.starts_with("VALUE") => {
                Ok((&mut self.0).lines().take(2).map(Result::unwrap).reduce(|value, _end| value))
            }
            line => Err(line),
        }
    }

    /// Sends the sets as one pipeline, and returns when they have been run.
    pub(crate) fn fill(&mut self, keys: impl Iterator<Item = String>, value: &str) {
        let mut out = BufWriter::new(self.0.get_mut());
        for key in keys {
            write!(out, "set {key} 0 0 {} noreply\r\n{value}\r\n", value.len()).unwrap();
        }
        drop(out);
        assert_eq!(self.ask("mn"), "MN");
    }

    /// How many of the keys are there.
    pub(crate) fn hits(&mut self, keys: impl Iterator<Item = String>) -> usize {
        let mut count = |keys: &[String]| {
            self.0.get_mut().write_all(format!("get {}\r\n", keys.join(" ")).as_bytes()).unwrap();
            let lines = (&mut self.0).lines().map(Result::unwrap);
            lines.take_while(|line| line != "END").count() / 2
        };
        Vec::from_iter(keys).chunks(1000).map(&mut count).sum()
    }

    pub(crate) fn stat(&mut self, name: &str) -> u64 {
        self.0.get_mut().write_all(b"stats\r\n").unwrap();
        let lines = (&mut self.0).lines().map(Result::unwrap).take_while(|line| line != "END");
        let prefix = format!("STAT {name} ");
        lines.filter_map(|line| line.strip_prefix(&prefix)?.parse().ok()).last().unwrap()
    }
}

pub(crate) fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|id| format!("key:{id:08}"))
}
