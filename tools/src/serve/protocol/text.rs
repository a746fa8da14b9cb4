//! The command lines of memcached's text protocol, and its words for what is wrong with one.

const MAX_KEY_BYTES: usize = 250;

pub(super) const UNKNOWN: &str = "ERROR";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument";
const BAD_DELETE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";

/// What a storage command asks of the item that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

/// A storage command, whose data follow its line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Storage<'a> {
    pub mode: Mode,
    pub key: &'a [u8],
    pub flags: u32,
    pub expiry: i64,
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    /// `get`, `gets`, `gat` and `gats`. The keys are for [`words`].
    Get {
        keys: &'a [u8],
        with_cas: bool,
        expiry: Option<i64>,
    },
    Store(Storage<'a>),
    Delete(&'a [u8]),
    Count {
        key: &'a [u8],
        delta: u64,
        up: bool,
    },
    Touch {
        key: &'a [u8],
        expiry: i64,
    },
    FlushAll {
        delay: i64,
    },
    /// With the name of a group, or an empty one.
    Stats(&'a [u8]),
    Version,
    Verbosity,
    Quit,
    /// The reply to a line that is no command, and the length of any data that it announced.
    Refused {
        reply: &'static str,
        data_bytes: Option<usize>,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Request<'a> {
    pub command: Command<'a>,
    pub noreply: bool,
}

pub(super) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// `line` is without its end.
pub(super) fn parse(line: &[u8]) -> Request<'_> {
    let (name, rest) = first_word(line);
    let (command, noreply) = match name {
        b"get" | b"gets" | b"gat" | b"gats" => (retrieval(name, rest), false),
        _ => {
            let words: Vec<_> = words(rest).take(8).collect();
            match (name, &words[..]) {
                (b"stats" | b"version" | b"quit", all) => (other(name, all), false),
                // A key may be called "noreply".
                (b"delete", all @ [_]) => (other(name, all), false),
                (b"verbosity", [b"noreply"]) => (Ok(Command::Verbosity), true),
                (_, [arguments @ .., b"noreply"]) => (other(name, arguments), true),
                (_, all) => (other(name, all), false),
            }
        }
    };
    let noreply = noreply && command != Err(UNKNOWN);
    Request {
        command: command.unwrap_or_else(|reply| Command::Refused { reply, data_bytes: None }),
        noreply,
    }
}

type Parsed<T> = Result<T, &'static str>;

fn retrieval<'a>(name: &[u8], rest: &'a [u8]) -> Parsed<Command<'a>> {
    let (expiry, keys) = if name.starts_with(b"gat") { first_word(rest) } else { (&[][..], rest) };
    words(keys).next().ok_or(UNKNOWN)?;
    let expiry = (!expiry.is_empty()).then(|| number(expiry, BAD_EXPIRY)).transpose()?;
    words(keys).try_for_each(|word| key(word).map(drop))?;
    Ok(Command::Get { keys, with_cas: name.ends_with(b"s"), expiry })
}

fn other<'a>(name: &[u8], arguments: &[&'a [u8]]) -> Parsed<Command<'a>> {
    Ok(match (name, arguments) {
        (b"set", &[k, f, e, n, ..]) => storage(Ok(Mode::Set), [k, f, e, n])?,
        (b"add", &[k, f, e, n, ..]) => storage(Ok(Mode::Add), [k, f, e, n])?,
        (b"replace", &[k, f, e, n, ..]) => storage(Ok(Mode::Replace), [k, f, e, n])?,
        (b"append", &[k, f, e, n, ..]) => storage(Ok(Mode::Append), [k, f, e, n])?,
        (b"prepend", &[k, f, e, n, ..]) => storage(Ok(Mode::Prepend), [k, f, e, n])?,
        (b"cas", &[k, f, e, n, cas, ..]) => {
            storage(number(cas, BAD_FORMAT).map(Mode::Cas), [k, f, e, n])?
        }
        (b"delete", [word] | [word, b"0"]) => Command::Delete(key(word)?),
        (b"delete", [_, _] | [_, _, _]) => return Err(BAD_DELETE),
        (b"incr" | b"decr", [word, delta]) => Command::Count {
            key: key(word)?,
            delta: number(delta, BAD_DELTA)?,
            up: name == b"incr",
        },
        (b"touch", [word, expiry]) => {
            Command::Touch { key: key(word)?, expiry: number(expiry, BAD_EXPIRY)? }
        }
        (b"flush_all", []) => Command::FlushAll { delay: 0 },
        (b"flush_all", [delay]) => Command::FlushAll { delay: number(delay, BAD_EXPIRY)? },
        (b"stats", []) => Command::Stats(&[]),
        (b"stats", [group]) => Command::Stats(group),
        (b"version", []) => Command::Version,
        (b"verbosity", [level]) => number::<u32>(level, BAD_FORMAT).map(|_| Command::Verbosity)?,
        (b"quit", []) => Command::Quit,
        _ => return Err(UNKNOWN),
    })
}

/// If the length can be read, the data of a refused command are skipped, and not run as commands.
fn storage<'a>(
    mode: Parsed<Mode>,
    [word, flags, expiry, bytes]: [&'a [u8]; 4],
) -> Parsed<Command<'a>> {
    let bytes = usize::try_from(number::<i32>(bytes, BAD_FORMAT)?).map_err(|_| BAD_FORMAT)?;
    let parsed = mode.and_then(|mode| {
        let (flags, expiry) = (number(flags, BAD_FORMAT)?, number(expiry, BAD_FORMAT)?);
        Ok(Command::Store(Storage { mode, key: key(word)?, flags, expiry, bytes }))
    });
    Ok(parsed.unwrap_or_else(|reply| Command::Refused { reply, data_bytes: Some(bytes) }))
}

fn first_word(line: &[u8]) -> (&[u8], &[u8]) {
    let line = &line[line.iter().take_while(|&&byte| byte == b' ').count()..];
    line.split_at(line.iter().position(|&byte| byte == b' ').unwrap_or(line.len()))
}

fn key(word: &[u8]) -> Parsed<&[u8]> {
    if word.len() <= MAX_KEY_BYTES { Ok(word) } else { Err(BAD_FORMAT) }
}

fn number<T: std::str::FromStr>(word: &[u8], reply: &'static str) -> Parsed<T> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or(reply)
}
