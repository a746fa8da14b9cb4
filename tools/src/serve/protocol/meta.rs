//! The meta protocol: `mg`, `ms`, `md`, `ma`, `me` and `mn`, as memcached 1.6.18 has them.
//!
//! A flag is a letter, with perhaps a token after it. Some shape the command, and some ask for a field
//! in the reply, which gives the fields in the order of their flags.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::{BufMut, Bytes, BytesMut};

use super::request::{Body, Request, Rest, Style};
use super::words::{
    BAD_FORMAT, LINE_END, check_key, length, number, put_line, put_number, take_word, words,
};
use crate::serve::command::{Command, Count, Delete, Fault, Get, Mode, Outcome, Store};
use crate::serve::item::{self, NEVER};

/// Each command ignores the flags that are another's.
const KNOWN_FLAGS: &[u8] = b"bcfhklqstuvCDFIJLMNOPRT";
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: Fault = Fault::Malformed("bad token in command line format");

/// `None` if `name` is no meta command.
pub(super) fn parse(name: &[u8], rest: &Bytes) -> Option<(Request, Rest)> {
    let &[b'm', letter @ (b'g' | b's' | b'd' | b'a' | b'e' | b'n')] = name else { return None };
    let mut flags = rest.clone();
    let word = take_word(&mut flags);
    let after = match letter {
        b's' => length(&take_word(&mut flags)).map_or(Rest::Lost, Rest::Data),
        _ => Rest::Nothing,
    };
    let parsed = match after {
        _ if letter == b'n' => Ok((Bytes::new(), Command::Noop)),
        _ if word.is_empty() => Err(Fault::Unknown),
        Rest::Lost => Err(BAD_FORMAT),
        _ => command(letter, &word, &Flags(&flags)),
    };
    // What passed for the length may then be the second word of a key.
    let is_lost = letter == b's' && words(&flags).any(|flag| !flag[0].is_ascii_alphabetic());
    let style = if letter == b'e' { Style::MetaDebug { key: word } } else { Style::Meta { flags } };
    let request = parsed.map(|(key, command)| Request { key, command, style });
    Some((request.unwrap_or_else(Request::refusal), if is_lost { Rest::Lost } else { after }))
}

fn command(letter: u8, word: &Bytes, flags: &Flags<'_>) -> Result<(Bytes, Command), Fault> {
    check_key(word)?;
    let vague = |fault| match letter {
        b'd' | b'a' => Fault::Malformed("invalid or duplicate flag"),
        _ => fault,
    };
    flags.check().map_err(vague)?;
    let key = match flags.has(b'b') {
        true => BASE64.decode(word).ok().filter(|key| !key.is_empty()).map(Bytes::from),
        false => Some(word.clone()),
    };
    let key = key.ok_or_else(|| vague(Fault::Malformed("error decoding key")))?;
    if flags.token(b'O').is_some_and(|token| token.len() >= MAX_OPAQUE_BYTES) {
        return Err(Fault::Malformed("opaque token too long"));
    }
    let [touch, create, win_before] = b"TNR".map(|flag| flags.number(flag).map_err(vague));
    let [cas, delta, first] = b"CDJ".map(|flag| flags.number(flag).map_err(vague));
    let (touch, create, win_before, cas) = (touch?, create?, win_before?, cas?);
    let command = match letter {
        b'g' => Command::Get(Get { touch, can_win: true, create, win_before }),
        b's' => Command::Store(Store {
            mode: match flags.token(b'M') {
                None | Some(b"S") => Mode::Set,
                Some(b"E") => Mode::Add,
                Some(b"R") => Mode::Replace,
                Some(b"A") => Mode::Append,
                Some(b"P") => Mode::Prepend,
                Some(_) => return Err(Fault::Malformed("invalid mode for ms M token")),
            },
            flags: flags.number(b'F').or(Err(BAD_FORMAT))?.unwrap_or(0),
            expiry: touch.unwrap_or(0),
            cas,
            stale_if_late: flags.has(b'I'),
            ..Store::default()
        }),
        b'd' => Command::Delete(Delete { cas, marks_stale: flags.has(b'I'), touch }),
        b'a' => Command::Count(Count {
            delta: delta?.unwrap_or(1),
            up: match flags.token(b'M') {
                None | Some(b"I" | b"+") => true,
                Some(b"D" | b"-") => false,
                Some(_) => return Err(Fault::Malformed("invalid mode for ma M token")),
            },
            cas: cas.filter(|&cas| cas != 0),
            create: Some(first?.unwrap_or(0)).zip(create),
            touch,
        }),
        _ => Command::Get(Get::default()),
    };
    Ok((key, command))
}

struct Flags<'a>(&'a [u8]);

