//! What a client can ask for and what can come of it, whichever protocol it speaks.

use bytes::Bytes;

use super::item::Item;

/// Expiries and delays are as clients give them: seconds from now up to 30 days, or else a date.
#[derive(Clone, Debug)]
pub(super) enum Command {
    Get(Get),
    Store(Store),
    Delete(Delete),
    Count(Count),
    /// A value that is over the limit, and was not read. With true, the old value is removed.
    StoreTooLarge(bool),
    FlushAll {
        delay: i64,
    },
    /// The request's key names the group.
    Stats,
    Version,
    /// It changes nothing, and succeeds.
    Noop,
    Quit,
    Refuse(Fault),
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Get {
    /// A new expiry.
    pub touch: Option<i64>,
    /// Whether the client can be told that it has won the right to fetch the item anew.
    pub can_win: bool,
    /// On a miss, it wins, and leaves an empty item with this expiry.
    pub create: Option<i64>,
    /// It wins if the item expires before this.
    pub win_before: Option<i64>,
}

impl Get {
    /// Whether it leaves every item but a stale one as it is.
    pub(super) fn only_reads(&self) -> bool {
        self.touch.or(self.create).or(self.win_before).is_none()
    }
}

/// What a storage command asks of the item that is there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Store {
    pub mode: Mode,
    pub flags: u32,
    pub expiry: i64,
    /// The number that the item must have. `Add` ignores it.
    pub cas: Option<u64>,
    /// With too low a number, the value is stored all the same, as stale.
    pub stale_if_late: bool,
    /// The client will not hear of a refusal.
    pub is_unheard: bool,
    pub data: Bytes,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delete {
    pub cas: Option<u64>,
    /// The item stays, as stale, and may get a new expiry.
    pub marks_stale: bool,
    pub touch: Option<i64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Count {
    pub delta: u64,
    pub up: bool,
    pub cas: Option<u64>,
    /// The number and the expiry to start a missing item with.
    pub create: Option<(u64, i64)>,
    pub touch: Option<i64>,
}

#[derive(Clone, Debug)]
pub(super) enum Outcome {
    /// The item as a `Get` or a `Count` has left it.
    Found(Found),
    Stored {
        cas: u64,
    },
    NotStored,
    /// The item has another `cas` number.
    Exists,
    NotFound,
    Done,
    Stats(Vec<(String, String)>),
    Refused(Fault),
}

#[derive(Clone, Debug)]
pub(super) struct Found {
    pub item: Item,
    /// When the item would have expired but for this command.
    pub earlier_expiry: u32,
    pub has_won: bool,
}

impl From<Item> for Found {
    fn from(item: Item) -> Self {
        Self { earlier_expiry: item.expires, item, has_won: false }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Fault {
    Unknown,
    /// With memcached's words for what is wrong.
    Malformed(&'static str),
    NotANumber,
    TooLarge,
    Full,
    /// A device has failed. The text has no control characters.
    Failed(String),
}
