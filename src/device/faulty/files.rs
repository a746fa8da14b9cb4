//! Files and names in memory, each in two versions: what a reader sees, and what is durable.
//!
//! A power cut replays a random part of the changes between the two. Keeping a later change while
//! dropping an earlier one is how reordering looks afterwards.

use std::collections::BTreeMap;
use std::io;
use std::mem::take;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::errno::Errno;

use crate::device::volume::parent;

/// The unit that a device writes whole or not at all.
const SECTOR: usize = 512;

/// A way for the process to end without warning. Each frees its locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crash {
    /// `kill -9`: the kernel keeps everything, though no more durably than before.
    Kill,
    /// Each unsynced write, size and name is kept or dropped at random; a write may also be torn.
    PowerCut,
    /// Nothing that was unsynced survives.
    PowerCutLosingAll,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId(usize);

#[derive(Default)]
pub(super) struct Files {
    files: Vec<File>,
    names: BTreeMap<PathBuf, FileId>,
    durable_names: BTreeMap<PathBuf, FileId>,
    unsynced: Vec<Naming>,
}

/// One atomic change of a name: to mean a file, or nothing.
struct Naming {
    path: PathBuf,
    id: Option<FileId>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<PathBuf, FileId>) {
        match self.id {
            Some(id) => names.insert(self.path.clone(), id),
            None => names.remove(&self.path),
        };
    }
}

impl Files {
    pub(super) fn find(&self, path: &Path) -> Option<FileId> {
        self.names.get(path).copied()
    }

    pub(super) fn get(&mut self, id: FileId) -> &mut File {
        &mut self.files[id.0]
    }

    /// Makes an empty file with no name.
    pub(super) fn create(&mut self) -> FileId {
        self.files.push(File::default());
        FileId(self.files.len() - 1)
    }

    /// Makes `bytes` the durable contents of `path`. A file that exists keeps its handles and kind.
    pub(super) fn install(&mut self, path: &Path, bytes: Vec<u8>, raw: bool) {
        let id = self.find(path).unwrap_or_else(|| self.create());
        let file = self.get(id);
        *file = File {
            durable: bytes.clone(),
            bytes,
            unsynced: Vec::new(),
            raw: raw || file.raw,
            owned: file.owned,
        };
        self.names.insert(path.to_owned(), id);
        self.durable_names.insert(path.to_owned(), id);
    }

    pub(super) fn link(&mut self, path: &Path, id: FileId) {
        self.record(Naming { path: path.to_owned(), id: Some(id) });
    }

    pub(super) fn unlink(&mut self, path: &Path) -> io::Result<()> {
        self.find(path).ok_or(Errno::ENOENT)?;
        self.record(Naming { path: path.to_owned(), id: None });
        Ok(())
    }

    fn record(&mut self, change: Naming) {
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }

    pub(super) fn list(&self, dir: &Path) -> Vec<PathBuf> {
        self.names.keys().filter(|path| parent(path) == dir).cloned().collect()
    }

    pub(super) fn sync_dir(&mut self, dir: &Path) {
        for change in self.unsynced.extract_if(.., |change| parent(&change.path) == dir) {
            change.apply(&mut self.durable_names);
        }
    }

    pub(super) fn crash(&mut self, crash: Crash, random: &mut Rng) {
        for file in &mut self.files {
            file.owned = false;
        }
        if crash == Crash::Kill {
            return;
        }
        for change in take(&mut self.unsynced) {
            if crash == Crash::PowerCut && random.bool() {
                change.apply(&mut self.durable_names);
            }
        }
        self.names.clone_from(&self.durable_names);
        for file in &mut self.files {
            if crash == Crash::PowerCut {
                file.sync_partly(random);
            }
            file.unsynced.clear();
            file.bytes.clone_from(&file.durable);
        }
    }
}

#[derive(Default)]
pub(super) struct File {
    bytes: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    pub(super) raw: bool,
    pub(super) owned: bool,
}

pub(super) enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Write { offset, bytes } => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Resize(size) => file.resize(*size, 0),
        }
    }
}

impl File {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn change(&mut self, change: Change) {
        change.apply(&mut self.bytes);
        self.unsynced.push(change);
    }

    pub(super) fn sync(&mut self) {
        for change in take(&mut self.unsynced) {
            change.apply(&mut self.durable);
        }
    }

    /// Stops showing what failed syncs have lost.
    pub(super) fn forget_lost_writes(&mut self) {
        self.bytes.clone_from(&self.durable);
        self.unsynced.iter().for_each(|change| change.apply(&mut self.bytes));
    }

    /// Makes a random part of the unsynced changes durable, and forgets the rest.
    pub(super) fn sync_partly(&mut self, random: &mut Rng) {
        for change in take(&mut self.unsynced) {
            match (random.u8(..3), change) {
                (0, _) => {}
                (1, Change::Write { offset, bytes }) => {
                    // The size may get there without the data.
                    if random.bool() {
                        self.durable.resize(self.durable.len().max(offset + bytes.len()), 0);
                    }
                    tear(offset, &bytes, random)
                        .iter()
                        .for_each(|piece| piece.apply(&mut self.durable));
                }
                (_, change) => change.apply(&mut self.durable),
            }
        }
    }
}

/// About half of the sectors of a write.
pub(super) fn tear(mut offset: usize, mut bytes: &[u8], random: &mut Rng) -> Vec<Change> {
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        let (piece, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
        if random.bool() {
            pieces.push(Change::Write { offset, bytes: piece.to_vec() });
        }
        (offset, bytes) = (offset + piece.len(), rest);
    }
    pieces
}
