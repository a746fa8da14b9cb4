//! The `nvtier` command.

fn main() {}
