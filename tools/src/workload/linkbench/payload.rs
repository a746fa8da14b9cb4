//! LinkBench's payloads: log-normal sizes, and bytes that repeat across rows but hardly within one.

use std::f64::consts::TAU;
use std::ops::RangeInclusive;

use fastrand::Rng;

const MOTIF: usize = 512;
const CHUNK: usize = 128;

pub(super) struct Payloads {
    median: f64,
    longest: usize,
    alphabet: RangeInclusive<u8>,
    /// The chance that a chunk is fresh, and not a piece of the motif.
    uniqueness: f64,
    motif: Vec<u8>,
}

impl Payloads {
    pub(super) fn for_links(rng: Rng) -> Self {
        Self::new(8.0, 254, 32..=100, 0.225, rng)
    }

    pub(super) fn for_nodes(rng: Rng) -> Self {
        Self::new(128.0, (1 << 20) - 1, 50..=220, 0.63, rng)
    }

    fn new(
        median: f64,
        longest: usize,
        alphabet: RangeInclusive<u8>,
        uniqueness: f64,
        mut rng: Rng,
    ) -> Self {
        let motif = (0..MOTIF).map(|_| rng.u8(alphabet.clone())).collect();
        Self { median, longest, alphabet, uniqueness, motif }
    }

    pub(super) fn sample(&self, rng: &mut Rng) -> Vec<u8> {
        let len = (log_normal(self.median, rng).round() as usize).min(self.longest);
        let mut payload = vec![0; len];
        for chunk in payload.chunks_mut(CHUNK) {
            if rng.f64() < self.uniqueness {
                chunk.fill_with(|| rng.u8(self.alphabet.clone()));
            } else {
                let start = rng.usize(..=MOTIF - chunk.len());
                chunk.copy_from_slice(&self.motif[start..][..chunk.len()]);
            }
        }
        payload
    }
}

/// A log-normal draw with a sigma of 1, by the Box-Muller transform.
fn log_normal(median: f64, rng: &mut Rng) -> f64 {
    let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
    median * (radius * (TAU * rng.f64()).cos()).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(payloads: &Payloads) -> Vec<Vec<u8>> {
        let mut rng = Rng::with_seed(2);
        (0..20_000).map(|_| payloads.sample(&mut rng)).collect()
    }

    #[test]
    fn sizes_and_bytes_match_linkbench() {
        let links = (Payloads::for_links(Rng::with_seed(1)), 8, 13.2, (32, 100));
        let nodes = (Payloads::for_nodes(Rng::with_seed(1)), 128, 211.0, (50, 220));
        for (payloads, median, mean, (low, high)) in [links, nodes] {
            let mut drawn = draw(&payloads);
            drawn.sort_by_key(Vec::len);
            assert!(drawn[drawn.len() / 2].len().abs_diff(median) <= median / 32);
            let bytes = drawn.concat();
            assert!((bytes.len() as f64 / drawn.len() as f64 / mean - 1.0).abs() < 0.03);
            assert_eq!((bytes.iter().min(), bytes.iter().max()), (Some(&low), Some(&high)));
        }
    }

    #[test]
    fn the_share_of_fresh_chunks_matches_linkbench() {
        let links = (Payloads::for_links(Rng::with_seed(1)), 0.225);
        let nodes = (Payloads::for_nodes(Rng::with_seed(1)), 0.63);
        for (payloads, expected) in [links, nodes] {
            let motif: std::collections::HashSet<_> = payloads.motif.windows(6).collect();
            let drawn = draw(&payloads);
            let starts: Vec<_> = drawn.iter().filter_map(|payload| payload.get(..6)).collect();
            let fresh = starts.iter().filter(|start| !motif.contains(*start)).count();
            assert!((fresh as f64 / starts.len() as f64 - expected).abs() < 0.015);
        }
    }
}
