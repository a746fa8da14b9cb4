//! The same seeded commands, in all three protocols, to Debian's memcached and to us.
//!
//! `NVTIER_COMMANDS` sets how many. The two may differ only in their `cas` numbers, which must match
//! one to one, and by the seconds that pass. memcached may pad a number with spaces, so the keys that
//! are counted are never read as text.

use std::collections::HashMap;
use std::env;
use std::io::{BufRead, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use bytes::{Buf, BufMut};
use fastrand::Rng;

use crate::rig::{Client, MODES, Process, eventually, free_address, start};
use crate::shell::Shell;

const NOOP: u8 = 0x0a;
/// Stands for the `cas` number that a server has last given for the key.
const CAS: &str = "<cas>";

#[derive(Debug)]
enum Request {
    Text(String),
    Binary { opcode: u8, extras: Vec<u8>, key: String, value: String, has_cas: bool },
}

/// One server, with a connection for the text and meta protocols and one for the binary.
struct Side {
    text: Client,
    binary: Client,
    /// Each number that it has given, by the order in which they first came.
    ranks: HashMap<u64, usize>,
    last_cas: HashMap<String, u64>,
}

impl Side {
    fn of(address: &str) -> Self {
        let [text, binary] = [(); 2].map(|()| Client::of(address));
        Self { text, binary, ranks: HashMap::from([(0, 0)]), last_cas: HashMap::new() }
    }

    fn start_afresh(&mut self) {
        assert_eq!(self.text.ask("flush_all"), "OK");
        self.ranks.retain(|&cas, _| cas == 0);
        self.last_cas.clear();
    }

    /// The replies up to that of a no-op, in a form that both sides must agree on.
    fn ask(&mut self, key: &str, request: &Request) -> Vec<String> {
        let cas = self.last_cas.get(key).copied().unwrap_or(u64::MAX);
        match request {
            Request::Text(text) => {
                let text = format!("{}\r\nmn\r\n", text.replace(CAS, &cas.to_string()));
                self.text.0.get_mut().write_all(text.as_bytes()).unwrap();
                let lines = (&mut self.text.0).lines().map(Result::unwrap);
                let lines = Vec::from_iter(lines.take_while(|line| line != "MN"));
                lines.iter().map(|line| self.comparable(key, line)).collect()
            }
            Request::Binary { opcode, extras, key: named, value, has_cas } => {
                let cas = if *has_cas { cas } else { 0 };
                let parts = [extras, named.as_bytes(), value.as_bytes()];
                let bytes = [packet(*opcode, parts, cas), packet(NOOP, [&[]; 3], 0)].concat();
                self.binary.0.get_mut().write_all(&bytes).unwrap();
                std::iter::from_fn(|| self.next_packet(key)).collect()
            }
        }
    }

    fn comparable(&mut self, key: &str, line: &str) -> String {
        let words = Vec::from_iter(line.split(' '));
        let is_meta = ["HD", "VA", "EX", "NS", "NF"].contains(&words[0]);
        let word = |(position, word): (usize, &&str)| match word.split_at_checked(1) {
            _ if words[0] == "VALUE" && position == 4 => self.rank(words[1], word.parse().unwrap()),
            Some(("c", number)) if is_meta => self.rank(key, number.parse().unwrap()),
            Some(("t", seconds)) if is_meta => {
                format!("t{}", (seconds.parse::<f64>().unwrap() / 10_000.0).round())
            }
            _ => (*word).to_owned(),
        };
        Vec::from_iter(words.iter().enumerate().map(word)).join(" ")
    }

    fn next_packet(&mut self, key: &str) -> Option<String> {
        let mut header = [0; 24];
        self.binary.0.read_exact(&mut header).unwrap();
        let mut body = vec![0; (&header[8..]).get_u32() as usize];
        self.binary.0.read_exact(&mut body).unwrap();
        let cas = self.rank(key, (&header[16..]).get_u64());
        (header[1] != NOOP).then(|| format!("{:x?} {cas} {}", &header[..16], body.escape_ascii()))
    }

    fn rank(&mut self, key: &str, cas: u64) -> String {
        if cas != 0 {
            self.last_cas.insert(key.into(), cas);
        }
        let next = self.ranks.len();
        format!("cas#{}", self.ranks.entry(cas).or_insert(next))
    }
}

fn packet(opcode: u8, parts @ [extras, key, _]: [&[u8]; 3], cas: u64) -> Vec<u8> {
    let mut bytes = vec![0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    bytes.put_u32(parts.concat().len() as u32);
    bytes.put_u32(0xfeed);
    bytes.put_u64(cas);
    [bytes, parts.concat()].concat()
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Each with a chance of one in three, in any order.
fn some_flags(rng: &mut Rng, flags: &str) -> String {
    let mut flags = Vec::from_iter(flags.split(' ').filter(|_| rng.u8(..3) == 0));
    rng.shuffle(&mut flags);
    flags.join(" ")
}

fn request(rng: &mut Rng) -> (String, Request) {
    let is_counter = rng.u8(..4) == 0;
    let key = format!("{}{}", if is_counter { 'n' } else { 'k' }, rng.u8(..6));
    let value = match is_counter {
        true => pick(rng, &["0", "99", " 7", "18446744073709551615", "x", "", "-1"]).to_owned(),
        false => pick(rng, &["", "a", "b\r\nflush_all\r\n"]).repeat(pick(rng, &[1, 1, 1, 50])),
    };
    let (flags, expiry) = (pick(rng, &[0, 7, u32::MAX]), pick(rng, &[0u32, 0, 20_000, 90_000]));
    let (delta, length) = (pick(rng, &[0, 1, 100, u64::MAX]), value.len());
    let noreply = pick(rng, &["", "", " noreply"]);
    let binary = |rng: &mut Rng, opcodes: &[u8], extras: &[&[u8]], value: &str| Request::Binary {
        opcode: pick(rng, opcodes),
        extras: extras.concat(),
        key: key.clone(),
        value: value.into(),
        has_cas: rng.u8(..4) == 0,
    };
    let text = match (rng.u8(..16), is_counter) {
        _ if rng.u16(..400) == 0 => "flush_all".into(),
        (0, _) => {
            let name = pick(rng, &["set", "add", "replace"]);
            let expiry = pick(rng, &[expiry.into(), expiry.into(), -1i64]);
            format!("{name} {key} {flags} {expiry} {length}{noreply}\r\n{value}")
        }
        (1, _) => format!("cas {key} {flags} {expiry} {length} {CAS}{noreply}\r\n{value}"),
        (2, _) => format!("delete {key}{noreply}"),
        (3, _) => {
            let extras: [&[u8]; 2] = [&flags.to_be_bytes(), &expiry.to_be_bytes()];
            return (key.clone(), binary(rng, &[1, 2, 3, 0x11, 0x12, 0x13], &extras, &value));
        }
        (4, _) => return (key.clone(), binary(rng, &[0x04, 0x14], &[], "")),
        (5, _) => format!("touch {key} {expiry}{noreply}"),
        (6..=8, true) => format!("{} {key} {delta}{noreply}", pick(rng, &["incr", "decr"])),
        (9..=11, true) => {
            let expiry = pick(rng, &[expiry, u32::MAX]).to_be_bytes();
            let extras: [&[u8]; 3] = [&delta.to_be_bytes(), &5u64.to_be_bytes(), &expiry];
            return (key.clone(), binary(rng, &[0x05, 0x06, 0x15, 0x16], &extras, ""));
        }
        (_, true) => {
            let flags = some_flags(rng, &format!("v c k Oid MD J9 D{delta} C{CAS}"));
            let more = pick(rng, &["t", "q", "N0", "N20000 t", "t T90000", "T90000 t"]);
            // memcached loses the new expiry of a number that gains a digit, so it is given again.
            let touch = format!("\r\ntouch {key} 90000");
            format!("ma {key} {flags} {more}{}", if more.contains('T') { &touch } else { "" })
        }
        (6, _) => {
            let name = pick(rng, &["get", "gets", "gat 20000", "gats 0"]);
            format!("{name} {key} none k{}", rng.u8(..6))
        }
        (7, _) => {
            let name = pick(rng, &["append", "prepend"]);
            format!("{name} {key} 0 0 {length}{noreply}\r\n{value}")
        }
        (8, _) => return (key.clone(), binary(rng, &[0x00, 0x09, 0x0c, 0x0d], &[], "")),
        (9, _) => {
            let opcodes = [0x1c, 0x1d, 0x1e, 0x23, 0x24];
            return (key.clone(), binary(rng, &opcodes, &[&expiry.to_be_bytes()], ""));
        }
        (10, _) => return (key.clone(), binary(rng, &[0x0e, 0x0f, 0x19, 0x1a], &[], &value)),
        (11 | 12, _) => {
            let mode = pick(rng, &["", "", "MS", "ME", "MR", "MA", "MP"]);
            let flags = some_flags(rng, &format!("c k q I Oid F{flags} T{expiry} C{CAS}"));
            format!("ms {key} {length} {mode} {flags}\r\n{value}")
        }
        (13, _) => format!("md {key} {}", some_flags(rng, &format!("I k q Oid T20000 C{CAS}"))),
        _ => {
            let more = pick(rng, &["t", "t", "N20000 t", "t T90000", "T0 t", "R50000", "v v", "Y"]);
            format!("mg {key} {} {more}", some_flags(rng, "c f k q s u v Oid"))
        }
    };
    (key, Request::Text(text))
}

#[test]
#[ignore = "needs Debian's memcached"]
fn the_same_commands_get_the_same_replies_as_from_memcached() {
    let commands = env::var("NVTIER_COMMANDS").map_or(10_000, |count| count.parse().unwrap());
    for (seed, mode) in (0..).zip(MODES) {
        let (shell, theirs) = (Shell::of("serve"), free_address());
        let (_server, ours) = start(&shell, mode);
        let flags = format!("-u nobody -l 127.0.0.1 -p {}", theirs.port());
        let _memcached = Process(Command::new("memcached").args(flags.split(' ')).spawn().unwrap());
        eventually(|| TcpStream::connect(theirs).is_ok());

        let mut sides = [ours, theirs.to_string()].map(|address| Side::of(&address));
        let (mut rng, mut history) = (Rng::with_seed(seed), HashMap::<_, Vec<_>>::new());
        let mut differences = Vec::new();
        for _ in 0..commands {
            let (key, request) = request(&mut rng);
            let [ours, theirs] = sides.each_mut().map(|side| side.ask(&key, &request));
            let earlier = history.entry(key).or_default();
            earlier.push(format!("{:.200} => {:.200}", format!("{request:?}"), theirs.join("|")));
            if ours != theirs {
                let latest = earlier[earlier.len().saturating_sub(6)..].join("\n");
                differences.push(format!("{latest}\nbut we give {:.200}\n", ours.join("|")));
                sides.iter_mut().for_each(Side::start_afresh);
            }
        }
        let first = &differences[..differences.len().min(8)];
        assert!(first.is_empty(), "{mode}, {} times:\n{}", differences.len(), first.join("\n"));
    }
}
