//! The words of a line, which the text and meta protocols share.

use std::str::FromStr;

use bytes::{BufMut, Bytes, BytesMut};

use super::request::MAX_KEY_BYTES;
use crate::serve::command::Fault;

pub(super) const BAD_FORMAT: Fault = Fault::Malformed("bad command line format");
pub(super) const LINE_END: &[u8] = b"\r\n";

pub(super) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// Takes the first word off `line`. It is empty if there is none.
pub(super) fn take_word(line: &mut Bytes) -> Bytes {
    bytes::Buf::advance(line, line.iter().take_while(|&&byte| byte == b' ').count());
    line.split_to(line.iter().position(|&byte| byte == b' ').unwrap_or(line.len()))
}

pub(super) fn check_key(word: &[u8]) -> Result<(), Fault> {
    if word.len() <= MAX_KEY_BYTES { Ok(()) } else { Err(BAD_FORMAT) }
}

pub(super) fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// The length of a value, which is under 2 GiB even if it is refused.
pub(super) fn length(word: &[u8]) -> Option<usize> {
    number::<i32>(word)?.try_into().ok()
}

pub(super) fn put_number(out: &mut BytesMut, prefix: &str, number: impl itoa::Integer) {
    out.put_slice(prefix.as_bytes());
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub(super) fn put_line(out: &mut BytesMut, parts: &[&str]) {
    parts.iter().for_each(|part| out.put_slice(part.as_bytes()));
    out.put_slice(LINE_END);
}
