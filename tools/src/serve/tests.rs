//! Conversations with a server in either mode, without a socket.

use std::cell::RefCell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use futures_lite::future::zip;
use nvtier::{Cache, Records, TypedValue};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::counters::Event;
use super::items::{Backend, Items};
use super::server::{Server, Settings};
use super::{connection, item};

const MAX_VALUE_BYTES: usize = 10;

type Open = fn(&TempDir) -> Arc<Server>;

fn server_of(backend: Backend, max_value_bytes: usize) -> Arc<Server> {
    Server::new(Items::open(backend, max_value_bytes).unwrap(), Settings::default())
}

fn store(dir: &TempDir) -> Arc<Server> {
    let records = Records::builder().capacity(1000).open(dir).unwrap();
    server_of(Backend::Records(records), MAX_VALUE_BYTES)
}

fn cache(dir: &TempDir) -> Arc<Server> {
    let cache = Cache::builder().nvm(dir.path().join("cache.nv"), 8 << 20).open().unwrap();
    eventually(|| cache.stats().nvm.unwrap().recovery_progress >= 1.0);
    server_of(Backend::of_cache(&cache, 0).unwrap(), MAX_VALUE_BYTES)
}

fn in_both_modes(test: impl Fn(Open, &TempDir)) {
    [store, cache].into_iter().for_each(|open| test(open, &TempDir::new().unwrap()));
}

fn eventually(is_done: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed().as_secs() < 120, "it never happened");
        thread::sleep(Duration::from_millis(20));
    }
}

fn with_upkeep(server: &Server, test: impl FnOnce() + Send) {
    thread::scope(|scope| {
        scope.spawn(|| server.items.run_upkeep());
        let outcome = scope.spawn(test).join();
        server.items.stop_upkeep();
        outcome.unwrap();
    });
}

/// A short request goes in packets of three bytes.
fn exchange(server: &Server, request: &[u8]) -> Vec<u8> {
    let (mut client, input) = tokio::io::duplex(if request.len() < 1000 { 3 } else { 4096 });
    let (request, mut replies) = (request.to_vec(), Vec::new());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.spawn(async move { client.write_all(&request).await });
    runtime.block_on(connection::serve(tokio::io::join(input, &mut replies), server)).unwrap();
    replies
}

/// Lines end with `|` on both sides.
fn talk(server: &Server, commands: &str) -> String {
    let replies = exchange(server, commands.replace('|', "\r\n").as_bytes());
    String::from_utf8(replies).unwrap().replace("\r\n", "|")
}

#[track_caller]
fn assert_talks(server: &Server, script: &[(&str, &str)]) {
    for (commands, replies) in script {
        assert_eq!(talk(server, commands), *replies, "{commands:.300}");
    }
}

fn binary_set(key: &str, value: &str) -> Vec<u8> {
    let mut request = vec![0; 32];
    request[..5].copy_from_slice(&[0x80, 0x01, 0, key.len() as u8, 8]);
    request[11] = (8 + key.len() + value.len()) as u8;
    [&request, key.as_bytes(), value.as_bytes()].concat()
}

#[test]
fn each_text_command_keeps_what_memcached_keeps() {
    let script = [
        ("set a 7 0 1|5|append a 0 -1 1|0|prepend a 0 0 1 noreply|1|", "STORED|STORED|"),
        ("gets a b a|", "VALUE a 7 3 3|150|VALUE a 7 3 3|150|END|"),
        ("touch a 100|gats 200 a|", "TOUCHED|VALUE a 7 3 3|150|END|"),
        ("cas a 0 0 1 2|x|cas b 0 0 1 3|x|cas a 1 0 1 3|9|", "EXISTS|NOT_FOUND|STORED|"),
        ("add a 0 0 0||replace b 0 0 0||append b 0 0 0||", "NOT_STORED|NOT_STORED|NOT_STORED|"),
        (
            "incr a 18446744073709551615|decr a 9|incr b 1|get a\n",
            "8|0|NOT_FOUND|VALUE a 1 1|0|END|",
        ),
        (
            "gat -1 a|get a|delete a|add a 0 2592001 0||get a|",
            "VALUE a 1 1|0|END|END|NOT_FOUND|STORED|END|",
        ),
        ("set noreply 0 0 0||delete noreply|quit|version|", "STORED|DELETED|"),
    ];
    assert_talks(&store(&TempDir::new().unwrap()), &script);
}

