//! `nvtier serve` over loopback, with its files on the disk. It fails if a target is missed.
//!
//! `cargo bench --bench memcached [-- PART...]`, where a part is:
//!
//! - `store` or `cache`: gets in that mode, against memcached with extstore, which must be installed, as
//!   must `fincore`. No get may miss.
//! - `million`: the memory of a million small items in a cache, and their hits after `kill -9`.
//!
//! Each server is set to a quarter of the data's size in memory, index included. That leaves no room for
//! the page cache, so its files are dropped from there before each turn. What it brings back within a
//! turn is counted, and nvtier may not use more memory than memcached.

#![allow(missing_docs, clippy::unwrap_used)]

mod common;

use std::cell::{Cell, LazyCell};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};
use std::slice;
use std::thread::sleep;
use std::time::{Duration, Instant};

use common::ycsb::Mix;
use common::{DATA_BYTES, RECORDS, Side, Step, data, in_threads, media, median_ratio, steps};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

const NVTIER: &str = env!("CARGO_BIN_EXE_nvtier");
const MEMORY_BYTES: u64 = DATA_BYTES / 4;
/// What each mode takes beside `--dram`. memcached's limit covers its items' headers.
const STORE_INDEX_BYTES: u64 = RECORDS * 150;
const CACHE_OVERHEAD_BYTES: u64 = 32 << 20;
const CLIENTS: usize = 4;
const PIPELINE: usize = 250;
/// For how long a server may refuse one batch.
const PATIENCE: Duration = Duration::from_secs(120);

type Pair = (Vec<u8>, Vec<u8>);

struct Client(BufReader<TcpStream>, String);

impl Client {
    fn of(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::with_capacity(64 << 10, stream), String::new())
    }

    fn line(&mut self) -> &str {
        self.1.clear();
        assert!(self.0.read_line(&mut self.1).unwrap() > 0, "the server has hung up");
        self.1.trim_end()
    }

    /// memcached is told not to evict, so it refuses writes while extstore catches up.
    fn set(&mut self, mut pairs: Vec<&Pair>) {
        until_accepted(|| {
            let mut request = Vec::new();
            for (key, value) in &pairs {
                write!(request, "set {} 0 0 {}\r\n", key.escape_ascii(), value.len()).unwrap();
                request.extend_from_slice(value);
                request.extend_from_slice(b"\r\n");
            }
            self.0.get_mut().write_all(&request).unwrap();
            pairs.retain(|_| {
                let reply = self.line();
                assert!(reply == "STORED" || reply.contains("out of memory"), "{reply}");
                reply != "STORED"
            });
            pairs.is_empty().then_some(())
        });
    }

    /// Returns how many of the keys hit, or `None` if the server had no memory to answer.
    fn try_get<'a>(&mut self, keys: impl Iterator<Item = &'a Vec<u8>>) -> Option<usize> {
        let keys = Vec::from_iter(keys.map(Vec::as_slice)).join(&b' ');
        self.0.get_mut().write_all(&[b"get ", &keys[..], b"\r\n"].concat()).unwrap();
        let (mut hits, mut value) = (0, [0; 1024]);
        while let Some((head, bytes)) = self.line().rsplit_once(' ') {
            if head.starts_with("SERVER_ERROR out of memory") {
                return None;
            }
            assert!(head.starts_with("VALUE"), "{head}");
            let bytes: usize = bytes.parse().unwrap();
            self.0.read_exact(&mut value[..bytes + 2]).unwrap();
            hits += 1;
        }
        Some(hits)
    }

    /// Returns how many of the pairs are there. While extstore catches up, memcached refuses reads too.
    fn count(&mut self, pairs: &[Pair]) -> usize {
        until_accepted(|| self.try_get(pairs.iter().map(|pair| &pair.0)))
    }
}

fn until_accepted<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(started.elapsed() < PATIENCE, "the server has had no memory for {PATIENCE:?}");
        sleep(Duration::from_millis(5));
    }
}

struct Server {
    process: Child,
    port: u16,
    dir: PathBuf,
    /// The most that it has had resident and in the page cache after a turn.
    peak_bytes: Cell<(u64, u64)>,
}