impl Flags<'_> {
    fn check(&self) -> Result<(), Fault> {
        let mut seen = 0u32;
        for flag in words(self.0) {
            let position = KNOWN_FLAGS.iter().position(|&known| known == flag[0]);
            let bit = 1 << position.ok_or(Fault::Malformed("invalid flag"))?;
            if seen & bit != 0 {
                return Err(Fault::Malformed("duplicate flag"));
            }
            seen |= bit;
        }
        Ok(())
    }

    fn token(&self, letter: u8) -> Option<&[u8]> {
        words(self.0).find_map(|flag| flag.strip_prefix(&[letter]))
    }

    fn has(&self, letter: u8) -> bool {
        self.token(letter).is_some()
    }

    fn number<T: std::str::FromStr>(&self, letter: u8) -> Result<Option<T>, Fault> {
        self.token(letter).map(|token| number(token).ok_or(BAD_TOKEN)).transpose()
    }
}

pub(super) fn encode(
    request: &Request,
    flags: &[u8],
    outcome: Outcome,
    out: &mut BytesMut,
) -> Option<Body> {
    let (flags, is_get) = (Flags(flags), matches!(request.command, Command::Get(_)));
    let has_value = matches!(outcome, Outcome::Found(_)) && flags.has(b'v');
    let (code, is_usual) = match outcome {
        _ if matches!(request.command, Command::Noop) => {
            put_line(out, &["MN"]);
            return None;
        }
        Outcome::NotFound if is_get => ("EN", true),
        Outcome::NotFound => ("NF", false),
        Outcome::NotStored => ("NS", false),
        Outcome::Exists => ("EX", false),
        _ => (if has_value { "VA" } else { "HD" }, !is_get),
    };
    if is_usual && flags.has(b'q') {
        return None;
    }
    out.put_slice(code.as_bytes());
    if let (Outcome::Found(found), true) = (&outcome, has_value) {
        put_number(out, " ", found.item.data.len());
    }
    put_fields(request, &flags, &outcome, out);
    let Outcome::Found(found) = outcome else {
        out.put_slice(LINE_END);
        return None;
    };
    let marks = [
        (" Z", found.item.is_won && !found.has_won),
        (" X", found.item.is_stale),
        (" W", found.has_won),
    ];
    put_line(out, &marks.map(|(mark, is_set)| if is_set && is_get { mark } else { "" }));
    has_value.then_some(Body { data: found.item.data, end: LINE_END })
}

fn put_fields(request: &Request, flags: &Flags<'_>, outcome: &Outcome, out: &mut BytesMut) {
    let mut is_touched = false;
    for flag in words(flags.0) {
        match (flag[0], &request.command, outcome) {
            (b'O', ..) => {
                out.put_u8(b' ');
                out.put_slice(flag);
            }
            (b'k', ..) if flags.has(b'b') => {
                out.put_slice(format!(" k{} b", BASE64.encode(&request.key)).as_bytes());
            }
            (b'k', ..) => {
                out.put_slice(b" k");
                out.put_slice(&request.key);
            }
            (b'c', _, Outcome::Stored { cas }) => put_number(out, " c", *cas),
            (b'c', Command::Store(_), _) => put_number(out, " c", 0),
            (b'c', _, Outcome::Found(found)) => put_number(out, " c", found.item.cas),
            (b'T' | b'N', ..) => is_touched = true,
            (b't', _, Outcome::Found(found)) => {
                let expires = if is_touched { found.item.expires } else { found.earlier_expiry };
                put_number(out, " t", seconds_until(expires));
            }
            (b'f', Command::Get(_), Outcome::Found(found)) => {
                put_number(out, " f", found.item.flags)
            }
            (b's', Command::Get(_), Outcome::Found(found)) => {
                put_number(out, " s", found.item.data.len());
            }
            // To keep an item's history would turn its reads into writes.
            (b'h', Command::Get(_), Outcome::Found(_)) => out.put_slice(b" h0"),
            (b'l', Command::Get(_), Outcome::Found(_)) => out.put_slice(b" l0"),
            _ => {}
        }
    }
}

pub(super) fn encode_debug(key: &[u8], outcome: &Outcome, out: &mut BytesMut) {
    let Outcome::Found(found) = outcome else { return put_line(out, &["EN"]) };
    out.put_slice(b"ME ");
    out.put_slice(key);
    put_number(out, " exp=", seconds_until(found.item.expires));
    put_number(out, " la=0 cas=", found.item.cas);
    put_number(
        out,
        " fetch=no cls=1 size=",
        item::HEADER_BYTES + key.len() + found.item.data.len(),
    );
    out.put_slice(LINE_END);
}

fn seconds_until(expires: u32) -> i64 {
    if expires == NEVER { -1 } else { expires.saturating_sub(item::now()).into() }
}
