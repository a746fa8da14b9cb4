//! The `nvtier` command.

mod workload;

fn main() {}
