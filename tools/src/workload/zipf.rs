//! Zipf's law, sampled in constant time as in Gray et al., "Quickly Generating Billion-Record
//! Synthetic Databases" (1994). LinkBench and YCSB use the same approximation.

use fastrand::Rng;

/// Ranks in `0..items`, where rank `r` has a weight of `(r + 1)^-shape`.
pub(crate) struct Zipf {
    items: u64,
    /// The weight of the first two ranks, which are drawn exactly.
    head: f64,
    total: f64,
    alpha: f64,
    eta: f64,
}

impl Zipf {
    /// The method holds for shapes from 0 (uniform) up to, but not including, 1.
    pub(crate) fn new(items: u64, shape: f64) -> Self {
        assert!(items > 0 && (0.0..1.0).contains(&shape));
        let (head, total) = (zeta(2, shape), zeta(items, shape));
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - shape)) / (1.0 - head / total);
        Self { items, head, total, alpha: 1.0 / (1.0 - shape), eta }
    }

    pub(crate) fn sample(&self, rng: &mut Rng) -> u64 {
        let u = rng.f64();
        let weight = u * self.total;
        if weight < self.head {
            return u64::from(weight >= 1.0);
        }
        let share = (self.eta * (u - 1.0) + 1.0).powf(self.alpha);
        ((share * self.items as f64) as u64).min(self.items - 1)
    }
}

/// The sum of `k^-shape` over `1..=items`. The long, flat tail is taken as an integral.
fn zeta(items: u64, shape: f64) -> f64 {
    let summed = items.min(10_000);
    let head: f64 = (1..=summed).map(|k| (k as f64).powf(-shape)).sum();
    let integral = |k: u64| (k as f64 + 0.5).powf(1.0 - shape) / (1.0 - shape);
    head + (integral(items) - integral(summed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeta_matches_the_constant_that_ycsb_publishes() {
        assert!((zeta(10_000_000_000, 0.99) - 26.469_028_201_783_02).abs() < 1e-6);
    }

    #[test]
    fn draws_follow_the_law() {
        const ITEMS: u64 = 100_000;
        for shape in [0.0, 0.625, 0.8, 0.9, 0.99] {
            let (zipf, mut rng) = (Zipf::new(ITEMS, shape), Rng::with_seed(1));
            let draws: Vec<u64> = (0..100_000).map(|_| zipf.sample(&mut rng)).collect();
            for top in [1, 2, 100, 10_000, 50_000] {
                let share = draws.iter().filter(|&&rank| rank < top).count() as f64 / 1e5;
                let law = zeta(top, shape) / zeta(ITEMS, shape);
                let tolerance = if top <= 2 { 0.003 } else { 0.015 };
                assert!((share - law).abs() < tolerance, "{shape}, top {top}: {share} for {law}");
            }
        }
    }

    #[test]
    fn tiny_ranges_are_covered_and_never_left() {
        for items in 1..5 {
            let (zipf, mut rng) = (Zipf::new(items, 0.9), Rng::with_seed(1));
            assert_eq!((0..1000).map(|_| zipf.sample(&mut rng)).max(), Some(items - 1));
        }
    }
}
