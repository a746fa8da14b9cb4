//! XXPH3, the preview of XXH3 in xxHash 0.7.2 that RocksDB froze for its filters.
//! It differs from the final XXH3 at every length, so no crate provides it.

const SECRET: &[u8; 192] = &[
    0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe, 0x7c, 0x01, 0x81, 0x2c, 0xf7, 0x21, 0xad, 0x1c,
    0xde, 0xd4, 0x6d, 0xe9, 0x83, 0x90, 0x97, 0xdb, 0x72, 0x40, 0xa4, 0xa4, 0xb7, 0xb3, 0x67, 0x1f,
    0xcb, 0x79, 0xe6, 0x4e, 0xcc, 0xc0, 0xe5, 0x78, 0x82, 0x5a, 0xd0, 0x7d, 0xcc, 0xff, 0x72, 0x21,
    0xb8, 0x08, 0x46, 0x74, 0xf7, 0x43, 0x24, 0x8e, 0xe0, 0x35, 0x90, 0xe6, 0x81, 0x3a, 0x26, 0x4c,
    0x3c, 0x28, 0x52, 0xbb, 0x91, 0xc3, 0x00, 0xcb, 0x88, 0xd0, 0x65, 0x8b, 0x1b, 0x53, 0x2e, 0xa3,
    0x71, 0x64, 0x48, 0x97, 0xa2, 0x0d, 0xf9, 0x4e, 0x38, 0x19, 0xef, 0x46, 0xa9, 0xde, 0xac, 0xd8,
    0xa8, 0xfa, 0x76, 0x3f, 0xe3, 0x9c, 0x34, 0x3f, 0xf9, 0xdc, 0xbb, 0xc7, 0xc7, 0x0b, 0x4f, 0x1d,
    0x8a, 0x51, 0xe0, 0x4b, 0xcd, 0xb4, 0x59, 0x31, 0xc8, 0x9f, 0x7e, 0xc9, 0xd9, 0x78, 0x73, 0x64,
    0xea, 0xc5, 0xac, 0x83, 0x34, 0xd3, 0xeb, 0xc3, 0xc5, 0x81, 0xa0, 0xff, 0xfa, 0x13, 0x63, 0xeb,
    0x17, 0x0d, 0xdd, 0x51, 0xb7, 0xf0, 0xda, 0x49, 0xd3, 0x16, 0x55, 0x26, 0x29, 0xd4, 0x68, 0x9e,
    0x2b, 0x16, 0xbe, 0x58, 0x7d, 0x47, 0xa1, 0xfc, 0x8f, 0xf8, 0xb8, 0xd1, 0x7a, 0xd0, 0x31, 0xce,
    0x45, 0xcb, 0x3a, 0x8f, 0x95, 0x16, 0x04, 0x28, 0xaf, 0xd7, 0xfb, 0xca, 0xbb, 0x4b, 0x40, 0x7e,
];

const P1: u64 = 0x9e37_79b1_85eb_ca87;
const P2: u64 = 0xc2b2_ae3d_27d4_eb4f;
const P3: u64 = 0x1656_67b1_9e37_79f9;
const P4: u64 = 0x85eb_ca77_c2b2_ae63;
const P5: u64 = 0x27d4_eb2f_1656_67c5;
const Q1: u64 = 0x9e37_79b1;
const Q2: u64 = 0x85eb_ca77;
const Q3: u64 = 0xc2b2_ae3d;

pub(super) fn hash(key: &[u8]) -> u64 {
    let len = key.len();
    let start = (len as u64).wrapping_mul(P1);
    let mix = |at: usize, secret_at: usize| {
        let half = |half| word(key, at + half) ^ word(SECRET, secret_at + half);
        fold(half(0), half(8))
    };
    avalanche(match len {
        0 => return fold(word(SECRET, 0), P2),
        1..=3 => {
            let packed = [key[0], key[len / 2], key[len - 1], len as u8];
            (half_word(&packed, 0) ^ half_word(SECRET, 0)).wrapping_mul(P1)
        }
        4..=8 => {
            let keyed = (half_word(key, 0) | half_word(key, len - 4) << 32) ^ word(SECRET, 0);
            let mixed = (keyed ^ (keyed >> 51)).wrapping_mul(Q1).wrapping_add(len as u64);
            (mixed ^ (mixed >> 47)).wrapping_mul(P2)
        }
        9..=16 => {
            let (low, high) =
                (word(key, 0) ^ word(SECRET, 0), word(key, len - 8) ^ word(SECRET, 8));
            sum(len as u64, [low, high, fold(low, high)])
        }
        17..=128 => {
            let ends = |i| mix(16 * i, 32 * i).wrapping_add(mix(len - 16 * (i + 1), 32 * i + 16));
            sum(start, (0..len.div_ceil(32)).map(ends))
        }
        129..=240 => {
            let head = avalanche(sum(start, (0..8).map(|i| mix(16 * i, 16 * i))));
            let middle = (8..len / 16).map(|i| mix(16 * i, 16 * (i - 8) + 3));
            sum(head, middle).wrapping_add(mix(len - 16, 119))
        }
        _ => {
            let lanes = accumulate(key);
            let lane = |i: usize| lanes[i] ^ word(SECRET, 11 + 8 * i);
            sum(start, (0..4).map(|i| fold(lane(2 * i), lane(2 * i + 1))))
        }
    })
}

fn accumulate(key: &[u8]) -> [u64; 8] {
    let stripe = |lanes: &mut [u64; 8], at: usize, secret_at: usize| {
        for (i, lane) in lanes.iter_mut().enumerate() {
            let value = word(key, at + 8 * i);
            let keyed = value ^ word(SECRET, secret_at + 8 * i);
            *lane = sum(*lane, [value, (keyed & 0xffff_ffff) * (keyed >> 32)]);
        }
    };
    let mut lanes = [Q3, P1, P2, P3, P4, Q2, P5, Q1];
    for number in 0..key.len() / 64 {
        stripe(&mut lanes, 64 * number, 8 * (number % 16));
        if number % 16 == 15 {
            for (i, lane) in lanes.iter_mut().enumerate() {
                *lane = (*lane ^ (*lane >> 47) ^ word(SECRET, 128 + 8 * i)).wrapping_mul(Q1);
            }
        }
    }
    if !key.len().is_multiple_of(64) {
        stripe(&mut lanes, key.len() - 64, 121);
    }
    lanes
}

fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array(bytes, at))
}

fn half_word(bytes: &[u8], at: usize) -> u64 {
    u32::from_le_bytes(array(bytes, at)).into()
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..at + N]);
    array
}

fn sum(start: u64, terms: impl IntoIterator<Item = u64>) -> u64 {
    terms.into_iter().fold(start, u64::wrapping_add)
}

fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

fn avalanche(hash: u64) -> u64 {
    let hash = (hash ^ (hash >> 37)).wrapping_mul(P3);
    hash ^ (hash >> 32)
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_rocksdb_in_every_length_class() {
        let input: Vec<u8> = (0..2100).map(|i| (i % 251) as u8).collect();
        for (len, expected) in [
            (0, 0x5342_c301_0fe1_dd04),
            (3, 0xc036_0a11_b479_1b98),
            (8, 0x223c_9d9c_7f17_db6e),
            (16, 0x4bfe_2ff1_655e_8360),
            (100, 0xb625_9f52_ac0f_6ddc),
            (200, 0xd860_7562_8129_a666),
            (1024, 0xd364_6439_6df7_6d32),
            (2100, 0x051d_64d5_e46c_2820),
        ] {
            assert_eq!(super::hash(&input[..len]), expected, "{len} bytes");
        }
    }
}
