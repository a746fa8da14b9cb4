//! Which file uses which. A name counts for the file that defines it, through any re-exports.

mod module;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::TokenStream;

use self::module::{Body, Module};

/// The text of each file, by its path in the repository.
pub(crate) type Sources = BTreeMap<PathBuf, String>;

/// Re-exports are followed this far, which also ends a search through globs that go round.
const MAX_DEPTH: usize = 8;

/// For each file, the other files of its crate that it uses, each with one of the paths to it.
pub(crate) struct Imports(pub(crate) BTreeMap<PathBuf, BTreeMap<PathBuf, String>>);

impl Imports {
    pub(crate) fn of(sources: &Sources) -> Self {
        let mut imports = BTreeMap::new();
        // A crate's root comes before its modules. What no root reaches is taken for a root.
        let mut files = Vec::from_iter(sources.keys());
        files.sort_by_key(|file| {
            let is_root = file.ends_with("lib.rs") || file.ends_with("main.rs");
            (!is_root, file.components().count())
        });
        for root in files {
            if imports.contains_key(root) {
                continue;
            }
            let mut tree = Tree { sources, nodes: Vec::new() };
            tree.add(root, root.parent().unwrap(), sources[root].parse().unwrap(), 0);
            for (id, node) in tree.nodes.iter().enumerate() {
                let used: &mut BTreeMap<_, _> = imports.entry(node.file.clone()).or_default();
                for names in &node.module.used {
                    if let Some(Found::Item(home)) = tree.resolve(id, names, 0)
                        && tree.nodes[home].file != node.file
                    {
                        used.insert(tree.nodes[home].file.clone(), names.join("::"));
                    }
                }
            }
        }
        Self(imports)
    }

    /// The files that `start` uses, and those that these use in turn, where `passes` lets them.
    pub(crate) fn reach(&self, start: &Path, passes: impl Fn(&Path) -> bool) -> BTreeSet<&Path> {
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(self.0[start].keys()));
        while let Some(file) = next.pop() {
            if reached.insert(file.as_path()) && passes(file) {
                next.extend(self.0[file].keys());
            }
        }
        reached
    }

    /// Each group of files that all reach one another.
    pub(crate) fn circles(&self) -> BTreeSet<Vec<&Path>> {
        let reach = self.0.keys().map(|file| (file.as_path(), self.reach(file, |_| true)));
        let reach = BTreeMap::from_iter(reach);
        let circles = reach.iter().map(|(file, reached)| {
            Vec::from_iter(reached.iter().copied().filter(|other| reach[other].contains(file)))
        });
        circles.filter(|circle| !circle.is_empty()).collect()
    }
}

/// The modules of one crate. The first is its root.
struct Tree<'a> {
    sources: &'a Sources,
    nodes: Vec<Node>,
}

struct Node {
    file: PathBuf,
    parent: usize,
    children: BTreeMap<String, usize>,
    module: Module,
}

enum Found {
    Module(usize),
    /// Anything else, by the module that defines it.
    Item(usize),
}

impl Tree<'_> {
    /// Adds a module whose children lie in `dir`.
    fn add(&mut self, file: &Path, dir: &Path, tokens: TokenStream, parent: usize) -> usize {
        let (id, mut module) = (self.nodes.len(), Module::parse(tokens));
        let children = std::mem::take(&mut module.children);
        self.nodes.push(Node { file: file.to_owned(), parent, children: BTreeMap::new(), module });
        for (name, body) in children {
            let dir = dir.join(&name);
            let child = match body {
                Body::Inline(tokens) => self.add(file, &dir, tokens, id),
                Body::File(named) => {
                    let files = match named {
                        Some(named) => vec![file.with_file_name(named)],
                        None => vec![dir.with_extension("rs"), dir.join("mod.rs")],
                    };
                    // A file that is borrowed from another crate is judged there.
                    match files.iter().find_map(|file| self.sources.get_key_value(file)) {
                        Some((file, text)) => self.add(file, &dir, text.parse().unwrap(), id),
                        None => {
                            self.nodes[id].module.imported.insert(name, Vec::new());
                            continue;
                        }
                    }
                }
            };
            self.nodes[id].children.insert(name, child);
        }
        id
    }

    /// What a path stands for in a module, or `None` if that lies outside the crate.
    fn resolve(&self, id: usize, names: &[String], depth: usize) -> Option<Found> {
        let (first, rest) = names.split_first().filter(|_| depth < MAX_DEPTH)?;
        rest.iter().try_fold(self.find(id, first, depth)?, |found, name| match found {
            Found::Module(id) if self.nodes[id].module.imported.contains_key(name) => {
                self.find(id, name, depth)
            }
            // What a macro defines is not seen, and can be nowhere else.
            Found::Module(id) => self.find(id, name, depth).or(Some(Found::Item(id))),
            item => Some(item),
        })
    }

    fn find(&self, id: usize, name: &str, depth: usize) -> Option<Found> {
        let Node { parent, children, module, .. } = &self.nodes[id];
        match (name, children.get(name), module.imported.get(name)) {
            ("crate", ..) => Some(Found::Module(0)),
            ("super", ..) => Some(Found::Module(*parent)),
            ("self", ..) => Some(Found::Module(id)),
            (_, Some(&child), _) => Some(Found::Module(child)),
            // This is how a macro is given a path.
            (_, _, Some(names)) if names == &[name] => Some(Found::Item(id)),
            (_, _, Some(names)) => self.resolve(id, names, depth + 1),
            _ if module.defined.contains(name) => Some(Found::Item(id)),
            _ => module.globs.iter().find_map(|glob| match self.resolve(id, glob, depth + 1)? {
                Found::Module(other) => self.resolve(other, &[name.to_owned()], depth + 1),
                Found::Item(_) => None,
            }),
        }
    }
}
