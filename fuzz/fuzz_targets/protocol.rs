//! The input is what a memcached client sends in any of the three protocols, without a socket.

#![no_main]

// The tools are a binary, so their modules are compiled in here.
#[path = "../../tools/src/output.rs"]
#[allow(dead_code)]
mod output;

#[path = "../../tools/src/serve"]
#[allow(dead_code, unused_imports)]
mod serve {
    mod budget;
    mod command;
    mod connection;
    mod counters;
    mod item;
    mod items;
    mod protocol;
    mod report;
    mod server;
    mod wire;

    use std::sync::{Arc, LazyLock};

    use bytes::BytesMut;

    const MAX_VALUE_BYTES: usize = 100;

    static SERVER: LazyLock<Arc<server::Server>> = LazyLock::new(|| {
        let cache = nvtier::Cache::builder().dram(1 << 20).open().unwrap();
        let backend = items::Backend::of_cache(&cache, 1 << 20).unwrap();
        let items = items::Items::open(backend, MAX_VALUE_BYTES).unwrap();
        server::Server::new(items, Default::default())
    });

    /// The replies of an empty cache.
    pub(crate) fn replies(commands: &[u8]) -> Vec<u8> {
        if let items::Backend::Cache { entries, .. } = &SERVER.items.backend {
            entries.cache().clear().unwrap();
        }
        let mut replies = Vec::new();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let stream = tokio::io::join(commands, &mut replies);
        runtime.block_on(connection::serve(stream, &SERVER)).unwrap();
        replies
    }

    /// The requests that `commands` are cut into, if they come in packets of this size.
    pub(crate) fn requests(commands: &[u8], packet_bytes: usize) -> Vec<String> {
        let mut decoder = protocol::Decoder::new(MAX_VALUE_BYTES);
        let (mut input, mut requests) = (BytesMut::new(), Vec::new());
        for packet in commands.chunks(packet_bytes) {
            input.extend_from_slice(packet);
            while let Ok(request) = decoder.next(&mut input) {
                use command::Command::*;
                if let Get(_) | Store(_) | StoreTooLarge(_) | Delete(_) | Count(_) = request.command
                {
                    assert!((1..=250).contains(&request.key.len()), "{request:?}");
                }
                requests.push(format!("{request:?}"));
                if let Quit = request.command {
                    return requests;
                }
            }
        }
        requests
    }
}

use nvtier_fuzz::seed;

const TEXT_SEEDS: [&str; 6] = [
    "set a 7 0 1|5|append a 0 -1 1|0|prepend a 0 0 1 noreply|1|gets a b|incr a 9|decr a 200|get a|",
    "add k 0 100 2|hi|replace k 4294967295 2592001 0||cas k 0 0 1 2|x|touch k 5|gats 9 k|gat -1 k|",
    "set k 0 0 101|delete k 0 noreply|delete k|flush_all 100|flush_all|verbosity 1|version|quit|",
    "stats|stats settings|stats items|stats slabs|set k x 0 3|abc|bogus|",
    "ms a 1 T9 F1 c k Ox|5|mg a v t c f s h l R30 T5|md a I T3 q|mg a N9|me a|mn|",
    "ma YQ== b N0 J5 D2 MD v t|ms a 2 MA C1 I|hi|md a C7|mg YQ== b k q|",
];
const REPLIES: &str = "STORED NOT_STORED EXISTS NOT_FOUND DELETED TOUCHED OK END STAT VERSION RESET \
                       ERROR CLIENT_ERROR SERVER_ERROR HD EN NF NS EX MN ME";

/// A `set` and then one request with each opcode, in the shape that it takes.
fn binary_seed(opcode: u8) -> Vec<u8> {
    let packet = |opcode| {
        let (extras, body): (u8, &[u8]) = match opcode {
            0x01..=0x03 | 0x11..=0x13 => (8, b"k1"),
            0x0e | 0x0f | 0x19 | 0x1a => (0, b"k1"),
            0x05 | 0x06 | 0x15 | 0x16 => (20, b"k"),
            0x1c..=0x24 => (4, b"k"),
            0x00 | 0x04 | 0x09 | 0x0c | 0x0d | 0x14 => (0, b"k"),
            _ => (0, b""),
        };
        let mut head = vec![0; 24 + usize::from(extras)];
        head[..5].copy_from_slice(&[0x80, opcode, 0, body.len().min(1) as u8, extras]);
        head[11] = extras + body.len() as u8;
        [&head, body].concat()
    };
    [packet(0x01), packet(opcode)].concat()
}

/// A client must be able to tell where each reply ends.
fn assert_well_formed_text(mut replies: &[u8]) {
    while !replies.is_empty() {
        let (line, rest) = replies.split_at(memchr::memchr(b'\n', replies).unwrap() + 1);
        let line = String::from_utf8_lossy(line.strip_suffix(b"\r\n").unwrap());
        replies = match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", _, _, bytes] | ["VALUE", _, _, bytes, _] | ["VA", bytes, ..] => {
                rest[bytes.parse::<usize>().unwrap()..].strip_prefix(b"\r\n").unwrap()
            }
            [number] if number.parse::<u64>().is_ok() => rest,
            [word, ..] if REPLIES.split(' ').any(|reply| reply == word) => rest,
            _ => panic!("{line:?} is no reply"),
        };
    }
}

fn assert_well_formed_binary(mut replies: &[u8]) {
    while let [magic, _, _, key, extras, _, _, _, a, b, c, d, ..] = *replies {
        let body = u32::from_be_bytes([a, b, c, d]) as usize;
        assert!(magic == 0x81 && usize::from(key) + usize::from(extras) <= body);
        replies = &replies[24 + body..];
    }
    assert!(replies.is_empty());
}

libfuzzer_sys::fuzz_target!(
    init: {
        let text = TEXT_SEEDS.map(|seed| seed.replace('|', "\r\n").into_bytes());
        seed("protocol", text.into_iter().chain((0..=0x24).map(binary_seed)))
    },
    |commands: &[u8]| {
        let packet_bytes = 1 << (commands.len() % 6);
        assert_eq!(serve::requests(commands, packet_bytes), serve::requests(commands, usize::MAX));
        match commands.first() {
            Some(0x80) => assert_well_formed_binary(&serve::replies(commands)),
            _ => assert_well_formed_text(&serve::replies(commands)),
        }
    }
);
