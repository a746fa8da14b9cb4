//! The text protocol, with memcached's words for what is wrong with a line.

use bytes::{BufMut, Bytes, BytesMut};

use super::request::{Body, Request, Rest, Style, VERSION};
use super::words::{
    BAD_FORMAT, LINE_END, check_key, length, number, put_line, put_number, take_word, words,
};
use crate::serve::command::{Command, Count, Delete, Fault, Get, Mode, Outcome, Store};

const BAD_EXPIRY: Fault = Fault::Malformed("invalid exptime argument");
const BAD_DELTA: Fault = Fault::Malformed("invalid numeric delta argument");
const BAD_DELETE: Fault =
    Fault::Malformed("bad command line format.  Usage: delete <key> [noreply]");

const STORAGE_COMMANDS: [(&[u8], Mode); 6] = [
    (b"set", Mode::Set),
    (b"add", Mode::Add),
    (b"replace", Mode::Replace),
    (b"append", Mode::Append),
    (b"prepend", Mode::Prepend),
    (b"cas", Mode::Set),
];

/// `rest` is what follows the command's name, without the end of the line.
pub(super) fn parse(name: &[u8], rest: Bytes) -> (Request, Rest) {
    if let b"get" | b"gets" | b"gat" | b"gats" = name {
        return retrieval(name, rest).unwrap_or_else(|it| (Request::refusal(it), Rest::Nothing));
    }
    // More words than a key can hold make no command.
    let all: Vec<_> = words(&rest).take(256).collect();
    let (arguments, noreply) = match (name, &all[..]) {
        // A key may be called "noreply".
        (b"stats" | b"version" | b"quit", _) | (b"delete", [_]) => (&all[..], false),
        (_, [arguments @ .., b"noreply"]) => (arguments, true),
        _ => (&all[..], false),
    };
    let (parsed, after) = match STORAGE_COMMANDS.iter().find(|(known, _)| *known == name) {
        Some(&(_, mode)) => storage(mode, name == b"cas", arguments, noreply),
        None if name == b"verbosity" && noreply => (Ok(Command::Noop), Rest::Nothing),
        None => match other(name, arguments) {
            Err(Fault::Unknown) if may_precede_data(name, &all) => {
                (Err(Fault::Unknown), Rest::Lost)
            }
            parsed => (parsed, Rest::Nothing),
        },
    };
    let is_silent = noreply && !matches!(parsed, Err(Fault::Unknown));
    let request = Request {
        key: arguments.first().map_or_else(Bytes::new, |word| rest.slice_ref(word)),
        command: parsed.unwrap_or_else(Command::Refuse),
        style: if is_silent { Style::Silent } else { Style::Line },
    };
    (request, after)
}

/// Whether an unknown line looks like another protocol's, or like a storage command in capitals.
fn may_precede_data(name: &[u8], arguments: &[&[u8]]) -> bool {
    !name.iter().all(|&byte| byte.is_ascii_alphabetic() || byte == b'_')
        || arguments.last().is_some_and(|word| word.starts_with(b"HTTP/"))
        || name.eq_ignore_ascii_case(b"ms")
        || STORAGE_COMMANDS.iter().any(|(known, _)| known.eq_ignore_ascii_case(name))
}

fn retrieval(name: &[u8], mut keys: Bytes) -> Result<(Request, Rest), Fault> {
    words(&keys).next().ok_or(Fault::Unknown)?;
    let touch = name.starts_with(b"gat").then(|| number(&take_word(&mut keys)).ok_or(BAD_EXPIRY));
    let get = Get { touch: touch.transpose()?, ..Get::default() };
    words(&keys).try_for_each(check_key)?;
    let style = Style::Value { with_cas: name.ends_with(b"s") };
    Ok((Request::without_key(Command::Get(get), style), Rest::Keys(keys)))
}

/// A word too many may follow the fields, or be part of a key with a space. Where it could be either,
/// the length is not certain, and the stream is lost.
fn storage(
    mode: Mode,
    has_cas: bool,
    arguments: &[&[u8]],
    is_unheard: bool,
) -> (Result<Command, Fault>, Rest) {
    let is_number = |word: &&[u8]| number::<i128>(word).is_some();
    let field_count = 3 + usize::from(has_cas);
    let spaces = arguments.iter().skip(1).take_while(|word| !is_number(word)).count();
    if let Some(fields) = arguments.get(1 + spaces..)
        && spaces > 0
        && fields.len() == field_count
        && fields.iter().all(is_number)
    {
        return (Err(BAD_FORMAT), length(fields[2]).map_or(Rest::Lost, Rest::Data));
    }
    let Some((arguments, extra)) = arguments.split_at_checked(1 + field_count) else {
        return (Err(Fault::Unknown), Rest::Lost);
    };
    let parse = || {
        check_key(arguments[0]).ok()?;
        let (flags, expiry) = (number(arguments[1])?, number(arguments[2])?);
        let cas = if has_cas { Some(number(arguments[4])?) } else { None };
        Some(Command::Store(Store { mode, flags, expiry, cas, is_unheard, ..Store::default() }))
    };
    match (length(arguments[3]), parse(), extra) {
        (Some(bytes), command, []) => (command.ok_or(BAD_FORMAT), Rest::Data(bytes)),
        // memcached ignores any other word in the place of `noreply`.
        (Some(bytes), Some(command), [word]) if !is_number(word) => {
            (Ok(command), Rest::Data(bytes))
        }
        _ => (Err(BAD_FORMAT), Rest::Lost),
    }
}

