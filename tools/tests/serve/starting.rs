//! Flags, sockets and signals.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;

use crate::rig::{Client, MODES, spawn, start};
use crate::shell::Shell;

fn exchange(mut stream: impl Read + Write, request: &str) -> String {
    let mut reply = String::new();
    stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply)).unwrap();
    reply
}

#[test]
fn sigterm_ends_idle_connections_and_keeps_everything_even_without_the_log() {
    let (shell, flags) = (Shell::of("serve"), "--dir db --listen 127.0.0.1:0 --no-log");
    let (server, address) = start(&shell, &format!("{flags} --max-connections 1"));
    let mut client = Client::of(&address);
    assert_eq!(client.set("light", "red"), "STORED");
    let mut refusal = String::new();
    Client::of(&address).0.read_to_string(&mut refusal).unwrap();
    assert_eq!(refusal, "ERROR Too many open connections\r\n");
    shell.complains(flags, 1, "db: in use by another process");

    server.stop();
    let (_server, address) = start(&shell, flags);
    assert_eq!(Client::of(&address).get("light"), Ok(Some("red".into())));
}

#[test]
fn wrong_flags_are_named_and_leave_no_nvm_file() {
    let shell = Shell::of("serve");
    shell.complains("--dir db --listen 11211", 2, "HOST:PORT");
    shell.complains("--listen 127.0.0.1:0 --no-log", 2, "--dir");
    shell.complains("--listen 127.0.0.1:0 --nvm-size 8MiB", 2, "needs --nvm");
    let cases = [
        ("--max-value 5MiB", "at most"),
        ("--nvm items.nv", "needs --nvm-size"),
        ("--nvm items.nv --nvm-size 1MiB", "2 MiB to 16 TiB"),
        ("--nvm items.nv --nvm more.nv --nvm-size 2MiB", "one --nvm"),
        ("--admission all", "cannot be used with"),
        ("--metrics 9150", "--metrics takes HOST:PORT"),
    ];
    for (flags, words) in cases {
        shell.complains(&format!("--dir db --listen 127.0.0.1:0 {flags}"), 2, words);
    }
    assert!(!shell.files().contains(&"items.nv".into()));
}

#[test]
fn sighup_does_not_end_the_server() {
    let (server, address) = start(&Shell::of("serve"), "");
    server.signal(Signal::SIGHUP);
    assert_eq!(Client::of(&address).ask("mn"), "MN");
    server.stop();
}

#[test]
fn a_unix_socket_is_private_and_takes_the_place_of_a_dead_one_only() {
    let shell = Shell::of("serve");
    let (path, listen) =
        (shell.0.path().join("s"), || spawn(shell.command("--socket s"), "listening on ").0);
    drop(listen());
    let server = listen();
    shell.write("letter", "text");
    for name in ["s", "letter"] {
        shell.complains(&format!("--socket {name}"), 1, "cannot listen on");
    }
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(exchange(UnixStream::connect(&path).unwrap(), "mn\r\nquit\r\n"), "MN\r\n");
    server.stop();
    assert_eq!(shell.files(), ["letter"]);
}

#[test]
fn metrics_are_served_over_http() {
    for (mode, name) in MODES.iter().zip(["nvtier_nvm_entries", "nvtier_serve_flash_bytes"]) {
        let shell = Shell::of("serve");
        let command = shell.command(&format!("{mode} --listen 127.0.0.1:0 --metrics 127.0.0.1:0"));
        let (_server, url) = spawn(command, "metrics at http://");
        let get = |path| {
            let stream = TcpStream::connect(url.strip_suffix("/metrics").unwrap()).unwrap();
            exchange(stream, &format!("GET {path} HTTP/1.1\r\nHost: here\r\n\r\n"))
        };
        let page = get("/metrics");
        assert!(page.starts_with("HTTP/1.1 200") && page.contains(&format!("\n{name} 0\n")));
        assert!(page.contains("\nnvtier_serve_get_hits_total 0\n"));
        assert!(get("/").starts_with("HTTP/1.1 404"));
    }
}
