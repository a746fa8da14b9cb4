//! Pairs as text: key, TAB, value, one to a line.
//!
//! The first TAB ends the key. Nothing is trimmed, quoted or escaped, so some pairs can be written
//! only in hex. Whatever [`Notation::print_all`] prints, [`PairReader`] reads back unchanged.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use nvtier::Bytes;

use super::lines::{self, Lines};
use crate::exit::Usage;
use crate::{output, progress, size};

/// How keys and values are spelled.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Notation {
    /// Keys and values are hex digits, which can spell any bytes
    #[arg(long)]
    hex: bool,
}

impl Notation {
    /// The bytes of a key or value on the command line.
    pub(crate) fn argument(self, text: &OsStr) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.decode(text.as_bytes(), &mut bytes) {
            Ok(()) => Ok(bytes),
            Err(problem) => Err(Usage(format!("'{}' {problem}", text.display())).into()),
        }
    }

    /// Prints one value and a newline. With nothing to keep it apart from, any bytes will do.
    pub(crate) fn print_value(self, value: &[u8]) -> Result<()> {
        let mut line = Vec::new();
        self.encode(value, &mut line);
        line.push(b'\n');
        output::print(|out| out.write_all(&line))
    }

    /// Prints pairs until one fails, or would not read back.
    pub(crate) fn print_all(
        self,
        pairs: impl Iterator<Item = nvtier::Result<(Bytes, Bytes)>>,
        source: &Path,
    ) -> Result<()> {
        let mut out = output::stdout();
        let mut line = Vec::new();
        for pair in pairs {
            let (key, value) = pair?;
            line.clear();
            self.encode(&key, &mut line);
            line.push(b'\t');
            self.encode(&value, &mut line);
            if !self.hex && (key.contains(&b'\t') || !is_plain(&line)) {
                bail!(
                    "{}: plain text cannot carry the pair with key {}; use --hex",
                    source.display(),
                    quote(&key)
                );
            }
            line.push(b'\n');
            out.write_all(&line).context(output::CANNOT_PRINT)?;
        }
        out.flush().context(output::CANNOT_PRINT)
    }

    fn encode(self, bytes: &[u8], text: &mut Vec<u8>) {
        if !self.hex {
            return text.extend_from_slice(bytes);
        }
        let start = text.len();
        text.resize(start + 2 * bytes.len(), 0);
        hex::encode_to_slice(bytes, &mut text[start..])
            .expect("there are two digits for each byte");
    }

    fn decode(self, text: &[u8], bytes: &mut Vec<u8>) -> Result<(), &'static str> {
        bytes.clear();
        if !self.hex {
            bytes.extend_from_slice(text);
            return Ok(());
        }
        // RocksDB's tools print the prefix.
        let digits = text.trim_ascii();
        let digits = digits.strip_prefix(b"0x").unwrap_or(digits);
        bytes.resize(digits.len() / 2, 0);
        hex::decode_to_slice(digits, bytes)
            .map_err(|_| "is not hex: expected two digits for each byte")
    }
}

fn is_plain(line: &[u8]) -> bool {
    str::from_utf8(line).is_ok_and(|line| {
        !line.contains('\n') && !is_empty_row(line) && lines::flaw(line).is_none()
    })
}

/// A spreadsheet saves an empty row like this, so it may or may not mean the empty key.
fn is_empty_row(line: &str) -> bool {
    line.bytes().all(|byte| byte == b'\t')
}

/// A key as messages show it: in quotes, on one line, and cut if it is long.
pub(crate) fn quote(key: &[u8]) -> String {
    const SHOWN: usize = 60;
    let (start, more) = if key.len() > SHOWN { (&key[..SHOWN], "...") } else { (key, "") };
    match str::from_utf8(start) {
        Ok(text) => format!("{text:?}{more}"),
        Err(_) => format!("\"{}\"{more}", start.escape_ascii()),
    }
}

/// Reads pairs in the order of their lines.
pub(crate) struct PairReader {
    lines: Lines,
    notation: Notation,
    max_key_bytes: usize,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl PairReader {
    /// Opens a file, or standard input for `-`. Progress shows until the reader is dropped.
    pub(crate) fn open(path: &Path, notation: Notation) -> Result<Self> {
        let (source, name, size) = lines::open(path)?;
        let lines = Lines::new(progress::bytes("reading", size).wrap_read(source), name)?;
        Ok(Self { lines, notation, max_key_bytes: usize::MAX, key: Vec::new(), value: Vec::new() })
    }

    pub(crate) fn with_keys_up_to(self, max_key_bytes: usize) -> Self {
        Self { max_key_bytes, ..self }
    }

    pub(crate) fn next_pair(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        let Self { lines, notation, max_key_bytes, key, value } = self;
        if !lines.advance("give binary data with --hex")? {
            return Ok(None);
        }
        let Some((key_text, value_text)) = lines.line().split_once('\t') else {
            return Err(lines.error("has no TAB; expected key, TAB, value"));
        };
        if !notation.hex && is_empty_row(lines.line()) {
            return Err(lines.error("has only TABs; remove it, or give an empty key with --hex"));
        }
        for (part, text, bytes) in
            [("key", key_text, &mut *key), ("value", value_text, &mut *value)]
        {
            let decoded = notation.decode(text.as_bytes(), bytes);
            decoded.map_err(|problem| lines.error(format_args!("has a {part} that {problem}")))?;
        }
        if key.len() > *max_key_bytes {
            let limit = size::format(*max_key_bytes as u64);
            return Err(lines.error(format_args!("has a key that is over the limit of {limit}")));
        }
        Ok(Some((key, value)))
    }
}
