//! The binary protocol. Requests and replies have the same header, with numbers in big-endian order.
//!
//! ```text
//! | magic: u8 | opcode: u8 | key length: u16 | extras length: u8 | 0: u8 | status, in a reply: u16 |
//! | length of extras, key and value: u32 | opaque: u32 | cas: u64 | extras | key | value |
//! ```

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::request::{Body, MAX_KEY_BYTES, Request, Rest, Style, VERSION};
use crate::serve::command::{Command, Count, Delete, Fault, Get, Mode, Outcome, Store};

pub(super) const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;
/// The most that comes before the value of a sound request.
pub(super) const MAX_HEAD_BYTES: usize = HEADER_BYTES + 20 + MAX_KEY_BYTES;
/// As the expiry of a count: a missing item is not to be created.
const NO_CREATION: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Get { touches: bool, with_key: bool },
    Touch,
    Store(Mode),
    Delete,
    Count { up: bool },
    Flush,
    Stats,
    Version,
    Verbosity,
    Noop,
    Quit,
}

/// The operation, and whether the opcode is its quiet one.
fn operation(opcode: u8) -> Option<(Operation, bool)> {
    let operation = match opcode {
        0x00 | 0x09 => Operation::Get { touches: false, with_key: false },
        0x0c | 0x0d => Operation::Get { touches: false, with_key: true },
        0x1d | 0x1e => Operation::Get { touches: true, with_key: false },
        0x23 | 0x24 => Operation::Get { touches: true, with_key: true },
        0x01 | 0x11 => Operation::Store(Mode::Set),
        0x02 | 0x12 => Operation::Store(Mode::Add),
        0x03 | 0x13 => Operation::Store(Mode::Replace),
        0x0e | 0x19 => Operation::Store(Mode::Append),
        0x0f | 0x1a => Operation::Store(Mode::Prepend),
        0x04 | 0x14 => Operation::Delete,
        0x05 | 0x15 => Operation::Count { up: true },
        0x06 | 0x16 => Operation::Count { up: false },
        0x07 | 0x17 => Operation::Quit,
        0x08 | 0x18 => Operation::Flush,
        0x0a => Operation::Noop,
        0x0b => Operation::Version,
        0x10 => Operation::Stats,
        0x1b => Operation::Verbosity,
        0x1c => Operation::Touch,
        _ => return None,
    };
    Some((operation, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
}

/// Takes all of a request but its value off `input`, if that much is there.
pub(super) fn parse(input: &mut BytesMut) -> Option<(Request, Rest)> {
    let mut header = input.get(..HEADER_BYTES)?;
    let (magic, opcode, key_bytes) = (header.get_u8(), header.get_u8(), header.get_u16().into());
    let (extras_bytes, _, _) = (header.get_u8().into(), header.get_u8(), header.get_u16());
    let (body_bytes, opaque, cas) = (header.get_u32() as usize, header.get_u32(), header.get_u64());
    let style = Style::Binary { opcode, opaque };
    if magic != REQUEST_MAGIC {
        return Some((Request::without_key(Command::Quit, Style::Silent), Rest::Lost));
    }
    let Some((operation, _)) = operation(opcode) else {
        input.advance(HEADER_BYTES);
        let refusal = Request::without_key(Command::Refuse(Fault::Unknown), style);
        return Some((refusal, Rest::Data(body_bytes)));
    };
    let value_bytes = body_bytes.checked_sub(extras_bytes + key_bytes);
    let Some(value_bytes) = value_bytes.filter(|&it| fits(operation, extras_bytes, key_bytes, it))
    else {
        let refusal = Command::Refuse(Fault::Malformed("Invalid arguments"));
        return Some((Request::without_key(refusal, style), Rest::Lost));
    };
    let head_bytes = HEADER_BYTES + extras_bytes + key_bytes;
    let mut head = (input.len() >= head_bytes).then(|| input.split_to(head_bytes).freeze())?;
    let key = head.split_off(HEADER_BYTES + extras_bytes);
    let command = command(operation, &head[HEADER_BYTES..], Some(cas).filter(|&cas| cas != 0));
    Some((Request { key, command, style }, Rest::Data(value_bytes)))
}

/// Whether the operation takes parts of these lengths.
fn fits(operation: Operation, extras: usize, key: usize, value: usize) -> bool {
    let has_key = (1..=MAX_KEY_BYTES).contains(&key);
    match operation {
        Operation::Store(Mode::Append | Mode::Prepend) => has_key && extras == 0,
        Operation::Store(_) => has_key && extras == 8,
        _ if value > 0 => false,
        Operation::Get { touches: false, .. } | Operation::Delete => has_key && extras == 0,
        Operation::Get { touches: true, .. } | Operation::Touch => has_key && extras == 4,
        Operation::Count { .. } => has_key && extras == 20,
        Operation::Flush | Operation::Verbosity => key == 0 && matches!(extras, 0 | 4),
        Operation::Stats => key <= MAX_KEY_BYTES && extras == 0,
        Operation::Version | Operation::Noop | Operation::Quit => key == 0 && extras == 0,
    }
}

fn command(operation: Operation, mut extras: &[u8], cas: Option<u64>) -> Command {
    let mut optional = || extras.try_get_u32().ok();
    match operation {
        Operation::Get { .. } | Operation::Touch => {
            Command::Get(Get { touch: optional().map(i64::from), ..Get::default() })
        }
        Operation::Store(mode) => Command::Store(Store {
            mode: if mode == Mode::Add && cas.is_some() { Mode::Set } else { mode },
            flags: optional().unwrap_or(0),
            expiry: optional().unwrap_or(0).into(),
            cas,
            ..Store::default()
        }),
        Operation::Delete => Command::Delete(Delete { cas, ..Delete::default() }),
        Operation::Count { up } => {
            let (delta, first, expiry) = (extras.get_u64(), extras.get_u64(), extras.get_u32());
            let create = (expiry != NO_CREATION).then_some((first, expiry.into()));
            Command::Count(Count { delta, up, cas, create, touch: None })
        }
        Operation::Flush => Command::FlushAll { delay: optional().unwrap_or(0).into() },
        Operation::Stats => Command::Stats,
        Operation::Version => Command::Version,
        Operation::Verbosity | Operation::Noop => Command::Noop,
        Operation::Quit => Command::Quit,
    }
}

#[derive(Default)]
struct Reply<'a> {
    status: u16,
    cas: u64,
    flags: Option<u32>,
    key: &'a [u8],
    value: Bytes,
}

impl Reply<'_> {
    fn failure(status: u16, words: impl Into<Bytes>) -> Self {
        Self { status, value: words.into(), ..Self::default() }
    }

    /// Returns the value, which it leaves out.
    fn put_head(self, (opcode, opaque): (u8, u32), out: &mut BytesMut) -> Bytes {
        let extras_bytes = self.flags.map_or(0, |_| 4);
        out.put_slice(&[REPLY_MAGIC, opcode]);
        out.put_u16(self.key.len() as u16);
        out.put_slice(&[extras_bytes as u8, 0]);
        out.put_u16(self.status);
        out.put_u32((extras_bytes + self.key.len() + self.value.len()) as u32);
        out.put_u32(opaque);
        out.put_u64(self.cas);
        self.flags.into_iter().for_each(|flags| out.put_u32(flags));
        out.put_slice(self.key);
        self.value
    }
}

