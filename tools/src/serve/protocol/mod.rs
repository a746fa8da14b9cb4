//! memcached's three protocols, without I/O. Each turns bytes into a [`Request`] for one of the same
//! commands, and an outcome back into bytes. Text and meta commands may share a connection.

mod binary;
mod decoder;
mod meta;
mod request;
mod text;
mod words;

use bytes::BytesMut;

pub(super) use self::decoder::Decoder;
use self::request::Body;
pub(super) use self::request::{Request, Style, VERSION};
use super::command::Outcome;

/// Adds the reply to `out`, all but any value. That and what ends it are returned, to be sent next.
pub(super) fn encode(request: &Request, outcome: Outcome, out: &mut BytesMut) -> Option<Body> {
    match (&request.style, outcome) {
        (&Style::Binary { opcode, opaque }, outcome) => {
            binary::encode(request, (opcode, opaque), outcome, out)
        }
        (Style::Meta { .. }, outcome @ Outcome::Refused(_)) => text::encode(request, outcome, out),
        (Style::Meta { flags }, outcome) => meta::encode(request, flags, outcome, out),
        (Style::MetaDebug { key }, outcome @ (Outcome::Found(_) | Outcome::NotFound)) => {
            meta::encode_debug(key, &outcome, out);
            None
        }
        (_, outcome) => text::encode(request, outcome, out),
    }
}
