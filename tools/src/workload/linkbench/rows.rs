//! LinkBench's tables as MyRocks stores them.
//!
//! ```text
//! index          key, after the index's number (4)                      value
//! nodes          id (8)                                                 type (4) version (8) time (4) length (3) data
//! links          type (8) id1 (8) id2 (8)                               visibility (1) length (1) data time (8) version (4)
//! links by time  id1 (8) type (8) visibility (1) time (8) id2 (8) version (4) data      nothing
//! counts         id (8) type (8)                                        count (4) time (8) version (8)
//! ```
//!
//! Keys sort as bytes: their integers are big-endian, and signed ones have the top bit flipped.
//! Integers in values are little-endian.

use std::ops::Range;

/// A key and its value.
pub(super) type Row = (Vec<u8>, Vec<u8>);

// MyRocks numbers users' indexes from 256.
const NODES: [u8; 4] = 256u32.to_be_bytes();
const LINKS: [u8; 4] = 257u32.to_be_bytes();
const LINKS_BY_TIME: [u8; 4] = 258u32.to_be_bytes();
const COUNTS: [u8; 4] = 259u32.to_be_bytes();

/// The bytes that the keys of one list share, in either index of links.
pub(crate) const LIST_PREFIX: usize = 20;

const NODE_TYPE: u32 = 2048;
const SIGN: u8 = 0x80;

pub(super) struct Node {
    pub(super) id: u64,
    pub(super) version: u64,
    pub(super) time: u32,
    pub(super) data: Vec<u8>,
}

impl Node {
    pub(super) fn key(id: u64) -> Vec<u8> {
        [&NODES[..], &id.to_be_bytes()].concat()
    }

    pub(super) fn keys() -> Range<Vec<u8>> {
        under(NODES.into())
    }

    pub(super) fn row(&self) -> Row {
        let value = [
            &NODE_TYPE.to_le_bytes()[..],
            &self.version.to_le_bytes(),
            &self.time.to_le_bytes(),
            &self.data.len().to_le_bytes()[..3],
            &self.data,
        ];
        (Self::key(self.id), value.concat())
    }

    pub(super) fn id_in(key: &[u8]) -> Option<u64> {
        field(key, 4).map(u64::from_be_bytes)
    }

    pub(super) fn version_in(value: &[u8]) -> Option<u64> {
        field(value, 4).map(u64::from_le_bytes)
    }

    pub(super) fn time_in(value: &[u8]) -> Option<u32> {
        field(value, 12).map(u32::from_le_bytes)
    }
}

/// The links of one type that start at one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct List {
    pub(super) id1: u64,
    pub(super) link_type: u64,
}

impl List {
    pub(super) fn link_key(self, id2: u64) -> Vec<u8> {
        let columns = [self.link_type, self.id1, id2].map(u64::to_be_bytes);
        [&LINKS[..], columns.as_flattened()].concat()
    }

    /// The keys of all links of one type.
    pub(super) fn link_keys(link_type: u64) -> Range<Vec<u8>> {
        under([&LINKS[..], &link_type.to_be_bytes()].concat())
    }

    /// What the keys of this list start with in the index by time.
    pub(super) fn time_prefix(self) -> Vec<u8> {
        [&LINKS_BY_TIME[..], self.columns().as_flattened()].concat()
    }

    /// The keys of the visible links in the index by time. The newest link comes last.
    pub(super) fn by_time(self) -> Range<Vec<u8>> {
        let mut prefix = self.time_prefix();
        prefix.push(1 ^ SIGN);
        under(prefix)
    }

    pub(super) fn time_keys() -> Range<Vec<u8>> {
        under(LINKS_BY_TIME.into())
    }

    pub(super) fn count_key(self) -> Vec<u8> {
        [&COUNTS[..], self.columns().as_flattened()].concat()
    }

    pub(super) fn count_keys() -> Range<Vec<u8>> {
        under(COUNTS.into())
    }

    fn columns(self) -> [[u8; 8]; 2] {
        [self.id1, self.link_type].map(u64::to_be_bytes)
    }
}

/// How many visible links a list has.
#[derive(Default)]
pub(super) struct Count {
    pub(super) links: u32,
    pub(super) time: u64,
    pub(super) version: u64,
}

