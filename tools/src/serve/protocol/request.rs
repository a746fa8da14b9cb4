//! A command together with the form that its reply must take.

use bytes::Bytes;

use crate::serve::command::{Command, Fault};

/// Clients choose their commands by this number, so it names the protocol. Ours comes after it.
pub(in crate::serve) const VERSION: &str = concat!("1.6.18-nvtier-", env!("CARGO_PKG_VERSION"));

pub(super) const MAX_KEY_BYTES: usize = 250;

/// The key of a command on an item is never empty, as that one is the server's own.
#[derive(Clone, Debug)]
pub(in crate::serve) struct Request {
    pub key: Bytes,
    pub command: Command,
    pub style: Style,
}

#[derive(Clone, Debug)]
pub(in crate::serve) enum Style {
    /// A text command whose reply is one line, or `stats`.
    Line,
    /// A text command with `noreply`.
    Silent,
    /// One key of a `get`, `gets`, `gat` or `gats`.
    Value {
        with_cas: bool,
    },
    /// What follows the last of those keys.
    End,
    /// With the rest of its line.
    Meta {
        flags: Bytes,
    },
    /// With the key as it was sent.
    MetaDebug {
        key: Bytes,
    },
    Binary {
        opcode: u8,
        opaque: u32,
    },
}

impl Request {
    pub(super) fn without_key(command: Command, style: Style) -> Self {
        Self { key: Bytes::new(), command, style }
    }

    pub(super) fn refusal(fault: Fault) -> Self {
        Self::without_key(Command::Refuse(fault), Style::Line)
    }
}

/// What comes after the head of a request.
pub(super) enum Rest {
    Nothing,
    /// A value of this length. Unless the command stores it, it is passed over.
    Data(usize),
    /// The keys to do the command for, between spaces.
    Keys(Bytes),
    /// There is no telling where the next command starts.
    Lost,
}

/// A value in a reply.
pub(in crate::serve) struct Body {
    pub data: Bytes,
    pub end: &'static [u8],
}
