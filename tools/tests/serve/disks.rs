//! A record store on a small file system of its own, which fills up.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{io, thread};

use assert_cmd::assert::OutputAssertExt;

use crate::rig::{Client, eventually, keys, start};
use crate::shell::Shell;

const FLAGS: &str = "--dir disk/db --capacity 1GiB";
const FULL: &str = "SERVER_ERROR out of memory storing object";

/// 256 MiB of tmpfs, at `disk` in the shell's directory.
struct Disk(PathBuf);

impl Disk {
    fn mount(shell: &Shell) -> Self {
        let path = shell.0.path().join("disk");
        fs::create_dir(&path).unwrap();
        let flags = ["-t", "tmpfs", "-o", "size=256m", "tmpfs"];
        Command::new("mount").args(flags).arg(&path).assert().success();
        Self(path)
    }

    fn fill_with_another_file(&self) {
        let mut file =
            File::options().create(true).append(true).open(self.0.join("other")).unwrap();
        let cause = io::copy(&mut io::repeat(1), &mut file).unwrap_err();
        assert_eq!(cause.kind(), io::ErrorKind::StorageFull);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs the right to mount"]
fn on_a_mounted_disk_smaller_than_the_capacity_delete_and_flush_all_work_also_after_a_restart() {
    let (shell, value) = (Shell::of("serve"), "x".repeat(20_000));
    let _disk = Disk::mount(&shell);
    let (server, address) = start(&shell, FLAGS);
    let mut client = Client::of(&address);
    client.fill(keys(15_000), &value);
    eventually(|| client.set(&fastrand::u64(..).to_string(), &value) == FULL);
    assert!(client.stat("bytes") > 150 << 20, "{}", client.stat("bytes"));
    assert_eq!(client.ask("delete key:00000000"), "DELETED");
    drop(server);

    let (_server, address) = start(&shell, FLAGS);
    let mut client = Client::of(&address);
    assert_eq!(client.hits(keys(100)), 99);
    assert_eq!([client.ask("delete key:00000001"), client.ask("flush_all")], ["DELETED", "OK"]);
    assert_eq!(client.hits(keys(15_000)), 0);
    keys(5000).for_each(|key| eventually(|| client.set(&key, &value) == "STORED"));
}

#[test]
#[ignore = "needs the right to mount"]
fn while_another_file_fills_a_mounted_disk_delete_and_flush_all_work_and_sets_resume_after() {
    let (shell, value) = (Shell::of("serve"), "x".repeat(1000));
    let disk = Disk::mount(&shell);
    let (server, address) = start(&shell, FLAGS);
    let mut client = Client::of(&address);
    client.fill(keys(20_000), &value);
    disk.fill_with_another_file();
    eventually(|| client.set("new", &value) == FULL);
    for (count, key) in keys(10_000).enumerate() {
        if count % 1000 == 0 {
            disk.fill_with_another_file();
        }
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
    }
    assert_eq!(client.ask("flush_all"), "OK");
    drop(server);

    disk.fill_with_another_file();
    let (_server, address) = start(&shell, FLAGS);
    let mut client = Client::of(&address);
    assert_eq!(client.hits(keys(20_000)), 0);
    fs::remove_file(disk.0.join("other")).unwrap();
    eventually(|| client.set("new", &value) == "STORED");
}

#[test]
#[ignore = "needs the right to mount"]
fn a_delayed_flush_that_a_full_mounted_disk_refuses_flushes_nothing() {
    let (shell, value) = (Shell::of("serve"), "x".repeat(1000));
    let disk = Disk::mount(&shell);
    let (server, address) = start(&shell, FLAGS);
    let mut client = Client::of(&address);
    client.fill(keys(1000), &value);
    disk.fill_with_another_file();
    eventually(|| client.set("new", &value) == FULL);
    assert_eq!(client.ask("flush_all 2"), FULL);
    thread::sleep(Duration::from_secs(3));
    assert_eq!(client.hits(keys(1000)), 1000);
    drop(server);

    let (_server, address) = start(&shell, FLAGS);
    assert_eq!(Client::of(&address).hits(keys(1000)), 1000);
}