impl Count {
    pub(super) fn row(&self, list: List) -> Row {
        let value =
            [&self.links.to_le_bytes()[..], &self.time.to_le_bytes(), &self.version.to_le_bytes()];
        (list.count_key(), value.concat())
    }

    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        Some(Self {
            links: u32::from_le_bytes(field(value, 0)?),
            time: u64::from_le_bytes(field(value, 4)?),
            version: u64::from_le_bytes(value.get(12..)?.try_into().ok()?),
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) list: List,
    pub(super) id2: u64,
    /// A deleted link keeps its rows, and is only hidden.
    pub(super) visible: bool,
    pub(super) version: u32,
    pub(super) time: u64,
    pub(super) data: Vec<u8>,
}

impl Link {
    pub(super) fn row(&self) -> Row {
        let value = [
            &[self.visible.into(), self.data.len() as u8][..],
            &self.data,
            &self.time.to_le_bytes(),
            &self.version.to_le_bytes(),
        ];
        (self.list.link_key(self.id2), value.concat())
    }

    pub(super) fn parse(key: &[u8], value: &[u8]) -> Option<Self> {
        let [link_type, id1, id2] = [4, 12, 20].map(|at| field(key, at).map(u64::from_be_bytes));
        let (&[visibility @ (0 | 1), len], rest) = value.split_first_chunk()? else { return None };
        let (data, rest) = rest.split_at_checked(len.into())?;
        Some(Self {
            list: List { id1: id1?, link_type: link_type? },
            id2: id2?,
            visible: visibility == 1,
            time: u64::from_le_bytes(field(rest, 0)?),
            version: u32::from_le_bytes(rest.get(8..)?.try_into().ok()?),
            data: data.into(),
        })
    }

    /// The link's key in the index by time, which covers every column and so needs no value.
    pub(super) fn time_key(&self) -> Vec<u8> {
        let mut key = [
            &LINKS_BY_TIME[..],
            self.list.columns().as_flattened(),
            &[u8::from(self.visible) ^ SIGN],
            &self.time.to_be_bytes(),
            &self.id2.to_be_bytes(),
            &self.version.to_be_bytes(),
        ]
        .concat();
        push_varchar(&mut key, &self.data);
        key
    }

    /// The id2, version and time in a key of the index by time.
    pub(super) fn columns_in(time_key: &[u8]) -> Option<(u64, u32, u64)> {
        let [time, id2] = [21, 29].map(|at| field(time_key, at).map(u64::from_be_bytes));
        Some((id2?, u32::from_be_bytes(field(time_key, 37)?), time?))
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The keys that start with `prefix`, whose last byte is never 255 here.
fn under(prefix: Vec<u8>) -> Range<Vec<u8>> {
    let mut end = prefix.clone();
    end[prefix.len() - 1] += 1;
    prefix..end
}

/// Appends pieces of 8 bytes, padded with zeros. A marker after each says how many bytes count,
/// or is 9 if another piece follows.
fn push_varchar(key: &mut Vec<u8>, mut rest: &[u8]) {
    while rest.len() > 8 {
        key.extend(rest[..8].iter().chain(&[9]));
        rest = &rest[8..];
    }
    key.extend(rest.iter().chain(&[0; 8][rest.len()..]));
    key.push(rest.len() as u8);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(visible: bool) -> Link {
        let list = List { id1: 7, link_type: 9 };
        Link { list, id2: 8, visible, version: 3, time: 5, data: b"123456789".to_vec() }
    }

    #[test]
    fn keys_have_the_sizes_that_myrocks_gives_them() {
        let link = link(true);
        let keys = [Node::key(7), link.list.count_key(), link.row().0];
        assert_eq!(keys.map(|key| key.len()), [12, 20, 28]);
        assert_eq!(&link.time_key()[41..], b"12345678\x099\0\0\0\0\0\0\0\x01");
    }

    #[test]
    fn a_link_reads_back_and_is_listed_only_while_visible() {
        for link in [link(true), link(false)] {
            let (key, value) = link.row();
            assert_eq!(link.list.by_time().contains(&link.time_key()), link.visible);
            assert_eq!(Link::columns_in(&link.time_key()), Some((8, 3, 5)));
            assert_eq!(Link::parse(&key, &value[..value.len() - 1]), None);
            assert_eq!(Link::parse(&key, &value), Some(link));
        }
    }
}
