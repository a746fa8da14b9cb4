//! Cutting a client's bytes into requests. Nothing that follows the head of a request is ever taken for
//! a command: it is the value, or it is passed over, or the connection ends.

use bytes::{Buf, Bytes, BytesMut};

use super::request::{Request, Rest, Style};
use super::words::{LINE_END, take_word};
use super::{binary, meta, text};
use crate::serve::command::{Command, Fault, Mode};

/// Enough for a `get` of 8,000 keys of the greatest length.
const MAX_LINE_BYTES: usize = 2 << 20;
/// A line that passes this length is given room for the longest, and may not be followed by a value.
const SHORT_LINE_BYTES: usize = 32 << 10;
const TOO_LONG: Fault = Fault::Malformed("line too long");

pub(in crate::serve) struct Decoder {
    max_value_bytes: usize,
    /// The first byte decides it.
    is_binary: Option<bool>,
    state: State,
}

enum State {
    /// No line ends within the first `searched` bytes.
    Head {
        searched: usize,
    },
    Keys(Request, Bytes),
    Data(Request, usize),
    Skipping(usize),
    Lost,
}

const START: State = State::Head { searched: 0 };

impl Decoder {
    pub(in crate::serve) fn new(max_value_bytes: usize) -> Self {
        Self { max_value_bytes, is_binary: None, state: START }
    }

    /// Takes the next request off `input`. If it is not all there, this gives the most bytes that `input`
    /// may have to hold for it. Once the stream cannot be followed, every request is a `Quit`.
    pub(in crate::serve) fn next(&mut self, input: &mut BytesMut) -> Result<Request, usize> {
        loop {
            let end = if self.is_binary == Some(true) { &[] } else { LINE_END };
            match std::mem::replace(&mut self.state, START) {
                State::Head { searched } => {
                    let (request, rest) = self.head(input, searched)?;
                    if let Some(request) = self.begin(request, rest) {
                        return Ok(request);
                    }
                }
                State::Keys(request, mut keys) => {
                    let key = take_word(&mut keys);
                    if key.is_empty() {
                        return Ok(Request::without_key(Command::Noop, Style::End));
                    }
                    self.state = State::Keys(request.clone(), keys);
                    return Ok(Request { key, ..request });
                }
                State::Data(request, bytes) if input.len() < bytes + end.len() => {
                    self.state = State::Data(request, bytes);
                    return Err(bytes + end.len());
                }
                State::Data(mut request, bytes) => {
                    if let Command::Store(store) = &mut request.command {
                        store.data = take(input, bytes);
                    }
                    if !self.pass_end(input, end) {
                        request.command = Command::Refuse(Fault::Malformed("bad data chunk"));
                    }
                    return Ok(request);
                }
                State::Skipping(bytes) => {
                    let passed = bytes.min(input.len());
                    input.advance(passed);
                    if passed < bytes || input.len() < end.len() {
                        self.state = State::Skipping(bytes - passed);
                        return Err(end.len());
                    }
                    self.pass_end(input, end);
                }
                State::Lost => {
                    self.state = State::Lost;
                    return Ok(Request::without_key(Command::Quit, Style::Silent));
                }
            }
        }
    }

    /// Whether it holds on to a part of the input that has been taken off.
    pub(in crate::serve) fn has_keys_left(&self) -> bool {
        matches!(self.state, State::Keys(..))
    }

    fn head(&mut self, input: &mut BytesMut, searched: usize) -> Result<(Request, Rest), usize> {
        let &first = input.first().ok_or(1usize)?;
        if *self.is_binary.get_or_insert(first == binary::REQUEST_MAGIC) {
            return binary::parse(input).ok_or(binary::MAX_HEAD_BYTES);
        }
        let window = &input[searched..input.len().min(MAX_LINE_BYTES)];
        let Some(position) = window.iter().position(|&byte| byte == b'\n') else {
            if input.len() >= MAX_LINE_BYTES {
                return Ok((Request::refusal(TOO_LONG), Rest::Lost));
            }
            self.state = State::Head { searched: input.len() };
            let is_short = input.len() < SHORT_LINE_BYTES;
            return Err(if is_short { input.len() + 1 } else { MAX_LINE_BYTES });
        };
        let mut line = take(input, searched + position + 1);
        let is_long = line.len() > SHORT_LINE_BYTES;
        if is_long {
            // Its buffer has room for the longest line, and would stay until the reply has been read.
            line = Bytes::copy_from_slice(&line);
        }
        line.truncate(line.len() - if line.ends_with(LINE_END) { 2 } else { 1 });
        let name = take_word(&mut line);
        Ok(match meta::parse(&name, &line).unwrap_or_else(|| text::parse(&name, line)) {
            (_, Rest::Data(_)) if is_long => (Request::refusal(TOO_LONG), Rest::Lost),
            parsed => parsed,
        })
    }

    /// Gives the request back if it can be answered now. A refusal can, so that the client need not
    /// send a value in order to hear that it is not wanted.
    fn begin(&mut self, mut request: Request, rest: Rest) -> Option<Request> {
        self.state = match (rest, &request.command) {
            (Rest::Nothing, _) => START,
            (Rest::Lost, _) => State::Lost,
            (Rest::Keys(keys), _) => {
                self.state = State::Keys(request, keys);
                return None;
            }
            (Rest::Data(bytes), Command::Store(_)) if bytes <= self.max_value_bytes => {
                self.state = State::Data(request, bytes);
                return None;
            }
            (Rest::Data(bytes), Command::Store(store)) => {
                // Each protocol has its own rule in memcached.
                request.command = Command::StoreTooLarge(match request.style {
                    Style::Meta { .. } => true,
                    Style::Binary { .. } => store.mode == Mode::Set,
                    _ => store.mode == Mode::Set && store.cas.is_none(),
                });
                State::Skipping(bytes)
            }
            (Rest::Data(bytes), _) => State::Skipping(bytes),
        };
        Some(request)
    }

    /// A value that does not end as it must had another length than was given.
    fn pass_end(&mut self, input: &mut BytesMut, end: &[u8]) -> bool {
        let is_there = input.starts_with(end);
        if is_there {
            input.advance(end.len());
        } else {
            self.state = State::Lost;
        }
        is_there
    }
}

/// Takes `bytes` off `input`. If they are many, the rest moves, so as not to keep their buffer alive.
fn take(input: &mut BytesMut, bytes: usize) -> Bytes {
    let taken = input.split_to(bytes).freeze();
    if bytes > SHORT_LINE_BYTES {
        *input = BytesMut::from(&input[..]);
    }
    taken
}