impl Server {
    /// `flags` has `PORT` in the place of its port.
    fn start(program: &str, dir: &Path, flags: &str) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let flags = flags.replace("PORT", &port.to_string());
        fs::create_dir_all(dir).unwrap();
        let mut command = Command::new(program);
        command.args(flags.split(' ')).current_dir(dir).stderr(Stdio::null());
        let process = command.spawn().unwrap();
        let mut server = Self { process, port, dir: dir.into(), peak_bytes: Cell::default() };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(server.process.try_wait().unwrap().is_none(), "{program} did not start");
            sleep(Duration::from_millis(20));
        }
        server
    }

    /// memcached drops some items as it moves memory between sizes, so those are set again.
    fn load(&self, pairs: &[Pair]) {
        let mut client = Client::of(self.port);
        pairs.chunks(PIPELINE).for_each(|pairs| client.set(pairs.iter().collect()));
        let mut repair = |pairs: &&[Pair]| {
            let has_lost = client.count(pairs) < pairs.len();
            let is_lost = |pair: &&Pair| has_lost && client.count(slice::from_ref(pair)) == 0;
            let lost = pairs.iter().filter(is_lost).collect();
            client.set(lost);
            has_lost
        };
        assert!((0..10).any(|_| pairs.chunks(PIPELINE).filter(&mut repair).count() == 0));
    }

    /// The seconds that the steps take, with `batch` keys in each request.
    fn turn(&self, steps: &[Step], batch: usize) -> f64 {
        for file in self.files().iter().flat_map(File::open) {
            file.sync_data().unwrap();
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
        }
        let port = self.port;
        let seconds = in_threads(CLIENTS, steps, |steps| {
            let mut client = Client::of(port);
            for steps in steps.chunks(batch) {
                let hits = client.try_get(steps.iter().map(|step| &step.0));
                assert_eq!(hits, Some(steps.len()), "a miss, or a refusal");
            }
        });
        let (resident, cached) = self.peak_bytes.get();
        let now = common::resident_bytes(self.process.id());
        self.peak_bytes.set((resident.max(now), cached.max(self.cached_bytes())));
        seconds
    }

    fn files(&self) -> Vec<PathBuf> {
        fs::read_dir(&self.dir).unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    fn cached_bytes(&self) -> u64 {
        let output = Command::new("fincore").args(["-bno", "RES"]).args(self.files()).output();
        let sizes = String::from_utf8(output.unwrap().stdout).unwrap();
        sizes.split_whitespace().map(|size| size.parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn main() -> ExitCode {
    let asked = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    let parts = ["store", "cache", "million"];
    assert!(asked.iter().all(|part| parts.contains(&&**part)), "the parts are {parts:?}");
    let ([their_disk, _], mut is_met) = (media(), true);
    let theirs = LazyCell::new(|| memcached(their_disk.path()));
    for part in parts.iter().filter(|&part| asked.is_empty() || asked.iter().any(|it| it == part)) {
        let [disk, _] = media();
        println!("{part}:");
        is_met &= match *part {
            "store" => gets(disk.path(), "--dir .", STORE_INDEX_BYTES, &theirs),
            "cache" => {
                gets(disk.path(), "--nvm cache.nv --nvm-size 2GiB", CACHE_OVERHEAD_BYTES, &theirs)
            }
            _ => million(disk.path()),
        };
    }
    if !is_met {
        eprintln!("A target is missed.");
    }
    ExitCode::from(u8::from(!is_met))
}

fn memcached(dir: &Path) -> Server {
    let (user, megabytes) = (std::env::var("USER").unwrap_or("root".into()), MEMORY_BYTES >> 20);
    let flags = format!("-l 127.0.0.1 -p PORT -u {user} -t 2 -M -m {megabytes} -o ext_path=ext:2G");
    let server = Server::start("memcached", dir, &flags);
    println!("  loading memcached, which takes some minutes");
    server.load(&Vec::from_iter(data()));
    server
}

fn gets(dir: &Path, mode: &str, overhead_bytes: u64, theirs: &Server) -> bool {
    let dram = MEMORY_BYTES - overhead_bytes;
    let flags = format!("serve {mode} --listen 127.0.0.1:PORT --threads 2 --dram {dram}");
    let ours = &Server::start(NVTIER, dir, &flags);
    ours.load(&Vec::from_iter(data()));
    println!("  both are loaded");

    let warm_up = steps(Mix::C, 1_000_000);
    for server in [ours, theirs] {
        server.turn(&warm_up, 16);
        server.peak_bytes.take();
    }
    let mut is_met = true;
    for (batch, count) in [(1, 30_000), (16, 100_000)] {
        let sides: [Side<'_>; 2] =
            [&|steps| ours.turn(steps, batch), &|steps| theirs.turn(steps, batch)];
        let (ratio, report) = median_ratio(Mix::C, count, sides);
        println!("  {batch:>2} keys a request: {report}");
        let [ours, theirs] = [("nvtier", ours), ("memcached", theirs)].map(|(name, server)| {
            let (resident, cached) = server.peak_bytes.take();
            println!("     {name}: {} MiB resident, {} MiB cached", resident >> 20, cached >> 20);
            resident + cached
        });
        is_met &= ratio >= 1.0 && ours <= theirs;
    }
    is_met
}

fn million(dir: &Path) -> bool {
    let flags = "serve --dram 16MiB --nvm cache.nv --nvm-size 512MiB --listen 127.0.0.1:PORT";
    let pair = |id| (format!("key:{id:016}").into_bytes(), vec![b'x'; 300]);
    let pairs = Vec::from_iter((0..1_000_000).map(pair));
    let peak_mib = |server: &Server| {
        let status = fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.split_whitespace().next().unwrap().parse::<u64>().unwrap() >> 10
    };
    let server = Server::start(NVTIER, dir, flags);
    let mut client = Client::of(server.port);
    pairs.chunks(PIPELINE).for_each(|pairs| client.set(pairs.iter().collect()));
    let loading = peak_mib(&server);
    drop(server);

    let server = Server::start(NVTIER, dir, flags);
    let mut client = Client::of(server.port);
    let get = |pairs: &[Pair]| client.try_get(pairs.iter().map(|pair| &pair.0)).unwrap();
    let (hits, reading) = (pairs.chunks(PIPELINE).map(get).sum::<usize>(), peak_mib(&server));
    println!(
        "  at most {loading} MiB resident while they are set, and {reading} while they are read"
    );
    println!("  {:.1}% hit after a kill", hits as f64 / 1e4);
    loading.max(reading) <= 64 && hits >= 900_000
}
