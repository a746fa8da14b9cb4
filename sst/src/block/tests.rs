use std::cell::Cell;
use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

fn pairs() -> impl Strategy<Value = Pairs> {
    btree_map(vec(0..3u8, 0..24), vec(any::<u8>(), 0..140), 0..24)
}

fn build(pairs: &Pairs, restart_interval: usize) -> Vec<u8> {
    let mut builder = BlockBuilder::new(restart_interval);
    pairs.iter().for_each(|(key, value)| builder.add(key, value));
    let size = builder.size();
    let block = builder.finish().to_vec();
    assert_eq!(block.len(), size);
    block
}

proptest! {
    #[test]
    fn a_cursor_agrees_with_a_map(pairs in pairs(), interval in 1..8usize, target in vec(0..3u8, 0..6)) {
        let mut cursor = Cursor::new(build(&pairs, interval))?;
        for (key, value) in &pairs {
            prop_assert!(cursor.advance()?);
            prop_assert_eq!((cursor.key(), cursor.value()), (&key[..], &value[..]));
        }
        prop_assert!(!cursor.advance()?);

        let mut on_entry = cursor.last()?;
        for (key, value) in pairs.iter().rev() {
            prop_assert!(on_entry);
            prop_assert_eq!((cursor.key(), cursor.value()), (&key[..], &value[..]));
            on_entry = cursor.retreat()?;
        }
        prop_assert!(!on_entry);

        let found = cursor.seek(|key| Ok(key < &target[..]))?.then(|| cursor.key().to_vec());
        prop_assert_eq!(found.as_ref(), pairs.keys().find(|key| **key >= target));
        cursor.check_restarts()?;
    }

    #[test]
    fn steps_in_both_directions_and_seeks_can_be_mixed(pairs in pairs(), interval in 1..24usize, moves in vec((0..8u8, any::<Index>()), 0..80)) {
        let entries = Vec::from_iter(&pairs);
        prop_assume!(!entries.is_empty());
        let mut cursor = Cursor::new(build(&pairs, interval))?;
        let mut at = entries.len() - 1;
        cursor.last()?;
        for (choice, target) in moves {
            let landed = match choice {
                1 | 2 if at + 1 < entries.len() => { at += 1; cursor.advance()? }
                3.. if at > 0 => { at -= 1; cursor.retreat()? }
                _ => { at = target.index(entries.len()); cursor.seek(|key| Ok(key < &entries[at].0[..]))? }
            };
            prop_assert!(landed);
            prop_assert_eq!((cursor.key(), cursor.value()), (&entries[at].0[..], &entries[at].1[..]));
        }
    }

    #[test]
    fn walks_over_a_damaged_block_end(pairs in pairs(), damage in vec((0..40usize, any::<bool>(), any::<u8>()), 1..4)) {
        let mut block = build(&pairs, 3);
        let len = block.len();
        for (at, from_end, byte) in damage {
            block[if from_end { len - 1 - at % len } else { at % len }] = byte;
        }
        if let Ok(mut cursor) = Cursor::new(&block) {
            prop_assert!((0..=len).any(|_| cursor.advance() != Ok(true)));
            if cursor.seek(|key| Ok(key < &[2, 1][..])) == Ok(true) {
                prop_assert!((0..=len).any(|_| cursor.retreat() != Ok(true)));
            }
        }
    }
}

#[test]
fn a_walk_backwards_decodes_each_entry_twice_at_most() {
    struct Counted<'a>(&'a Cell<usize>);

    impl Values for Counted<'_> {
        fn have_lengths(&self) -> bool {
            true
        }

        fn decode(&mut self, bytes: &[u8], _: bool) -> crate::Result<usize> {
            self.0.set(self.0.get() + 1);
            Ok(bytes.len())
        }
    }

    let pairs: Pairs = (0..160u32).map(|it| ((it * 100).to_be_bytes().into(), vec![])).collect();
    let decoded = Cell::new(0);
    let mut cursor = Cursor::with(build(&pairs, 16), Counted(&decoded), Vec::new()).unwrap();
    assert!(cursor.last().unwrap());
    while cursor.retreat().unwrap() {}
    assert_eq!(cursor.key(), [0; 4]);
    assert!(decoded.get() <= 2 * pairs.len(), "{} entries were decoded", decoded.get());
}

#[test]
fn a_restart_point_inside_an_entry_is_found() {
    let mut block =
        build(&Pairs::from([(b"a".into(), b"1".into()), (b"b".into(), b"2".into())]), 1);
    let second_restart = block.len() - 8;
    block[second_restart] += 1;
    assert!(Cursor::new(block).unwrap().check_restarts().is_err());
}
