//! One client: reading its commands, and gathering the replies.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read, Write};

use nvtier::ErrorKind;

use super::item::{self, Item};
use super::items::{Items, NOT_FOUND, STORED, TOO_LARGE};
use super::protocol::{self, Command, Request, Storage, UNKNOWN};
use super::stats::{Event, Stats, VERSION};
use crate::output::printable;

/// Enough for a `get` of a thousand keys of the greatest length.
const MAX_LINE_BYTES: usize = 256 << 10;
const BUFFER_BYTES: usize = 16 << 10;
/// Replies are sent when this much has gathered, even if more commands wait.
const OUTPUT_BYTES: usize = 64 << 10;
/// The keys of a request are read this many at a time, or as many as could fill `BATCH_BYTES`.
const BATCH_KEYS: usize = 64;
const BATCH_BYTES: usize = 16 << 20;

/// Sends the replies so far before it waits for more commands, so a pipeline shares its writes.
struct Wire<S> {
    stream: S,
    replies: Vec<u8>,
}

impl<S: Write> Wire<S> {
    fn send(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.replies)?;
        self.replies.clear();
        self.replies.shrink_to(2 * OUTPUT_BYTES);
        Ok(())
    }

    fn send_if_full(&mut self) -> io::Result<()> {
        if self.replies.len() >= OUTPUT_BYTES { self.send() } else { Ok(()) }
    }

    fn line(&mut self, line: &str) {
        self.replies.extend_from_slice(line.as_bytes());
        self.replies.extend_from_slice(b"\r\n");
    }

    fn value(&mut self, key: &[u8], item: &Item, with_cas: bool) {
        let mut digits = itoa::Buffer::new();
        self.replies.extend_from_slice(b"VALUE ");
        self.replies.extend_from_slice(key);
        let numbers = [item.flags.into(), item.data.len() as u64];
        for number in numbers.into_iter().chain(with_cas.then_some(item.cas)) {
            self.replies.push(b' ');
            self.replies.extend_from_slice(digits.format(number).as_bytes());
        }
        self.line("");
        self.replies.extend_from_slice(&item.data);
        self.line("");
    }
}

impl<S: Read + Write> Read for Wire<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.send()?;
        self.stream.read(buffer)
    }
}

/// Why a command has no ordinary reply.
enum Failure {
    Client(io::Error),
    Store(nvtier::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Client(error)
    }
}

impl From<nvtier::Error> for Failure {
    fn from(error: nvtier::Error) -> Self {
        Self::Store(error)
    }
}

pub(super) struct Connection<'a, S> {
    input: BufReader<Wire<S>>,
    items: &'a Items,
    stats: &'a Stats,
}

impl<'a, S: Read + Write> Connection<'a, S> {
    pub(super) fn new(stream: S, items: &'a Items, stats: &'a Stats) -> Self {
        let wire = Wire { stream, replies: Vec::new() };
        Self { input: BufReader::with_capacity(BUFFER_BYTES, wire), items, stats }
    }

    /// Returns when the client has left, or has to.
    pub(super) fn serve(mut self) -> io::Result<()> {
        let mut line = Vec::new();
        loop {
            line.clear();
            line.shrink_to(BUFFER_BYTES);
            (&mut self.input).take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line)?;
            let Some(text) = line.strip_suffix(b"\n") else {
                if line.len() == MAX_LINE_BYTES {
                    self.wire().line("CLIENT_ERROR line too long");
                }
                break;
            };
            let Request { command, noreply } =
                protocol::parse(text.strip_suffix(b"\r").unwrap_or(text));
            let command = match command {
                Command::Quit => break,
                Command::Store(Storage { bytes, .. }) if bytes > self.items.max_value_bytes => {
                    Command::Refused { reply: TOO_LARGE, data_bytes: Some(bytes) }
                }
                other => other,
            };
            let reply = match self.run(command) {
                Ok(reply) => reply,
                Err(Failure::Client(error)) => return Err(error),
                Err(Failure::Store(error)) if error.kind() == ErrorKind::Full => {
                    "SERVER_ERROR out of memory storing object".into()
                }
                Err(Failure::Store(error)) => {
                    format!("SERVER_ERROR {}", printable(&error.to_string())).into()
                }
            };
            if !noreply {
                self.wire().line(&reply);
            }
            // After the reply, so that the client need not send what is refused in order to hear of it.
            if let Command::Refused { data_bytes: Some(bytes), .. } = command {
                io::copy(&mut (&mut self.input).take(bytes as u64 + 2), &mut io::sink())?;
            }
            self.wire().send_if_full()?;
        }
        self.wire().send()
    }

    /// Returns the last line of the reply.
    fn run(&mut self, command: Command<'_>) -> Result<Cow<'static, str>, Failure> {
        let Self { items, stats, .. } = *self;
        let line = match command {
            Command::Get { keys, with_cas, expiry } => self.retrieve(keys, with_cas, expiry)?,
            Command::Store(storage) => self.store(storage)?,
            Command::Delete(key) if items.delete(key)? => "DELETED",
            Command::Delete(_) => NOT_FOUND,
            Command::Count { key, delta, up } => match items.count(key, delta, up)? {
                Ok(number) => return Ok(number.to_string().into()),
                Err(reply) => reply,
            },
            Command::Touch { key, expiry } => {
                stats.count(Event::Touch);
                items.touch(key, expiry)?.map_or(NOT_FOUND, |_| "TOUCHED")
            }
            Command::FlushAll { delay } => {
                stats.count(Event::Flush);
                items.epoch.flush_at(item::date_of(delay)).map(|()| "OK")?
            }
            Command::Stats(b"reset") => {
                stats.reset();
                "RESET"
            }
            Command::Stats(group) if stats.write(group, items, &mut self.wire().replies) => "END",
            Command::Stats(_) => UNKNOWN,
            Command::Version => return Ok(format!("VERSION {VERSION}").into()),
            Command::Verbosity | Command::Quit => "OK",
            Command::Refused { reply, .. } => reply,
        };
        Ok(line.into())
    }

    fn retrieve(
        &mut self,
        keys: &[u8],
        with_cas: bool,
        expiry: Option<i64>,
    ) -> Result<&'static str, Failure> {
        let Self { items, stats, .. } = *self;
        let batch_keys = (BATCH_BYTES / items.max_value_bytes.max(1)).clamp(1, BATCH_KEYS);
        let mut keys = protocol::words(keys).peekable();
        while keys.peek().is_some() {
            let batch: Vec<_> = keys.by_ref().take(batch_keys).collect();
            let found = match expiry {
                None => items.get_many(&batch),
                Some(expiry) => batch.iter().map(|key| items.touch(key, expiry)).collect(),
            };
            for (key, found) in batch.iter().zip(found?) {
                stats.count(if found.is_some() { Event::GetHit } else { Event::GetMiss });
                found.inspect(|item| self.wire().value(key, item, with_cas));
                self.wire().send_if_full()?;
            }
        }
        Ok("END")
    }

    fn store(&mut self, storage: Storage<'_>) -> Result<&'static str, Failure> {
        self.stats.count(Event::Set);
        let mut data = vec![0; storage.bytes + 2];
        self.input.read_exact(&mut data)?;
        if !data.ends_with(b"\r\n") {
            return Ok("CLIENT_ERROR bad data chunk");
        }
        data.truncate(storage.bytes);
        let reply = self.items.store(storage, data.into())?;
        if reply == STORED {
            self.stats.count(Event::Stored);
        }
        Ok(reply)
    }

    fn wire(&mut self) -> &mut Wire<S> {
        self.input.get_mut()
    }
}
