use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::block::Cursor;
use crate::checksum::TRAILER_LEN;
use crate::compression::Decompressor;
use crate::key::Kind;

type Pair = (Vec<u8>, Vec<u8>);

#[derive(Default)]
struct Recorder {
    bytes: Vec<u8>,
    blocks: Vec<Recorded>,
    failures_left: usize,
}

struct Recorded {
    offset: usize,
    keys: [Vec<u8>; 2],
    compression: u8,
    stored: Vec<u8>,
}

impl Sink for Recorder {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.failures_left > 0 {
            self.failures_left -= 1;
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.bytes.write(bytes)
    }

    fn data_block(&mut self, DataBlock { offset, keys, compression, stored, .. }: DataBlock<'_>) {
        let keys = [keys.start(), keys.end()].map(|key| key.user.to_vec());
        self.blocks.push(Recorded {
            offset: offset as usize,
            keys,
            compression,
            stored: stored.into(),
        });
    }
}

fn live(user: &[u8]) -> InternalKey<'_> {
    InternalKey { user, sequence: 0, kind: Kind::VALUE }
}

fn pairs(count: u32, mut value: impl FnMut(&mut Rng) -> Vec<u8>) -> Vec<Pair> {
    let mut random = Rng::with_seed(count.into());
    (0..count).map(|number| (number.to_be_bytes().to_vec(), value(&mut random))).collect()
}

