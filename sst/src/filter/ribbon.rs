//! Standard128Ribbon: a key is a 128-bit row of a linear system, and the filter is its solution.
//!
//! The solution is stored in blocks of 128 slots, one 128-bit segment per column. The first blocks
//! may have one column fewer than the rest, which is how a fractional size per key is met.

const MAX_COLUMNS: usize = 32;

pub(super) fn may_contain(data: &[u8], seed: u8, blocks: u32, hash: u64) -> bool {
    let (segments, _) = data.as_chunks::<16>();
    let blocks = blocks as usize;
    if blocks < 2 || segments.is_empty() {
        return true;
    }
    let (columns, narrow_blocks) = match segments.len().div_ceil(blocks) {
        columns @ ..=MAX_COLUMNS => (columns, columns * blocks - segments.len()),
        _ => (MAX_COLUMNS, 0),
    };

    let seed = u32::from(seed).wrapping_mul(0x3eea_dd03);
    let seed = seed ^ ((seed & 0xf0f0_f0f0) >> 4);
    let hash = (hash ^ u64::from(seed)).wrapping_mul(0x6193_d459_236a_3a0d);
    let start = ((u128::from(hash) * (blocks * 128 - 127) as u128) >> 64) as usize;
    let mixed = hash.wrapping_mul(0xc28f_8282_2b65_0bed);
    let row = u128::from(mixed) << 64 | u128::from(mixed ^ 0xc367_844a_6e52_731d) | 1;
    let expected = mixed.swap_bytes();

    let (block, shift) = (start / 128, start % 128);
    let first = block * columns - block.min(narrow_blocks);
    let columns = columns - usize::from(block < narrow_blocks);
    let segment = |index: usize| u128::from_le_bytes(segments[first + index]);
    (0..columns).all(|column| {
        let mut product = segment(column) & (row << shift);
        // `start` stops 127 short of the end, so a shifted row always has a next block.
        if shift != 0 {
            product ^= segment(columns + column) & (row >> (128 - shift));
        }
        u64::from(product.count_ones() & 1) == (expected >> column) & 1
    })
}
