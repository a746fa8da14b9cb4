//! The operations, and the values that they must find.

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

/// What a row takes beside its value: the key and the framing.
pub(crate) const ROW_OVERHEAD_BYTES: usize = 26;
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime, which scatters the popular keys over the tables.
const SCATTER: u64 = 2_654_435_761;

#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Get(u32),
    Put(u32),
}

/// The same for each side and in each process.
pub(crate) fn operations(
    turn: u64,
    count: u64,
    keys: u32,
    put_share: f64,
) -> Result<Vec<Operation>> {
    let (mut random, zipf) =
        (SmallRng::seed_from_u64(turn), Zipf::new(keys.into(), ZIPF_EXPONENT)?);
    let operation = |_| {
        let key = (random.sample::<f64, _>(zipf) as u64 * SCATTER % u64::from(keys)) as u32;
        if random.random_bool(put_share) { Operation::Put(key) } else { Operation::Get(key) }
    };
    Ok((0..count).map(operation).collect())
}

pub(crate) fn key_bytes(key: u32) -> String {
    format!("user{key:012}")
}

/// It begins with its version.
pub(crate) fn value(key: u32, version: u32, length: usize) -> Vec<u8> {
    let mut value = vec![0; length];
    fastrand::Rng::with_seed(u64::from(key) << 32 | u64::from(version)).fill(&mut value);
    value[..4].copy_from_slice(&version.to_le_bytes());
    value
}

/// The versions that a key may have. There is more than one only if a kill has interrupted its puts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Versions {
    oldest: u32,
    newest: u32,
}

impl Versions {
    /// Notes a put, and gives its version.
    pub(crate) fn put(&mut self) -> u32 {
        self.may_put();
        self.oldest = self.newest;
        self.newest
    }

    pub(crate) fn may_put(&mut self) {
        self.newest += 1;
    }

    pub(crate) fn check(&self, key: u32, length: usize, found: Option<&[u8]>) -> Result<()> {
        let Self { oldest, newest } = *self;
        let version = found.and_then(<[u8]>::first_chunk).map(|it| u32::from_le_bytes(*it));
        let expected =
            version.filter(|it| (oldest..=newest).contains(it)).map(|it| value(key, it, length));
        ensure!(
            expected.is_some_and(|expected| found == Some(&expected)),
            "key {key} should have a version from {oldest} to {newest}, and has {found:?}"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_old_missing_damaged_or_anothers_is_refused() {
        let mut versions = Versions::default();
        versions.put();
        versions.may_put();
        let passes = [0, 1, 2, 3].map(|it| versions.check(7, 99, Some(&value(7, it, 99))).is_ok());
        assert_eq!(passes, [false, true, true, false]);
        for found in [None, Some(&value(8, 1, 99)[..]), Some(&value(7, 1, 99)[..98])] {
            assert!(versions.check(7, 99, found).is_err());
        }
    }
}