fn other(name: &[u8], arguments: &[&[u8]]) -> Result<Command, Fault> {
    Ok(match (name, arguments) {
        (b"delete", [key] | [key, b"0"]) => {
            check_key(key).map(|()| Command::Delete(Delete::default()))?
        }
        (b"delete", [_, _] | [_, _, _]) => return Err(BAD_DELETE),
        (b"incr" | b"decr", [key, delta]) => {
            let delta = check_key(key).and_then(|()| number(delta).ok_or(BAD_DELTA))?;
            Command::Count(Count { delta, up: name == b"incr", ..Count::default() })
        }
        (b"touch", [key, expiry]) => {
            let expiry = check_key(key).and_then(|()| number(expiry).ok_or(BAD_EXPIRY))?;
            Command::Get(Get { touch: Some(expiry), ..Get::default() })
        }
        (b"flush_all", []) => Command::FlushAll { delay: 0 },
        (b"flush_all", [delay]) => Command::FlushAll { delay: number(delay).ok_or(BAD_EXPIRY)? },
        (b"stats", [] | [_]) => Command::Stats,
        (b"version", _) => Command::Version,
        (b"verbosity", [level]) => number::<u32>(level).map(|_| Command::Noop).ok_or(BAD_FORMAT)?,
        (b"quit", _) => Command::Quit,
        _ => return Err(Fault::Unknown),
    })
}

pub(super) fn encode(request: &Request, outcome: Outcome, out: &mut BytesMut) -> Option<Body> {
    let line = match (&request.style, &request.command, outcome) {
        (Style::Silent, ..) | (_, Command::Quit, _) => return None,
        (_, _, Outcome::Refused(fault)) => {
            put_line(out, &words_for(&fault));
            return None;
        }
        (Style::Value { with_cas }, _, Outcome::Found(found)) => {
            out.put_slice(b"VALUE ");
            out.put_slice(&request.key);
            put_number(out, " ", found.item.flags);
            put_number(out, " ", found.item.data.len());
            if *with_cas {
                put_number(out, " ", found.item.cas);
            }
            out.put_slice(LINE_END);
            return Some(Body { data: found.item.data, end: LINE_END });
        }
        (Style::Value { .. }, ..) => return None,
        (Style::End, ..) => "END",
        (_, Command::Get(_), Outcome::Found(_)) => "TOUCHED",
        (_, _, Outcome::Found(found)) => {
            return Some(Body { data: found.item.data, end: LINE_END });
        }
        (_, _, Outcome::Stored { .. }) => "STORED",
        (_, _, Outcome::NotStored) => "NOT_STORED",
        (_, _, Outcome::Exists) => "EXISTS",
        (_, Command::Stats, Outcome::NotFound) => "ERROR",
        (_, _, Outcome::NotFound) => "NOT_FOUND",
        (_, _, Outcome::Stats(stats)) => {
            stats.iter().for_each(|(name, value)| put_line(out, &["STAT ", name, " ", value]));
            "END"
        }
        (_, Command::Stats, Outcome::Done) => "RESET",
        (_, Command::Delete(_), Outcome::Done) => "DELETED",
        (_, Command::Version, Outcome::Done) => {
            out.put_slice(b"VERSION ");
            VERSION
        }
        (_, _, Outcome::Done) => "OK",
    };
    put_line(out, &[line]);
    None
}

fn words_for(fault: &Fault) -> [&str; 2] {
    match fault {
        Fault::Unknown => ["ERROR", ""],
        Fault::Malformed(why) => ["CLIENT_ERROR ", why],
        Fault::NotANumber => ["CLIENT_ERROR ", "cannot increment or decrement non-numeric value"],
        Fault::TooLarge => ["SERVER_ERROR ", "object too large for cache"],
        Fault::Full => ["SERVER_ERROR ", "out of memory storing object"],
        Fault::Failed(why) => ["SERVER_ERROR ", why],
    }
}