#[test]
fn one_client_wins_the_right_to_fetch_a_missing_or_stale_item() {
    let script = [
        ("mg a N0 s v|mg a N0 v|", "VA 0 s0 W||VA 0 Z||"),
        ("ms a 1 F5|x|mg a f v k Oid|", "HD|VA 1 f5 ka Oid|x|"),
        ("md a I q|get a|mg a v|mg a|", "VALUE a 5 1|x|END|VA 1 X W|x|HD Z X|"),
        ("ms a 1 T50 q|y|mg a R9|mg a R99|mg a R99|mg b q|mn|", "HD|HD W|HD Z|MN|"),
        ("ms YSBi 1 b k|7|ma YSBi b D3 MD v|mg YSBi|", "HD kYSBi b|VA 1|4|EN|"),
    ];
    in_both_modes(|open, dir| assert_talks(&open(dir), &script));
}

#[test]
fn a_count_that_gains_a_digit_keeps_its_new_expiry() {
    let script = [("ms n 1|9|ma n T-1 v|mg n|", "HD|VA 2|10|EN|")];
    in_both_modes(|open, dir| assert_talks(&open(dir), &script));
}

#[test]
fn a_get_of_ten_thousand_keys_is_answered_in_order() {
    let [a, none, b] = ["a", "n", "b"].map(|letter| letter.repeat(30));
    let request = format!("get{}|", format!(" {a} {none} {b}").repeat(3334));
    let reply = format!("VALUE {a} 0 1|1|VALUE {b} 0 1|2|").repeat(3334) + "END|";
    let sets = format!("set {a} 0 0 1|1|set {b} 0 0 1|2|");
    in_both_modes(|open, dir| {
        assert_talks(&open(dir), &[(&sets, "STORED|STORED|"), (&request, &reply)]);
    });
}

#[test]
fn bad_commands_get_memcacheds_errors() {
    let long_key = "k".repeat(251);
    let script = [
        ("set a 0 0 2 extra|ab|stats reset|", "STORED|RESET|"),
        ("|get|bogus noreply|BOGUS|stats bogus|mg|", "ERROR|ERROR|ERROR|ERROR|ERROR|ERROR|"),
        (&format!("get a {long_key}|"), "CLIENT_ERROR bad command line format|"),
        ("set b 0 0 2147483647|", "SERVER_ERROR object too large for cache|"),
        ("append a 0 0 9|123456789|", "SERVER_ERROR object too large for cache|"),
        ("set a 0 0 5|cut", ""),
        ("incr a 1|", "CLIENT_ERROR cannot increment or decrement non-numeric value|"),
        ("incr a -1|", "CLIENT_ERROR invalid numeric delta argument|"),
        ("touch a soon|", "CLIENT_ERROR invalid exptime argument|"),
        ("mg a v v|mg ==== b|", "CLIENT_ERROR duplicate flag|CLIENT_ERROR error decoding key|"),
        (&format!("get{}|get a|", " a".repeat(1 << 20)), "CLIENT_ERROR line too long|"),
        (&format!("set a 0 0 1{}|x|get a|", " ".repeat(40_000)), "CLIENT_ERROR line too long|"),
        ("get a|", "VALUE a 0 2|ab|END|"),
    ];
    assert_talks(&store(&TempDir::new().unwrap()), &script);
}

#[test]
fn flush_all_inside_a_value_or_an_http_post_is_never_run() {
    let dir = TempDir::new().unwrap();
    let (server, bad_format) = (&store(&dir), "CLIENT_ERROR bad command line format|");
    let long_key = "k".repeat(251);
    // Where no `MN` follows, the server has hung up.
    let script = [
        ("set kept 0 0 0||ms doc 9|flush_all|get doc|", "STORED|HD|VALUE doc 0 9|flush_all|END|"),
        ("ms doc 9 Y|flush_all|mn|", "CLIENT_ERROR invalid flag|MN|"),
        ("ms doc 11|flush_all||mn|", "SERVER_ERROR object too large for cache|MN|"),
        (&format!("set {long_key} 0 0 9|flush_all|mn|"), &format!("{bad_format}MN|")),
        ("ms doc|flush_all|mn|", bad_format),
        ("ms doc 0 9|flush_all|mn|", "CLIENT_ERROR invalid flag|"),
        ("set doc 0 0 -1|flush_all|mn|", bad_format),
        ("set doc 0 0 1|abcflush_all|mn|", "CLIENT_ERROR bad data chunk|"),
        ("set doc x 0 1|abcflush_all|mn|", bad_format),
        ("set  0 0 9|flush_all|mn|", "ERROR|"),
        ("SET doc 0 0 9|flush_all|mn|", "ERROR|"),
        ("POST / HTTP/1.1|Host: here||flush_all|mn|", "ERROR|"),
        ("*3|$3|SET|$1|k|$9|flush_all|mn|", "ERROR|"),
    ];
    assert_talks(server, &script);
    let sets = [binary_set("doc", "\r\nflush_all\r\n"), binary_set("doc", "flush_all\n")];
    let replies =
        exchange(server, &[&sets.concat()[..], b"flush_all\r\n".repeat(3).as_slice()].concat());
    let too_large = 24 + "Too large.".len();
    assert_eq!((replies[7], replies[too_large + 7], replies.len()), (3, 0, too_large + 24));
    assert_eq!(talk(server, "get kept doc|"), "VALUE kept 0 0||VALUE doc 0 10|flush_all\n|END|");
}

