//! The fields of a line, and the values in them.

use std::time::{Duration, SystemTime};

use xxhash_rust::xxh3::xxh3_128;

/// What stands between fields. A space stands for any run of spaces and TABs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Separator(u8);

impl Separator {
    pub(super) const SPACE: Self = Self(b' ');
    pub(super) const COMMA: Self = Self(b',');
    pub(super) const SEMICOLON: Self = Self(b';');

    /// A comma comes last, as it may be a decimal mark beside the others.
    pub(super) fn of(line: &str) -> Self {
        let is_bare = |mark| line.split('"').step_by(2).any(|part| part.as_bytes().contains(mark));
        b"\t;,".iter().find(|&mark| is_bare(mark)).map_or(Self::SPACE, |&mark| Self(mark))
    }

    #[inline]
    pub(super) fn split(self, line: &str) -> Fields<'_> {
        Fields { rest: Some(line.trim_ascii_end()), separator: self }
    }

    /// Seven fields, of which the second takes all that the others leave.
    #[inline]
    pub(super) fn around_second(self, line: &str) -> Option<[&str; 7]> {
        let (mark, mut fields) = (char::from(self.0), [""; 7]);
        let (first, mut rest) = line.trim_ascii().trim_end_matches(mark).split_once(mark)?;
        for field in fields[2..].iter_mut().rev() {
            (rest, *field) = rest.trim_ascii_end().rsplit_once(mark)?;
        }
        (fields[0], fields[1]) = (first, rest);
        Some(fields.map(unquoted))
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
        Some(unquoted(&rest[..end.unwrap_or(rest.len())]))
    }
}

#[inline]
fn unquoted(field: &str) -> &str {
    let field = field.trim_ascii();
    let inner = field.strip_prefix('"').and_then(|field| field.strip_suffix('"'));
    inner.map_or(field, str::trim_ascii)
}

/// A whole number, in decimal or after `0x`. Data frames write `.0` after it.
#[inline]
pub(super) fn number(field: &str) -> Option<u64> {
    let hex = || u64::from_str_radix(field.strip_prefix("0x")?, 16).ok();
    field.strip_suffix(".0").unwrap_or(field).parse().ok().or_else(hex)
}

/// A number that names a block. It may have a sign, as Java writes it, or be a hash in bare hex.
///
/// A hash that happens to have no letter reads as decimal. So those with letters are scrambled,
/// or "0000000a" would be the same block as "00000010".
#[inline]
pub(super) fn id(field: &str) -> Option<u128> {
    const HASH_DIGITS: usize = 8;
    let decimal = number(field).or_else(|| field.parse().ok().map(i64::cast_unsigned));
    let hash = || u128::from_str_radix(field, 16).ok().filter(|_| field.len() >= HASH_DIGITS);
    decimal.map(u128::from).or_else(|| Some(xxh3_128(&hash()?.to_le_bytes())))
}

/// Whether the mark in a number such as "1,500" could as well separate thousands.
pub(super) fn may_be_grouped(field: &str) -> bool {
    field.split_once([',', '.']).is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3
    })
}

/// A count of `unit` bytes. Of a larger unit there may be a fraction.
#[inline]
pub(super) fn bytes(field: &str, unit: u64) -> Option<u64> {
    if let Some(count) = number(field) {
        return Some(count.saturating_mul(unit));
    }
    let is_grouped = field.contains(',') && may_be_grouped(field);
    let count: f64 = field.replace(',', ".").parse().ok()?;
    (unit > 1 && !is_grouped && count >= 0.0 && count.is_finite())
        .then(|| (count * unit as f64).round() as u64)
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
