//! The memory of one NUMA node, which is how Linux shows CXL memory.
//!
//! A node is named by its directory in sysfs. It serves as a file in RAM whose pages can come from
//! that node alone.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::Path;

use super::os;
use super::volume::parent;
use crate::{Error, Result};

const NODES: &str = "/sys/devices/system/node";

#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub(super) number: u16,
}

pub(super) fn is_list_of_nodes(dir: &Path) -> bool {
    fs::canonicalize(dir).is_ok_and(|dir| dir == Path::new(NODES))
}

impl Node {
    /// The node that `path` names, whether or not this machine has it.
    pub(super) fn at(path: &Path) -> Option<Self> {
        let number = path.file_name()?.to_str()?.strip_prefix("node")?.parse().ok()?;
        is_list_of_nodes(parent(path)).then_some(Self { number })
    }

    /// A new, empty file. It takes its pages from this node as they are written.
    pub(super) fn new_file(self, path: &Path) -> Result<File> {
        let total = self.bytes(&["MemTotal:"]).and_then(|bytes| NonZeroUsize::new(bytes as usize));
        let Some(total) = total else {
            let nodes = fs::read_to_string(format!("{NODES}/has_memory")).unwrap_or_default();
            let message =
                format!("no NUMA node with memory; the numbers of those here: {}", nodes.trim());
            return Err(Error::invalid(message).in_file(path));
        };
        os::memory_file()
            .and_then(|file| os::bind_to_node(&file, total, self.number).map(|()| file))
            .map_err(|cause| Error::io(path, "bind memory to it with mbind", cause))
    }

    /// What the node could still give, if it dropped its page cache.
    pub(super) fn free_bytes(self) -> Option<u64> {
        self.bytes(&["MemFree:", "Active(file):", "Inactive(file):"])
    }

    /// The sum of some of the node's figures, from lines such as `Node 2 MemFree: 1024 kB`.
    fn bytes(self, figures: &[&str]) -> Option<u64> {
        let text = fs::read_to_string(format!("{NODES}/node{}/meminfo", self.number)).ok()?;
        let bytes = |figure: &&str| {
            let mut words = text.split_whitespace().skip_while(|word| word != figure);
            words.nth(1)?.parse::<u64>().ok()?.checked_mul(1024)
        };
        figures.iter().map(bytes).sum()
    }
}
