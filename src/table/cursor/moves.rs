//! The ways in which a cursor moves.

use bytes::Bytes;
use nvtier_sst::block::{Cursor, Values};
use nvtier_sst::key::InternalKey;

/// Where a cursor is to go.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Move<'a> {
    First,
    Last,
    /// To the first entry at or after this key.
    Seek(InternalKey<'a>),
    /// To the last entry before this key.
    Before(InternalKey<'a>),
    Next,
    Previous,
}

impl Move<'_> {
    /// The move that goes on in the same direction.
    pub(super) fn onward(self) -> Self {
        match self {
            Self::First | Self::Seek(_) | Self::Next => Self::Next,
            Self::Last | Self::Before(_) | Self::Previous => Self::Previous,
        }
    }

    /// The move that continues this one in a block that has just been entered.
    pub(super) fn on_entering(self) -> Self {
        match self {
            Self::Next => Self::First,
            Self::Previous => Self::Last,
            other => other,
        }
    }

    #[inline(always)]
    pub(super) fn within<V: Values>(
        self,
        cursor: &mut Cursor<Bytes, V>,
        is_before: impl Fn(&[u8], InternalKey<'_>) -> nvtier_sst::Result<bool>,
    ) -> nvtier_sst::Result<bool> {
        match self {
            Self::First => cursor.first(),
            Self::Last => cursor.last(),
            Self::Seek(target) => cursor.seek(|key| is_before(key, target)),
            Self::Before(target) if cursor.seek(|key| is_before(key, target))? => cursor.retreat(),
            Self::Before(_) => cursor.last(),
            Self::Next => cursor.advance(),
            Self::Previous => cursor.retreat(),
        }
    }
}
