//! What one module declares, imports and names, read from its tokens.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{TokenStream, TokenTree};

const DEFINERS: [&str; 8] = ["struct", "enum", "union", "trait", "type", "const", "static", "fn"];

/// The names between the `::` of a path.
pub(super) type Names = Vec<String>;

pub(super) enum Body {
    Inline(TokenStream),
    /// In a file of its own, which `#[path]` may name.
    File(Option<String>),
}

#[derive(Default)]
pub(super) struct Module {
    /// Those named `tests` are left out.
    pub(super) children: Vec<(String, Body)>,
    pub(super) defined: BTreeSet<String>,
    pub(super) imported: BTreeMap<String, Names>,
    pub(super) globs: Vec<Names>,
    /// Every path in its code, and what it imports for itself. A re-export alone is no use.
    pub(super) used: BTreeSet<Names>,
}

impl Module {
    pub(super) fn parse(tokens: TokenStream) -> Self {
        let mut module = Self::default();
        module.read(tokens, true);
        module
    }

    fn read(&mut self, tokens: TokenStream, is_top: bool) {
        let tokens = Vec::from_iter(tokens);
        let (mut at, mut file) = (0, None);
        while let Some(token) = tokens.get(at) {
            let (before, rest) = (&tokens[..at], &tokens[at + 1..]);
            at += 1;
            match (token, rest) {
                (TokenTree::Group(group), _) => {
                    file = path_attribute(group.stream()).or(file);
                    self.read(group.stream(), false);
                }
                (TokenTree::Ident(word), [TokenTree::Ident(name), body, ..]) if word == "mod" => {
                    let body = match (body, file.take()) {
                        (TokenTree::Group(group), _) => Body::Inline(group.stream()),
                        (_, file) => Body::File(file),
                    };
                    self.children.extend((name != "tests").then(|| (name.to_string(), body)));
                    at += 2;
                }
                (TokenTree::Ident(word), [next, ..]) if word == "use" && !is(next, '<') => {
                    let len = rest.iter().take_while(|token| !is(token, ';')).count();
                    let mut previous = before.iter().rev().take(2);
                    let is_public =
                        previous.any(|it| matches!(it, TokenTree::Ident(it) if it == "pub"));
                    self.import(&rest[..len], &[], is_public);
                    at += len;
                }
                (TokenTree::Ident(word), [TokenTree::Ident(name), ..])
                    if DEFINERS.iter().any(|it| word == it) =>
                {
                    self.defined.extend(is_top.then(|| name.to_string()));
                    at += usize::from(word == "fn");
                }
                // A field or a method.
                (_, _) if matches!(before, [.., one, dot] if is(dot, '.') && !is(one, '.')) => {}
                (TokenTree::Ident(first), mut rest) => {
                    let mut names = vec![first.to_string()];
                    while let [one, two, TokenTree::Ident(name), more @ ..] = rest
                        && is(one, ':')
                        && is(two, ':')
                    {
                        names.push(name.to_string());
                        (rest, at) = (more, at + 3);
                    }
                    self.used.insert(names);
                }
                _ => {}
            }
        }
    }

    /// Reads what follows `use`, or the inside of a pair of its braces.
    fn import(&mut self, tokens: &[TokenTree], prefix: &[String], is_public: bool) {
        for tree in tokens.split(|token| is(token, ',')) {
            let words = tree.iter().filter(|it| matches!(it, TokenTree::Ident(_)));
            let words = Vec::from_iter(words.map(TokenTree::to_string));
            let mut names = prefix.to_vec();
            names.extend(words.iter().take_while(|word| *word != "as").cloned());
            match tree.last() {
                None => {}
                Some(TokenTree::Group(group)) => {
                    self.import(&Vec::from_iter(group.stream()), &names, is_public);
                }
                Some(last) if is(last, '*') => self.globs.push(names),
                Some(_) => {
                    let name = words.last().filter(|word| *word != "self").or(prefix.last());
                    self.used.extend((!is_public).then(|| names.clone()));
                    self.imported.insert(name.unwrap().clone(), names);
                }
            }
        }
    }
}

fn is(token: &TokenTree, sign: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == sign)
}

/// The file in `path = "file"`.
fn path_attribute(tokens: TokenStream) -> Option<String> {
    match &Vec::from_iter(tokens)[..] {
        [TokenTree::Ident(key), _, TokenTree::Literal(file)] if key == "path" => {
            Some(file.to_string().trim_matches('"').to_owned())
        }
        _ => None,
    }
}
