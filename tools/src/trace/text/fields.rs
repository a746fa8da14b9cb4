//! The fields of a line, and the values in them.

use std::time::{Duration, SystemTime};

/// What stands between fields. A space stands for any run of spaces and TABs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Separator(u8);

impl Separator {
    pub(super) const SPACE: Self = Self(b' ');

    /// A comma comes last, as it may be a decimal mark beside the others.
    pub(super) fn of(line: &str) -> Self {
        let unquoted = |mark| line.split('"').step_by(2).any(|part| part.as_bytes().contains(mark));
        b"\t;,".iter().find(|&mark| unquoted(mark)).map_or(Self::SPACE, |&mark| Self(mark))
    }

    #[inline]
    pub(super) fn split(self, line: &str) -> Fields<'_> {
        Fields { rest: Some(line.trim_ascii_end()), separator: self }
    }
}

/// Fields without the spaces and quotes around them. A broken quote stays in its field.
pub(super) struct Fields<'a> {
    rest: Option<&'a str>,
    separator: Separator,
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a str;

    #[inline]
    fn next(&mut self) -> Option<&'a str> {
        let (mut rest, Separator(mark)) = (self.rest.take()?, self.separator);
        let spaced = self.separator == Separator::SPACE;
        if spaced {
            rest = rest.trim_ascii_start();
        }
        let mut quoted = false;
        let end = rest.bytes().position(|byte| {
            quoted ^= byte == b'"';
            !quoted && (byte == mark || spaced && byte == b'\t')
        });
        self.rest = end.map(|end| &rest[end + 1..]);
        let field = rest[..end.unwrap_or(rest.len())].trim_ascii();
        let inner = field.strip_prefix('"').and_then(|field| field.strip_suffix('"'));
        Some(inner.map_or(field, str::trim_ascii))
    }
}

/// A whole number, in decimal or after `0x`.
#[inline]
pub(super) fn number(field: &str) -> Option<u64> {
    field.parse().ok().or_else(|| u64::from_str_radix(field.strip_prefix("0x")?, 16).ok())
}

/// A count of `unit`, with a decimal point or comma if need be, or a date and time.
#[inline]
pub(super) fn time(field: &str, unit: Duration) -> Option<Duration> {
    const NANOS: u128 = 1_000_000_000;
    if let Ok(count) = field.parse::<u64>() {
        let nanos = unit.as_nanos().checked_mul(count.into())?;
        return Some(Duration::new((nanos / NANOS).try_into().ok()?, (nanos % NANOS) as u32));
    }
    match field.parse::<f64>().or_else(|_| field.replace(',', ".").parse()) {
        Ok(count) => Duration::try_from_secs_f64(count * unit.as_secs_f64()).ok(),
        Err(_) => {
            humantime::parse_rfc3339_weak(field).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()
        }
    }
}

/// Knows words, the letters of `blktrace`, and SCSI opcodes in hex.
#[inline]
pub(super) fn is_write(field: &str) -> Option<bool> {
    const READS: &[&str] = &["read", "r", "28", "08", "88", "a8", "get", "gets", "rs", "ra", "rm"];
    const WRITES: &[&str] = &["write", "w", "2a", "0a", "8a", "aa", "set", "put", "ws", "wm"];
    let field = field.strip_prefix("0x").unwrap_or(field);
    let among = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(field));
    if among(READS) { Some(false) } else { among(WRITES).then_some(true) }
}
