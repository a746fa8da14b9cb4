//! What a request does, and the words and codes that traces have for it.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(super) enum Op {
    #[default]
    Read,
    Write,
    Delete,
    /// It touches no block, as a flush does.
    Skip,
}

/// Words, the letters of `blktrace`, SCSI opcodes in hex, and the commands of memcached.
const WORDS: [(Op, &[&str]); 7] = [
    (Op::Read, &["read", "r", "get", "28", "08", "88", "a8", "rs", "ra", "rm"]),
    (Op::Write, &["write", "w", "set", "2a", "0a", "8a", "aa", "ws", "wm", "put"]),
    (Op::Read, &["gets", "get_lease", "getChunkData"]),
    (Op::Write, &["add", "replace", "cas", "append", "prepend", "incr", "decr"]),
    (Op::Write, &["set_lease", "putChunk", "insert", "update"]),
    (Op::Delete, &["delete", "del", "remove", "trim", "discard", "unmap"]),
    (Op::Skip, &["flush", "sync"]),
];

impl Op {
    #[inline]
    pub(super) fn named(word: &str) -> Option<Self> {
        let word = word.strip_prefix("0x").unwrap_or(word);
        // Meta adds a class of storage, as in `putChunk.Permanent`.
        let is_chunk = |verb: &&str| verb.contains("Chunk");
        let word = word.split_once('.').map(|(verb, _)| verb).filter(is_chunk).unwrap_or(word);
        let has_it = |words: &[&str]| words.iter().any(|it| it.eq_ignore_ascii_case(word));
        WORDS.iter().find(|(_, words)| has_it(words)).map(|&(op, _)| op)
    }
}

/// Codes that mean something only in one trace. They go before the usual words.
#[derive(Clone, Debug, Default)]
pub(super) struct OpCodes(Vec<(String, Op)>);

impl OpCodes {
    /// Parses `--ops`.
    pub(super) fn parse(list: &str) -> Result<Self, &'static str> {
        let pair = |pair: &str| {
            let (code, op) = pair.rsplit_once('=')?;
            Some((code.trim().to_owned(), Op::from_str(op.trim(), true).ok()?))
        };
        let codes = list.split(',').map(pair).collect::<Option<_>>();
        codes.map(Self).ok_or("expected a list such as 0=read,1=write,2=delete,3=skip")
    }

    /// Adds a format's own codes, which those already here override.
    pub(super) fn or(mut self, codes: &[(&str, Op)]) -> Self {
        self.0.extend(codes.iter().map(|&(code, op)| (code.to_owned(), op)));
        self
    }

    #[inline]
    pub(super) fn get(&self, field: &str) -> Option<Op> {
        let listed = self.0.iter().find(|(code, _)| code.eq_ignore_ascii_case(field));
        listed.map(|&(_, op)| op).or_else(|| Op::named(field))
    }
}
