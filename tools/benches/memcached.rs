//! Reads over loopback: `nvtier serve` against memcached with extstore, which must be installed.
//!
//! `cargo bench --bench memcached`. Each has a quarter of the data's size in DRAM, index included, and
//! the rest on one medium: first the disk, then tmpfs.

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use common::ycsb::Mix;
use common::{
    DATA_BYTES, RECORDS, Side, Step, VALUE_BYTES, compare, data, in_threads, media, steps,
};

const DRAM_BYTES: u64 = DATA_BYTES / 4;
/// From `cargo bench --bench records -- memory`. memcached's limit covers its items' headers.
const INDEX_BYTES: u64 = RECORDS * 150;
const CLIENTS: usize = 4;

struct Server {
    process: Child,
    port: u16,
    misses: AtomicUsize,
}

impl Server {
    fn start(program: &str, flags: impl FnOnce(u16) -> String) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new(program);
        let process = command.args(flags(port).split(' ')).stderr(Stdio::null()).spawn().unwrap();
        let mut server = Self { process, port, misses: AtomicUsize::new(0) };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(server.process.try_wait().unwrap().is_none(), "{program} did not start");
            sleep(Duration::from_millis(20));
        }
        server
    }

    fn connect(&self) -> BufReader<TcpStream> {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_nodelay(true).unwrap();
        BufReader::new(stream)
    }

    /// memcached is told not to evict, so it refuses writes while extstore catches up. It still drops
    /// some items as it moves memory between sizes, so those are added again.
    fn load(&self) {
        let (mut client, mut reply) = (self.connect(), String::new());
        while self.items() < RECORDS {
            for (key, value) in data() {
                let line = format!("add {} 0 0 {VALUE_BYTES}\r\n", key.escape_ascii());
                let request = [line.as_bytes(), &value, b"\r\n"].concat();
                loop {
                    client.get_mut().write_all(&request).unwrap();
                    reply.clear();
                    client.read_line(&mut reply).unwrap();
                    if reply.ends_with("STORED\r\n") {
                        break;
                    }
                    assert!(reply.contains("out of memory"), "{reply}");
                    sleep(Duration::from_millis(5));
                }
            }
        }
    }

    fn items(&self) -> u64 {
        let mut client = self.connect();
        client.get_mut().write_all(b"stats\r\n").unwrap();
        let count = |line: String| line.strip_prefix("STAT curr_items ")?.parse().ok();
        client.lines().map(Result::unwrap).find_map(count).unwrap()
    }

    /// Each request names `batch` keys.
    fn read(&self, steps: &[Step], batch: usize) -> f64 {
        in_threads(CLIENTS, steps, |steps| {
            let (mut client, mut line, mut value) =
                (self.connect(), String::new(), [0; VALUE_BYTES + 2]);
            let mut misses = steps.len();
            for keys in steps.chunks(batch) {
                let keys: Vec<_> = keys.iter().map(|(key, _)| &key[..]).collect();
                let request = [b"get ", &keys.join(&b' ')[..], b"\r\n"].concat();
                client.get_mut().write_all(&request).unwrap();
                loop {
                    line.clear();
                    client.read_line(&mut line).unwrap();
                    if line == "END\r\n" {
                        break;
                    }
                    assert!(line.starts_with("VALUE"), "port {}: {line}", self.port);
                    client.read_exact(&mut value).unwrap();
                    misses -= 1;
                }
            }
            self.misses.fetch_add(misses, Relaxed);
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn main() {
    let [disk, tmpfs] = media();
    println!("The disk; nvtier reads it directly, and memcached through the page cache:");
    measure(disk.path());
    println!("tmpfs:");
    measure(tmpfs.path());
}

fn measure(dir: &Path) {
    let dir = dir.display();
    let ours = Server::start(env!("CARGO_BIN_EXE_nvtier"), |port| {
        format!(
            "serve --dir {dir}/db --listen 127.0.0.1:{port} --dram {}",
            DRAM_BYTES - INDEX_BYTES
        )
    });
    let theirs = Server::start("memcached", |port| {
        let (megabytes, user) = (DRAM_BYTES >> 20, std::env::var("USER").unwrap_or("root".into()));
        format!(
            "-l 127.0.0.1 -p {port} -u {user} -t 2 -M -m {megabytes} -o ext_path={dir}/extstore:2G"
        )
    });
    for server in [&ours, &theirs] {
        server.load();
        server.read(&steps(Mix::C, 1_000_000), 16);
    }
    for (batch, count) in [(1, 30_000), (16, 100_000)] {
        let sides: [Side<'_>; 2] =
            [&|steps| ours.read(steps, batch), &|steps| theirs.read(steps, batch)];
        println!("{batch:>2} keys a request  {}", compare(Mix::C, count, sides));
    }
    for (name, server) in [("nvtier", &ours), ("memcached", &theirs)] {
        let resident = common::resident_bytes(server.process.id()) >> 20;
        println!("{name}: {resident} MiB resident, {} misses", server.misses.load(Relaxed));
    }
}
