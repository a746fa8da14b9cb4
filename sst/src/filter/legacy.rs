//! The Bloom filter of format versions before 5.

pub(super) fn may_contain(data: &[u8], probes: u8, lines: u32, key: &[u8]) -> bool {
    let lines = lines as usize;
    let line_size = data.len().checked_div(lines).unwrap_or(0);
    if !line_size.is_power_of_two() || line_size * lines != data.len() {
        return true;
    }
    let hash = hash(key);
    let line = &data[hash as usize % lines * line_size..][..line_size];
    (0..u32::from(probes)).all(|probe| {
        let bit = hash.wrapping_add(hash.rotate_right(17).wrapping_mul(probe)) as usize;
        line[(bit / 8) & (line_size - 1)] & (1 << (bit % 8)) != 0
    })
}

fn hash(key: &[u8]) -> u32 {
    const SEED: u32 = 0xbc9f_1d34;
    const MULTIPLIER: u32 = 0xc6a4_a793;
    let mix = |hash: u32, word: u32, shift: u32| {
        let product = hash.wrapping_add(word).wrapping_mul(MULTIPLIER);
        product ^ (product >> shift)
    };
    let (words, tail) = key.as_chunks();
    let start = SEED ^ (key.len() as u32).wrapping_mul(MULTIPLIER);
    let hash = words.iter().fold(start, |hash, word| mix(hash, u32::from_le_bytes(*word), 16));
    if tail.is_empty() {
        return hash;
    }
    // The format was fixed by a C++ `char`, so the last bytes are sign-extended.
    let word = tail.iter().rfold(0u32, |word, byte| (word << 8).wrapping_add(*byte as i8 as u32));
    mix(hash, word, 24)
}
