//! The lines of a text file, however it was saved: UTF-8 or UTF-16, with or without a byte-order
//! mark, LF or CRLF, with or without a last newline. What would need a guess is refused.

use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use crate::size;

/// Keeps a file without newlines from exhausting memory.
const MAX_LINE: usize = 256 << 20;

/// Reads a code unit of UTF-16 in one byte order.
type Unit = fn([u8; 2]) -> u16;

pub(crate) struct Lines {
    source: BufReader<Box<dyn Read>>,
    name: String,
    utf16: Option<Unit>,
    max_line: usize,
    raw: Vec<u8>,
    line: String,
    number: u64,
}

/// Opens a file, or standard input for `-`, and gives its name for messages and its size if known.
pub(crate) fn open(path: &Path) -> Result<(Box<dyn Read>, String, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), "standard input".into(), None));
    }
    let file = File::open(path).with_context(|| format!("{}: cannot open", path.display()))?;
    let size =
        file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    Ok((Box::new(file), path.display().to_string(), size))
}

impl Lines {
    pub(crate) fn new(mut source: impl Read + 'static, name: String) -> Result<Self> {
        let mut start = Vec::new();
        source
            .by_ref()
            .take(3)
            .read_to_end(&mut start)
            .with_context(|| format!("{name}: cannot read"))?;
        let (mark, utf16): (_, Option<Unit>) = match start[..] {
            [0xef, 0xbb, 0xbf] => (3, None),
            [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
            _ => (0, None),
        };
        let source: Box<dyn Read> = Box::new(Cursor::new(start.split_off(mark)).chain(source));
        let source = BufReader::with_capacity(64 << 10, source);
        Ok(Self {
            source,
            name,
            utf16,
            max_line: MAX_LINE,
            raw: Vec::new(),
            line: String::new(),
            number: 0,
        })
    }

    /// Refuses lines of more than `bytes`, for input whose lines are short.
    pub(crate) fn limited_to(self, bytes: usize) -> Self {
        Self { max_line: bytes, ..self }
    }

    /// Moves to the next line that has more than spaces on it; false at the end.
    ///
    /// `otherwise` is the advice for data that is not text at all.
    pub(crate) fn advance(&mut self, otherwise: &str) -> Result<bool> {
        loop {
            self.number += 1;
            self.read_raw().with_context(|| format!("{}: cannot read", self.name))?;
            if self.raw.is_empty() {
                return Ok(false);
            }
            if self.raw.len() > self.max_line {
                return Err(self.error(format_args!(
                    "is longer than the limit of {}",
                    size::format(self.max_line as u64)
                )));
            }
            self.decode().map_err(|cause| self.error(format_args!("{cause}, or {otherwise}")))?;
            if self.line.bytes().any(|byte| byte != b' ') {
                return Ok(true);
            }
        }
    }

    /// The current line, without its ending.
    pub(crate) fn line(&self) -> &str {
        &self.line
    }

    /// The current line's number, from 1.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// Reads as `NAME: line N PROBLEM`.
    pub(crate) fn error(&self, problem: impl fmt::Display) -> anyhow::Error {
        anyhow!("{}: line {} {problem}", self.name, self.number)
    }

    /// Reads up to and including a newline, or until the line is too long.
    fn read_raw(&mut self) -> io::Result<()> {
        self.raw.clear();
        let mut source = self.source.by_ref().take(self.max_line as u64 + 1);
        while source.read_until(b'\n', &mut self.raw)? > 0 {
            let Some(unit) = self.utf16 else { break };
            // That byte may be either half of a code unit, and the unit need not be a newline.
            source.by_ref().take(self.raw.len() as u64 % 2).read_to_end(&mut self.raw)?;
            if self.raw.last_chunk().is_some_and(|&last| unit(last) == u16::from(b'\n')) {
                break;
            }
        }
        Ok(())
    }

    fn decode(&mut self) -> Result<(), &'static str> {
        const BAD_UTF16: &str = "is not valid UTF-16; save the file as UTF-8";
        self.line.clear();
        match self.utf16 {
            None => {
                self.line += str::from_utf8(&self.raw)
                    .map_err(|_| "is not valid UTF-8; save the file as UTF-8")?
            }
            Some(unit) => {
                let (units, []) = self.raw.as_chunks() else { return Err(BAD_UTF16) };
                for character in char::decode_utf16(units.iter().copied().map(unit)) {
                    self.line.push(character.map_err(|_| BAD_UTF16)?);
                }
            }
        }
        for ending in ['\n', '\r'] {
            if self.line.ends_with(ending) {
                self.line.pop();
            }
        }
        flaw(&self.line).map_or(Ok(()), Err)
    }
}

/// Why `line` cannot be taken as it stands, and what to do. Each is a sign of some other encoding
/// or line ending, which read as data would give wrong values without a word.
pub(crate) fn flaw(line: &str) -> Option<&'static str> {
    if line.contains('\0') {
        Some("has a NUL, as UTF-16 without a byte-order mark does; save the file as UTF-8")
    } else if line.contains('\r') {
        Some("has a carriage return inside it; end lines with LF or CRLF")
    } else if line.starts_with('\u{feff}') {
        Some("starts with a byte-order mark, as where two files were joined; remove it")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<String>> {
        let mut lines = Lines::new(Cursor::new(bytes.into()), "in".into())?;
        let mut all = Vec::new();
        while lines.advance("give up")? {
            all.push(lines.line().to_owned());
        }
        Ok(all)
    }

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        // In UTF-16, U+010A and U+0A05 each hold a newline's byte, and U+0100 next to them its zero.
        let lines = ["a\t b ", "\u{100}\u{a05}\u{100}\u{10a}", "é 🦀"];
        for separator in ["\n", "\r\n", "\n\n  \r\n"] {
            for end in ["", separator] {
                let text = lines.join(separator) + end;
                let marked = format!("\u{feff}{text}");
                let utf16 = |bytes: fn(u16) -> [u8; 2]| {
                    marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
                };
                for saved in [
                    utf16(u16::to_le_bytes),
                    utf16(u16::to_be_bytes),
                    marked.clone().into(),
                    text.into(),
                ] {
                    assert_eq!(read(saved).unwrap(), lines);
                }
            }
        }
    }

    #[test]
    fn what_would_need_a_guess_is_refused_with_its_line_and_cause() {
        let cases: [(&[u8], _); 6] = [
            (b"a\n\ncaf\xe9\n", "in: line 3 is not valid UTF-8"),
            (b"a\0b\0\n\0", "in: line 1 has a NUL"),
            (b"a\rb\r", "in: line 1 has a carriage return"),
            (b"a\n\xef\xbb\xbfb", "in: line 2 starts with a byte-order mark"),
            (b"\xff\xfea\0\n\0b", "in: line 2 is not valid UTF-16"),
            (b"\xff\xfe\x00\xd8\n\0", "in: line 1 is not valid UTF-16"),
        ];
        for (bytes, expected) in cases {
            let message = read(bytes).unwrap_err().to_string();
            assert!(message.starts_with(expected), "{message}");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut lines = Lines::new(io::repeat(b'x'), "in".into()).unwrap().limited_to(1024);
        assert_eq!(
            lines.advance("").unwrap_err().to_string(),
            "in: line 1 is longer than the limit of 1.0 KiB"
        );
    }
}