#[test]
fn a_space_in_the_key_of_a_set_costs_no_other_command() {
    let script =
        [("set my key 0 3600 9|flush_all|mn|", "CLIENT_ERROR bad command line format|MN|")];
    assert_talks(&store(&TempDir::new().unwrap()), &script);
}

#[test]
fn a_set_with_a_number_too_many_ends_the_connection() {
    let reply = "CLIENT_ERROR bad command line format|";
    let script = [
        ("set kept 0 0 0||", "STORED|"),
        ("set my 1 0 0 11||flush_all|mn|", reply),
        ("set k 0 0 11 0||flush_all|mn|", reply),
        ("set my key 0 0 11 0||flush_all|mn|", reply),
        ("set my key 0 0 x||flush_all|mn|", reply),
        ("cas k 0 0 11 0 1||flush_all|mn|", reply),
        ("set k 0 0 11 0 noreply||flush_all|mn|", ""),
        ("mg kept|", "HD|"),
    ];
    assert_talks(&store(&TempDir::new().unwrap()), &script);
}

#[test]
fn a_set_over_the_size_limit_with_noreply_removes_the_old_value() {
    let script = [
        ("set a 0 0 1|x|replace a 0 0 11 noreply|12345678901|get a|", "STORED|VALUE a 0 1|x|END|"),
        ("set a 0 0 11 noreply|12345678901|get a|", "END|"),
    ];
    in_both_modes(|open, dir| assert_talks(&open(dir), &script));
}

#[test]
fn a_meta_set_over_the_size_limit_removes_the_old_value_in_any_mode() {
    in_both_modes(|open, dir| {
        let server = &open(dir);
        for flags in ["MR", "ME", "MA", "MP", "C1"] {
            let replies = talk(server, &format!("ms a 1|x|ms a 11 {flags}|12345678901|mg a|"));
            assert_eq!(replies, "HD|SERVER_ERROR object too large for cache|EN|", "{flags}");
        }
    });
}

#[test]
fn flushes_and_cas_numbers_hold_across_restarts() {
    in_both_modes(|open, dir| {
        let cas =
            |reply: String| reply.rsplit_once(" c").unwrap().1.trim_end_matches('|').to_owned();
        let first = cas(talk(&open(dir), "set a 0 0 0||flush_all|ms b 0 c||"));
        assert_talks(&open(dir), &[("mg a|mg b c|", &format!("EN|HD c{first}|"))]);
        let second = cas(talk(&open(dir), "ms a 0 c||"));
        assert!(second.parse::<u64>().unwrap() > first.parse().unwrap());

        let date = item::now() + 2;
        let replies = talk(&open(dir), &format!("flush_all {date}|get b|"));
        assert!(replies == "OK|VALUE b 0 0||END|" || item::now() >= date, "{replies}");
        eventually(|| item::now() >= date);
        assert_talks(&open(dir), &[("get a b|set a 0 0 0||", "END|STORED|")]);
        assert_talks(&open(dir), &[("get a b|", "VALUE a 0 0||END|")]);
    });
}

#[test]
fn a_cache_that_restarts_before_a_delayed_flush_is_empty_that_one_time() {
    let dir = &TempDir::new().unwrap();
    let script = [("ms a 0||flush_all 9999|ms b 0||mg a|mg b|", "HD|OK|HD|HD|HD|")];
    assert_talks(&cache(dir), &script);
    assert_talks(&cache(dir), &[("mg a|mg b|ms c 0||", "EN|EN|HD|")]);
    assert_talks(&cache(dir), &[("mg c|flush_all 9999|flush_all|ms d 0||", "HD|OK|OK|HD|")]);
    assert_talks(&cache(dir), &[("mg c|mg d|", "EN|HD|")]);
}

