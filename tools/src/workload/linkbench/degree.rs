//! How many links start at an id, after the distribution that LinkBench measured at Facebook.

const MOST: u64 = 961_963;

/// Up to this many links, [`CURVE`] has a point for every count.
const EXACT: u64 = 5;

/// A number of links, and the percentage of ids that have at most as many. Between two points
/// the distribution is taken to be a power law.
const CURVE: [(u64, f64); 22] = [
    (0, 45.3316),
    (1, 77.4626),
    (2, 86.9581),
    (3, 91.9931),
    (4, 94.4508),
    (5, 95.8281),
    (10, 98.3280),
    (15, 99.0),
    (20, 99.3270),
    (27, 99.5),
    (50, 99.7216),
    (100, 99.8314),
    (264, 99.9),
    (1_000, 99.950_66),
    // Not measured: fitted, so that the counts from 1,000 to 10,000 add their true part to the mean.
    (3_000, 99.977),
    (6_051, 99.99),
    (10_000, 99.995_045),
    (24_000, 99.999),
    (64_914, 99.999_9),
    (100_000, 99.999_963),
    (196_788, 99.999_99),
    (MOST, 100.0),
];

/// The links of the id that comes at `rank` among `ids`. As in LinkBench, rank 0 has the most that
/// was ever seen, however small the graph.
pub(super) fn links(rank: u64, ids: u64) -> u64 {
    let above = 100.0 * rank as f64 / ids as f64;
    let next = CURVE.iter().position(|&(_, percent)| 100.0 - percent <= above);
    let next = next.unwrap_or(CURVE.len() - 1);
    let (high, high_percent) = CURVE[next];
    if high <= EXACT || rank == 0 {
        return high;
    }
    let (low, low_percent) = CURVE[next - 1];
    let (low_above, high_above) = (100.0 - low_percent, 100.0 - high_percent);
    // The last stretch ends at a share of zero, which no power law reaches.
    let along = match high {
        MOST => 1.0 - above / low_above,
        _ => (low_above / above).ln() / (low_above / high_above).ln(),
    };
    (low as f64 * (high as f64 / low as f64).powf(along)).ceil() as u64
}

/// The part of `total` that has the first (0) or second (1) link type. LinkBench's loader rounds
/// both halves up by too much, and so loads 7% more links than it draws; this does the same.
pub(super) fn of_type(total: u64, position: u64) -> u64 {
    let half = total / 2;
    half + u64::from(position < total - half)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean(ids: u64, count: impl Fn(u64) -> u64) -> f64 {
        (0..ids).map(|rank| count(links(rank, ids))).sum::<u64>() as f64 / ids as f64
    }

    #[test]
    fn means_match_linkbench_at_each_scale() {
        for (ids, expected) in [(10_000, 99.2), (100_000, 13.4), (1_000_000, 4.98)] {
            let mean = mean(ids, |links| links);
            assert!((mean / expected - 1.0).abs() < 0.01, "{ids} ids: {mean}");
        }
    }

    #[test]
    fn quantiles_match_linkbench() {
        for (per_mille, expected) in [(400, 0), (500, 1), (900, 3), (950, 5), (990, 15), (999, 264)]
        {
            let links = links(1000 - per_mille, 1000);
            assert!(links.abs_diff(expected) <= expected / 15, "{per_mille}: {links}");
        }
    }

    #[test]
    fn splitting_by_type_adds_what_linkbench_adds() {
        let loaded = |total| of_type(total, 0) + of_type(total, 1);
        assert_eq!([0, 1, 2, 3, 4, 5, 6].map(loaded), [0, 1, 3, 4, 6, 6, 8]);
        let gain = mean(100_000, |total| loaded(total) - total);
        assert!((gain - (4.37 - 4.0973)).abs() < 0.01, "{gain}");
    }
}
