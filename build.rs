//! Chooses between Linux's own I/O and the plain file I/O that any Unix has.

use std::env;

fn main() {
    println!("cargo::rustc-check-cfg=cfg(linux_io)");
    // Setting this builds the plain path on Linux too, so that it can be tested there.
    println!("cargo::rerun-if-env-changed=NVTIER_PORTABLE_IO");
    let is_linux = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux");
    if is_linux && env::var_os("NVTIER_PORTABLE_IO").is_none_or(|value| value != "1") {
        println!("cargo::rustc-cfg=linux_io");
    }
}