#[test]
fn a_change_that_misses_in_a_cache_lets_no_old_value_come_back() {
    let dir = TempDir::new().unwrap();
    let (server, keys) = (&cache(&dir), ["a", "b", "c", "d", "e", "f", "g", "z"]);
    let Backend::Cache { entries, .. } = &server.items.backend else { unreachable!() };
    // An entry that is no item misses although it is there, as one does that is not yet recovered.
    for key in keys {
        entries.insert(key.into(), TypedValue::decode("no item".into()).unwrap()).unwrap();
    }
    let script = [
        ("replace a 0 0 1|2|append b 0 0 1|2|cas c 0 0 1 1|2|", "NOT_STORED|NOT_STORED|NOT_FOUND|"),
        ("incr d 1|touch e -1|delete f|md g I|get z|", "NOT_FOUND|NOT_FOUND|NOT_FOUND|NF|END|"),
    ];
    assert_talks(server, &script);
    let left = keys.into_iter().filter(|key| entries.get(key.as_bytes()).is_some());
    assert_eq!(Vec::from_iter(left), ["z"]);
}

#[test]
fn a_slow_read_holds_up_no_other_client_of_its_thread() {
    let cache = Cache::builder().dram(0).nvm_stand_in(8 << 20, Duration::from_secs(1));
    let cache = cache.open().unwrap();
    eventually(|| cache.stats().nvm.unwrap().recovery_progress >= 1.0);
    let server = server_of(Backend::of_cache(&cache, 0).unwrap(), MAX_VALUE_BYTES);
    talk(&server, "ms slow 1|x|");
    cache.flush().unwrap();
    let replies = RefCell::new(String::new());
    let ask = async |request: &str| {
        let mut reply = Vec::new();
        connection::serve(tokio::io::join(request.as_bytes(), &mut reply), &server).await.unwrap();
        replies.borrow_mut().push_str(str::from_utf8(&reply).unwrap());
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(zip(ask("mg slow v\r\n"), ask("mg other\r\n")));
    assert_eq!(replies.into_inner(), "EN\r\nVA 1\r\nx\r\n");
}

#[test]
fn no_item_survives_flush_all_while_another_client_increments_it() {
    in_both_modes(|open, dir| {
        let server = &open(dir);
        thread::scope(|scope| {
            let flushes =
                scope.spawn(|| talk(server, &"set n 0 0 1|0|flush_all|get n|".repeat(200)));
            while !flushes.is_finished() {
                talk(server, &"incr n 1|".repeat(200));
            }
            assert_eq!(flushes.join().unwrap(), "STORED|OK|END|".repeat(200));
        });
    });
}

#[test]
fn no_set_is_refused_while_expired_items_hold_room() {
    let dir = TempDir::new().unwrap();
    let records = Records::builder().capacity(100_000).open(&dir).unwrap();
    let server = &server_of(Backend::Records(records.clone()), MAX_VALUE_BYTES);
    let sets = |name, expiry, count| -> String {
        (0..count).map(|id| format!("set {name}{id:04} 0 {expiry} 5|12345|")).collect()
    };
    assert_eq!(talk(server, &sets('k', 0, 2000)), "STORED|".repeat(2000));
    with_upkeep(server, || {
        assert_eq!(talk(server, &sets('e', -1, 5000)), "STORED|".repeat(5000));
        assert!(talk(server, &sets('l', 0, 501)).ends_with("out of memory storing object|"));
    });
    assert_eq!(records.stats().records, 1 + 2000 + 498);
}

#[test]
fn a_set_straight_after_flush_all_on_a_full_store_is_stored() {
    let dir = TempDir::new().unwrap();
    let server = &store(&dir);
    let sets: String = (0..100).map(|id| format!("set {id} 0 0 0||")).collect();
    let script = [
        (
            "set 0 0 0 9|123456789|get 0|",
            "SERVER_ERROR out of memory storing object|VALUE 0 0 0||END|",
        ),
        ("flush_all|set new 0 0 9|123456789|", "OK|STORED|"),
    ];
    with_upkeep(server, || {
        talk(server, &sets);
        talk(server, &(1..9).map(|id| format!("append {id} 0 0 3|abc|")).collect::<String>());
        assert_talks(server, &script);
    });
}

#[test]
fn records_that_no_server_wrote_are_left_alone() {
    let dir = TempDir::new().unwrap();
    Records::open(&dir).unwrap().put("theirs", "value").unwrap();
    assert!(Items::open(Backend::Records(Records::open(&dir).unwrap()), 10).is_err());
}

#[test]
fn counters_and_appends_lose_nothing_to_other_connections() {
    in_both_modes(|open, dir| {
        let server = &open(dir);
        let commands =
            "add n 0 0 1|0|add s 0 0 0||append s 0 0 2|ab|".to_owned() + &"incr n 1|".repeat(500);
        thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| talk(server, &commands)))));
        assert_eq!(talk(server, "get n s|"), "VALUE n 0 4|2000|VALUE s 0 8|abababab|END|");
    });
}

