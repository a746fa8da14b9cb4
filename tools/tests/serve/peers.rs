//! Other people's test suite, clients and proxy.

use std::env;
use std::net::TcpStream;
use std::process::Command;

use assert_cmd::assert::OutputAssertExt;

use crate::rig::{Client, MODES, Process, eventually, free_address, start};
use crate::shell::Shell;

#[test]
#[ignore = "needs Debian's libmemcached-tools"]
fn memccapable_passes_in_text_and_binary_in_both_modes() {
    for (mode, protocol) in MODES.iter().flat_map(|mode| [(mode, "-a"), (mode, "-b")]) {
        let shell = Shell::of("serve");
        let (_server, address) = start(&shell, mode);
        let (host, port) = address.split_once(':').unwrap();
        let flags = [protocol, "-t", "200", "-h", host, "-p", port];
        let done = Command::new("memccapable").args(flags).assert().success();
        assert!(String::from_utf8_lossy(&done.get_output().stdout).contains("All tests passed"));
    }
}

#[test]
#[ignore = "needs the clients that tools/tests/serve/clients/run names"]
fn php_sessions_dalli_memjs_and_pythons_clients_work_with_their_defaults() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/serve/clients/run");
    Command::new(script).arg(env!("CARGO_BIN_EXE_nvtier")).assert().success();
}

#[test]
#[ignore = "needs Debian's nutcracker"]
fn behind_nutcracker_a_killed_server_comes_back_with_its_items() {
    let shell = Shell::of("serve");
    let serve =
        |number, address: &str| start(&shell, &format!("--dir {number} --listen {address}"));
    let mut servers = Vec::from_iter((0..3).map(|number| serve(number, "127.0.0.1:0")));
    let [proxy, status] = [(); 2].map(|()| free_address());

    let mut config =
        include_str!("../../nutcracker.yml").replace("127.0.0.1:22121", &proxy.to_string());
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
    eventually(|| TcpStream::connect(proxy).is_ok());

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
