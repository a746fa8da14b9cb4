//! The input is what a memcached client sends, without a socket.

#![no_main]

// The tools are a binary, so their modules are compiled in here.
#[path = "../../tools/src/output.rs"]
#[allow(dead_code)]
mod output;

#[path = "../../tools/src/serve"]
#[allow(dead_code)]
mod serve {
    mod connection;
    mod epoch;
    mod item;
    mod items;
    mod protocol;
    mod stats;

    /// Returns a function that serves one client, on items that are emptied first.
    pub(crate) fn server(records: nvtier::Records) -> impl Fn(&mut super::Client) {
        let items = items::Items::open(records, 100).unwrap();
        move |client| {
            let keys = Vec::from_iter(items.records.iter().map(|pair| pair.unwrap().0));
            for key in keys.iter().filter(|key| **key != epoch::KEY) {
                items.records.delete(key).unwrap();
            }
            items.epoch.flush_at(0).unwrap();
            let _ = connection::Connection::new(client, &items, &stats::Stats::new(1)).serve();
        }
    }
}

use std::io::{self, Read, Write};
use std::sync::LazyLock;

use nvtier::Records;
use nvtier_fuzz::{scratch, seed};

const SEEDS: [&str; 4] = [
    "set a 7 0 1|5|append a 0 -1 1|0|prepend a 0 0 1 noreply|1|gets a b|incr a 9|decr a 200|get a|",
    "add k 0 100 2|hi|replace k 4294967295 2592001 0||cas k 0 0 1 2|x|touch k 5|gats 9 k|gat -1 k|",
    "set k 0 0 101|delete k 0 noreply|delete k|flush_all 100|flush_all|verbosity 1|version|quit|",
    "stats|stats settings|stats items|set k x 0 3|abc|bogus|",
];
const REPLIES: &str = "STORED NOT_STORED EXISTS NOT_FOUND DELETED TOUCHED OK END STAT VERSION \
                       ERROR CLIENT_ERROR SERVER_ERROR";

struct Client<'a> {
    commands: &'a [u8],
    packet_bytes: usize,
    replies: Vec<u8>,
}

impl Read for Client<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.commands).take(self.packet_bytes as u64).read(buffer)
    }
}

impl Write for Client<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.replies.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A client must be able to tell where each reply ends.
fn assert_well_formed(mut replies: &[u8]) {
    while !replies.is_empty() {
        let (line, rest) = replies.split_at(memchr::memchr(b'\n', replies).unwrap() + 1);
        let line = String::from_utf8_lossy(line.strip_suffix(b"\r\n").unwrap());
        replies = match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", _, _, bytes] | ["VALUE", _, _, bytes, _] => {
                rest[bytes.parse::<usize>().unwrap()..].strip_prefix(b"\r\n").unwrap()
            }
            [number] if number.parse::<u64>().is_ok() => rest,
            [word, ..] if REPLIES.split(' ').any(|reply| reply == word) => rest,
            _ => panic!("{line:?} is no reply"),
        };
    }
}

type Server = Box<dyn Fn(&mut Client) + Send + Sync>;

static SERVER: LazyLock<Server> = LazyLock::new(|| {
    let records = Records::builder().dram(1 << 20).capacity(1000).open(scratch().keep());
    Box::new(serve::server(records.unwrap()))
});

libfuzzer_sys::fuzz_target!(
    init: seed("protocol", SEEDS.map(|seed| seed.replace('|', "\r\n"))),
    |commands: &[u8]| {
        let packet_bytes = 1 << (commands.len() % 12);
        let mut client = Client { commands, packet_bytes, replies: Vec::new() };
        SERVER(&mut client);
        assert_well_formed(&client.replies);
    }
);