/// The exporter for Prometheus reports the server as down if one of these is no number.
#[test]
fn stats_has_the_counters_that_prometheuss_exporter_needs() {
    let expected = "cmd_get 2|cmd_set 4|cmd_flush 1|cmd_touch 2|get_hits 1|get_misses 1|cas_hits 0|\
                    cas_misses 1|cas_badval 2|delete_hits 1|delete_misses 0|incr_hits 1|incr_misses 0|\
                    decr_hits 0|decr_misses 1|touch_hits 1|touch_misses 1|total_items 1|evictions 0";
    in_both_modes(|open, dir| {
        let server = &open(dir);
        talk(server, "set a 0 0 1|1|get a b|incr a 1|decr b 1|touch a 0|touch b 0|cas b 0 0 0 0||");
        let groups = talk(server, "cas a 0 0 0 0||cas a 0 0 0 0||stats items|stats slabs|");
        assert!(groups.contains("STAT items:1:number 1|") && groups.contains("active_slabs 1|"));
        let stats = talk(server, "delete a|flush_all|stats|stats settings|");
        for line in expected.split('|').chain(["maxconns 0", "item_size_max 10"]) {
            assert!(stats.contains(&format!("STAT {line}|")), "{line} is not in {stats}");
        }
    });
}

/// A `set` that had to wait for shared memory would get it only once a stalled client was dropped.
#[test]
fn clients_that_stall_after_a_long_get_or_the_head_of_a_set_hold_up_no_large_set() {
    let (cache, key) = (Cache::builder().open().unwrap(), "k".repeat(250));
    let server = server_of(Backend::of_cache(&cache, 0).unwrap(), 1_000_000);
    talk(&server, &format!("set {key} 0 0 1000|{}|", "x".repeat(1000)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let send = async |request: &str| {
        let ((mut client, stream), server) = (tokio::io::duplex(16 << 10), Arc::clone(&server));
        tokio::spawn(async move { connection::serve(stream, &server).await });
        client.write_all(request.as_bytes()).await.unwrap();
        client.read_exact(&mut [0; 2]).await.unwrap();
        client
    };
    runtime.block_on(async {
        let mut stalled = Vec::new();
        for _ in 0..20 {
            stalled.push(send(&format!("get{}\r\n", format!(" {key}").repeat(400))).await);
            stalled.push(send("mn\r\nset a 0 0 1000000\r\nxx").await);
        }
        send(&format!("set b 0 0 1000000\r\n{}\r\n", "x".repeat(1_000_000))).await;
    });
    assert_eq!(server.items.counters.get(Event::Dropped), 0);
    assert_eq!(talk(&server, "mg b s|"), "HD s1000000|");
}

#[test]
fn clients_that_do_not_read_hold_up_no_other_and_get_their_values_in_the_end() {
    let (cache, value) = (Cache::builder().open().unwrap(), "0123456789".repeat(100_000));
    let server = server_of(Backend::of_cache(&cache, 0).unwrap(), value.len());
    talk(&server, &format!("set a 0 0 1000000|{value}|set b 0 0 1000000|{value}|"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let ask = async |key: &str| {
        let ((mut client, stream), server) = (tokio::io::duplex(16 << 10), Arc::clone(&server));
        tokio::spawn(async move { connection::serve(stream, &server).await });
        client.write_all(format!("mg {key} v\r\nquit\r\n").as_bytes()).await.unwrap();
        client.read_exact(&mut [0; b"VA 1000000\r\n".len()]).await.unwrap();
        client
    };
    runtime.block_on(async {
        let (mut changed, mut stalled) = (ask("b").await, Vec::new());
        for _ in 0..40 {
            stalled.push(ask("a").await);
        }
        for mut client in stalled {
            let mut reply = String::new();
            client.read_to_string(&mut reply).await.unwrap();
            assert!(reply.strip_suffix("\r\n") == Some(&value));
        }
        // Rather than get the start of one value and the end of another, a client is cut off.
        let other = format!("set b 0 0 1000000|{}|", "x".repeat(value.len()));
        thread::scope(|scope| drop(scope.spawn(|| talk(&server, &other))));
        let mut reply = String::new();
        changed.read_to_string(&mut reply).await.unwrap();
        assert!(reply.len() < value.len() && value.starts_with(&reply));
    });
}
