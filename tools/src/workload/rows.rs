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

/// A key and its value.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

// MyRocks numbers users' indexes from 256.
const NODES: [u8; 4] = 256u32.to_be_bytes();
const LINKS: [u8; 4] = 257u32.to_be_bytes();
const LINKS_BY_TIME: [u8; 4] = 258u32.to_be_bytes();
const COUNTS: [u8; 4] = 259u32.to_be_bytes();

const NODE_TYPE: u32 = 2048;
const VISIBLE: u8 = 1;
const SIGN: u8 = 0x80;

pub(crate) struct Node {
    pub(crate) id: u64,
    pub(crate) version: u64,
    pub(crate) time: u32,
    pub(crate) data: Vec<u8>,
}

impl Node {
    pub(crate) fn key(id: u64) -> Vec<u8> {
        [&NODES[..], &id.to_be_bytes()].concat()
    }

    pub(crate) fn row(&self) -> Row {
        let value = [
            &NODE_TYPE.to_le_bytes()[..],
            &self.version.to_le_bytes(),
            &self.time.to_le_bytes(),
            &self.data.len().to_le_bytes()[..3],
            &self.data,
        ];
        (Self::key(self.id), value.concat())
    }
}

/// The links of one type that start at one id.
#[derive(Clone, Copy)]
pub(crate) struct List {
    pub(crate) id1: u64,
    pub(crate) link_type: u64,
}

impl List {
    pub(crate) fn link_key(self, id2: u64) -> Vec<u8> {
        let columns = [self.link_type, self.id1, id2].map(u64::to_be_bytes);
        [&LINKS[..], columns.as_flattened()].concat()
    }

    /// The keys of the visible links in the index by time. The newest link comes last.
    pub(crate) fn by_time(self) -> std::ops::Range<Vec<u8>> {
        let columns = self.columns();
        let bound = |visibility: u8| {
            [&LINKS_BY_TIME[..], columns.as_flattened(), &[visibility ^ SIGN]].concat()
        };
        bound(VISIBLE)..bound(VISIBLE + 1)
    }

    pub(crate) fn count_key(self) -> Vec<u8> {
        [&COUNTS[..], self.columns().as_flattened()].concat()
    }

    pub(crate) fn count_row(self, count: u32, time: u64, version: u64) -> Row {
        let value = [&count.to_le_bytes()[..], &time.to_le_bytes(), &version.to_le_bytes()];
        (self.count_key(), value.concat())
    }

    fn columns(self) -> [[u8; 8]; 2] {
        [self.id1, self.link_type].map(u64::to_be_bytes)
    }
}

pub(crate) struct Link {
    pub(crate) list: List,
    pub(crate) id2: u64,
    pub(crate) version: u32,
    pub(crate) time: u64,
    pub(crate) data: Vec<u8>,
}

impl Link {
    pub(crate) fn row(&self) -> Row {
        let value = [
            &[VISIBLE, self.data.len() as u8][..],
            &self.data,
            &self.time.to_le_bytes(),
            &self.version.to_le_bytes(),
        ];
        (self.list.link_key(self.id2), value.concat())
    }

    /// The link's key in the index by time, which covers every column and so needs no value.
    pub(crate) fn time_key(&self) -> Vec<u8> {
        let mut key = [
            &LINKS_BY_TIME[..],
            self.list.columns().as_flattened(),
            &[VISIBLE ^ SIGN],
            &self.time.to_be_bytes(),
            &self.id2.to_be_bytes(),
            &self.version.to_be_bytes(),
        ]
        .concat();
        push_varchar(&mut key, &self.data);
        key
    }

    pub(crate) fn id2_in_time_key(key: &[u8]) -> Option<u64> {
        key.get(29..)?.first_chunk().copied().map(u64::from_be_bytes)
    }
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

    #[test]
    fn keys_have_the_sizes_that_myrocks_gives_them() {
        let list = List { id1: 7, link_type: 9 };
        let link = Link { list, id2: 8, version: 0, time: 5, data: b"123456789".to_vec() };
        assert_eq!(
            [Node::key(7), list.count_key(), link.row().0].map(|key| key.len()),
            [12, 20, 28]
        );
        assert_eq!(&link.time_key()[41..], b"12345678\x099\0\0\0\0\0\0\0\x01");
        assert!(list.by_time().contains(&link.time_key()));
    }
}
