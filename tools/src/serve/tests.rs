//! Conversations with a server, without a socket.

use std::io::{self, Read, Write};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use nvtier::Records;
use tempfile::TempDir;

use super::connection::Connection;
use super::items::Items;
use super::stats::Stats;
use super::{item, sweeper};

/// A client that sends three bytes at a time.
struct Client<'a>(&'a [u8], &'a mut Vec<u8>);

impl Read for Client<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..3])
    }
}

impl Write for Client<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn open(dir: &TempDir) -> Items {
    Items::open(Records::builder().capacity(1000).open(dir).unwrap(), 10).unwrap()
}

/// Lines end with `|` on both sides.
fn talk(items: &Items, commands: &str) -> String {
    let (commands, mut replies) = (commands.replace('|', "\r\n"), Vec::new());
    let _ =
        Connection::new(Client(commands.as_bytes(), &mut replies), items, &Stats::new(1)).serve();
    String::from_utf8(replies).unwrap().replace("\r\n", "|")
}

#[track_caller]
fn assert_talks(items: &Items, script: &[(&str, &str)]) {
    for (commands, replies) in script {
        assert_eq!(talk(items, commands), *replies, "{commands:.300}");
    }
}

#[test]
fn each_command_keeps_what_memcached_keeps() {
    let dir = TempDir::new().unwrap();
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
    assert_talks(&open(&dir), &script);
}

#[test]
fn a_get_of_more_keys_than_one_batch_answers_them_in_order() {
    let dir = TempDir::new().unwrap();
    let request = format!("get{}|", " a none b".repeat(70));
    let reply = "VALUE a 0 1|1|VALUE b 0 1|2|".repeat(70) + "END|";
    assert_talks(
        &open(&dir),
        &[("set a 0 0 1|1|set b 0 0 1|2|", "STORED|STORED|"), (&request, &reply)],
    );
}

#[test]
fn bad_commands_get_memcacheds_errors_and_their_data_are_never_run() {
    let (dir, long_key) = (TempDir::new().unwrap(), "k".repeat(251));
    let script = [
        ("set a 0 0 2 extra|ab|stats reset|", "STORED|RESET|"),
        ("|get|bogus noreply|set a 0 0|", "ERROR|ERROR|ERROR|ERROR|"),
        (&format!("get a {long_key}|"), "CLIENT_ERROR bad command line format|"),
        (&format!("set {long_key} 0 0 9|flush_all|"), "CLIENT_ERROR bad command line format|"),
        ("set a 0 0 -1|", "CLIENT_ERROR bad command line format|"),
        ("set a 0 0 11|flush_all||", "SERVER_ERROR object too large for cache|"),
        ("set a 0 0 2147483647|", "SERVER_ERROR object too large for cache|"),
        ("append a 0 0 9|123456789|", "SERVER_ERROR object too large for cache|"),
        ("set a 0 0 1|abc", "CLIENT_ERROR bad data chunk|"),
        ("set a 0 0 5|cut", ""),
        ("incr a 1|", "CLIENT_ERROR cannot increment or decrement non-numeric value|"),
        ("incr a -1|", "CLIENT_ERROR invalid numeric delta argument|"),
        ("touch a soon|", "CLIENT_ERROR invalid exptime argument|"),
        (&format!("get{}|get a|", " a".repeat(140_000)), "CLIENT_ERROR line too long|"),
        ("get a|", "VALUE a 0 2|ab|END|"),
    ];
    assert_talks(&open(&dir), &script);
}

#[test]
fn flushes_and_cas_numbers_hold_across_restarts() {
    let dir = TempDir::new().unwrap();
    assert_talks(&open(&dir), &[("set a 0 0 0||flush_all|set b 0 0 0||", "STORED|OK|STORED|")]);
    assert_talks(&open(&dir), &[("gets a b|set a 0 0 0||", "VALUE b 0 0 2||END|STORED|")]);
    assert!(open(&dir).get(b"a").unwrap().unwrap().cas > 2);

    let date = item::now() + 2;
    assert_talks(&open(&dir), &[(&format!("flush_all {date}|get b|"), "OK|VALUE b 0 0||END|")]);
    while item::now() < date {
        thread::sleep(Duration::from_millis(50));
    }
    assert_talks(&open(&dir), &[("get a b|set a 0 0 0||get a b|", "END|STORED|VALUE a 0 0||END|")]);
}

#[test]
fn a_full_store_refuses_writes_until_expired_items_are_swept() {
    let dir = TempDir::new().unwrap();
    let items = &open(&dir);
    talk(items, "set kept 0 1000 0||");
    talk(items, &(0..100).map(|id| format!("set {id} 0 -1 0||")).collect::<String>());
    assert_talks(
        items,
        &[("set new 0 0 9|123456789|", "SERVER_ERROR out of memory storing object|")],
    );
    let ((stop, stopped), started) = (mpsc::channel(), Instant::now());
    thread::scope(|scope| {
        scope.spawn(move || sweeper::run(items, &stopped));
        while items.records.stats().records > 2 && started.elapsed().as_secs() < 60 {
            thread::sleep(Duration::from_millis(20));
        }
        drop(stop);
    });
    assert_talks(items, &[("set new 0 0 9|123456789|get kept|", "STORED|VALUE kept 0 0||END|")]);
}

#[test]
fn records_that_no_server_wrote_are_left_alone() {
    let dir = TempDir::new().unwrap();
    Records::open(&dir).unwrap().put("theirs", "value").unwrap();
    assert!(Items::open(Records::open(&dir).unwrap(), 10).is_err());
}

#[test]
fn counters_lose_no_increment_to_other_connections() {
    let dir = TempDir::new().unwrap();
    let items = &open(&dir);
    talk(items, "set n 0 0 1|0|");
    thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| talk(items, &"incr n 1|".repeat(500)))));
    });
    assert_eq!(talk(items, "get n|"), "VALUE n 0 4|2000|END|");
}