pub(super) fn encode(
    request: &Request,
    echo @ (opcode, _): (u8, u32),
    outcome: Outcome,
    out: &mut BytesMut,
) -> Option<Body> {
    let (operation, is_quiet) = operation(opcode).unwrap_or((Operation::Noop, false));
    let key = match operation {
        Operation::Get { with_key: true, .. } => &request.key[..],
        _ => &[],
    };
    let reply = match (operation, outcome) {
        (_, Outcome::Refused(fault)) => match fault {
            Fault::TooLarge => Reply::failure(0x03, "Too large."),
            Fault::Malformed(why) => Reply::failure(0x04, why),
            Fault::NotANumber => {
                Reply::failure(0x06, "Non-numeric server-side value for incr or decr")
            }
            Fault::Unknown => Reply::failure(0x81, "Unknown command"),
            Fault::Full => Reply::failure(0x82, "Out of memory"),
            Fault::Failed(why) => Reply::failure(0x84, why),
        },
        (Operation::Get { .. }, Outcome::NotFound) if is_quiet => return None,
        (_, Outcome::NotFound) if !key.is_empty() => {
            Reply { status: 0x01, key, ..Reply::default() }
        }
        (_, Outcome::NotFound) | (Operation::Store(Mode::Replace), Outcome::NotStored) => {
            Reply::failure(0x01, "Not found")
        }
        (_, Outcome::Exists) | (Operation::Store(Mode::Add), Outcome::NotStored) => {
            Reply::failure(0x02, "Data exists for key.")
        }
        (_, Outcome::NotStored) => Reply::failure(0x05, "Not stored."),
        (Operation::Get { .. } | Operation::Touch, Outcome::Found(found)) => {
            let value = if operation == Operation::Touch { Bytes::new() } else { found.item.data };
            Reply { status: 0, cas: found.item.cas, flags: Some(found.item.flags), key, value }
        }
        _ if is_quiet => return None,
        (_, Outcome::Found(found)) => {
            let value = Bytes::copy_from_slice(&found.item.number().unwrap_or(0).to_be_bytes());
            Reply { cas: found.item.cas, value, ..Reply::default() }
        }
        (_, Outcome::Stored { cas }) => Reply { cas, ..Reply::default() },
        (_, Outcome::Stats(stats)) => {
            for (name, value) in stats {
                let stat = Reply { key: name.as_bytes(), value: value.into(), ..Reply::default() };
                let value = stat.put_head(echo, out);
                out.put_slice(&value);
            }
            Reply::default()
        }
        (Operation::Version, Outcome::Done) => Reply { value: VERSION.into(), ..Reply::default() },
        (_, Outcome::Done) => Reply::default(),
    };
    Some(Body { data: reply.put_head(echo, out), end: &[] })
}