fn noise(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

/// Values that compress across blocks, but hardly within one.
fn phrase(random: &mut Rng) -> Vec<u8> {
    noise(&mut Rng::with_seed(random.u64(..20)), 200)
}

fn fill(mut builder: Builder<Recorder>, pairs: &[Pair]) -> Built<Recorder> {
    pairs.iter().for_each(|(key, value)| builder.add(live(key), value).unwrap());
    builder.finish().unwrap()
}

fn build(options: Options, pairs: &[Pair]) -> Built<Recorder> {
    fill(Builder::new(Recorder::default(), options).unwrap(), pairs)
}

/// The pairs of the reported blocks, each of which must be in the file and have the keys it claims.
fn read_back(table: &Built<Recorder>) -> Vec<Pair> {
    let decompressor = Decompressor::new(&table.dictionary);
    let mut pairs: Vec<Pair> = Vec::new();
    for block in &table.sink.blocks {
        assert!(table.sink.bytes[block.offset..].starts_with(&block.stored));
        let first = pairs.len();
        let plain = decompressor.decompress(block.compression, &block.stored).unwrap();
        let mut cursor = Cursor::new(plain).unwrap();
        while cursor.advance().unwrap() {
            pairs.push((
                InternalKey::parse(cursor.key()).unwrap().user.into(),
                cursor.value().into(),
            ));
        }
        assert_eq!(block.keys, [first, pairs.len() - 1].map(|at| pairs[at].0.clone()));
    }
    pairs
}

#[test]
fn aligned_blocks_lie_on_the_fewest_pages_whatever_the_data() {
    let erratic = |random: &mut Rng| match (random.u32(..100), random.usize(..300)) {
        (0, len) => noise(random, 3800 + len * random.clone().usize(..40)),
        (1, len) => vec![7; len * 100],
        (2..50, len) => noise(random, len),
        (_, len) => vec![0; len],
    };
    for pairs in [pairs(3000, erratic), pairs(20_000, |_| Vec::new()), pairs(1500, phrase)] {
        for block_size in [64, 1000, 6 << 10, 32 << 10] {
            let table = build(Options { block_size, ..Options::default() }, &pairs);
            assert!(read_back(&table) == pairs);
            for Recorded { offset, stored, keys, .. } in &table.sink.blocks {
                let sealed = stored.len() + TRAILER_LEN;
                assert_eq!((offset % PAGE + sealed).div_ceil(PAGE), sealed.div_ceil(PAGE));
                if block_size <= 6 << 10 && keys[0] != keys[1] {
                    assert!(stored.len() + HEADROOM <= PAGE);
                }
            }
        }
    }
}

#[test]
fn incompressible_data_is_stored_plain_and_still_fills_its_pages() {
    let pairs = pairs(500, |random| noise(random, 990));
    let table = build(Options::default(), &pairs);
    assert!(read_back(&table) == pairs);
    assert!(table.file_bytes < 500 * 1040, "{}", table.file_bytes);
    let huge = build(Options::default(), &self::pairs(2, |random| noise(random, 50_000)));
    assert!(huge.sink.blocks.iter().all(|block| block.compression == NONE));
}

#[test]
fn a_dictionary_shrinks_a_table_and_serves_the_next() {
    let pairs = pairs(5000, phrase);
    let with = |dictionary| Options { dictionary, ..Options::default() };
    let [trained, sampled, none] = [Dictionary::Trained, Dictionary::Sampled, Dictionary::None]
        .map(|dictionary| build(with(dictionary), &pairs));
    assert!(trained.file_bytes < none.file_bytes / 5);
    assert!(sampled.file_bytes < none.file_bytes / 2);
    assert!(read_back(&sampled) == pairs);

    let dictionary = trained.dictionary;
    let next =
        Builder::with_dictionary(Recorder::default(), Options::default(), dictionary.clone());
    let next = fill(next.unwrap(), &pairs[..100]);
    assert_eq!(next.dictionary, dictionary);
    assert!(read_back(&next) == pairs[..100]);
    assert!(next.sink.blocks.iter().map(|block| block.stored.len()).sum::<usize>() < 2000);
}

#[test]
fn blocks_stream_out_once_the_dictionary_is_made() {
    let mut builder = Builder::new(Vec::new(), Options::default()).unwrap();
    for (added, (key, value)) in pairs(5000, |random| noise(random, 1000)).iter().enumerate() {
        builder.add(live(key), value).unwrap();
        let allowed = if builder.written() == 0 { 2 << 20 } else { 64 << 10 };
        assert!(added as u64 * 1000 <= builder.written() + allowed);
    }
}

#[test]
fn a_refused_entry_leaves_the_builder_usable() {
    let mut builder = Builder::new(Recorder::default(), Options::default()).unwrap();
    // Over the window, so that the order must be checked against an entry that could have left.
    let big = vec![1; 3 << 20];
    builder.add(live(b"b"), &big).unwrap();
    for key in [live(b"a"), live(b"b"), InternalKey { sequence: 1, ..live(b"b") }] {
        assert!(matches!(builder.add(key, b""), Err(BuildError::OutOfOrder)));
    }
    let range = InternalKey { kind: Kind::RANGE_DELETE, ..live(b"c") };
    assert!(matches!(builder.add(range, b"d"), Err(BuildError::BadTag)));
    assert!(matches!(builder.add(live(b"c"), &vec![0; 1 << 30]), Err(BuildError::TooLarge(_))));
    let last = (b"c".to_vec(), b"small".to_vec());
    assert!(read_back(&fill(builder, std::slice::from_ref(&last))) == [(b"b".to_vec(), big), last]);
}

#[test]
fn a_table_that_lost_a_write_cannot_be_finished() {
    let sink = Recorder { failures_left: 1, ..Recorder::default() };
    let options = Options { dictionary: Dictionary::None, ..Options::default() };
    let mut builder = Builder::new(sink, options).unwrap();
    assert!(pairs(1000, phrase).iter().any(|(key, value)| builder.add(live(key), value).is_err()));
    assert!(matches!(builder.finish(), Err(BuildError::Io(_))));
}

#[test]
fn equal_tables_get_different_identities() {
    let identity = |_| build(Options::default(), &[]).properties.identity().unwrap();
    assert_eq!((0..100).map(identity).collect::<BTreeSet<_>>().len(), 100);
}
