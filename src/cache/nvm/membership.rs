//! Decides which devices' mutable entries can be trusted when a cache opens.
//!
//! A device that was away has missed changes, and cannot know that. So each device stores the set that
//! it last served in, and the entries that count are those of the latest set, if most of it is here.
//! Any other part of that set is then a minority, and did not trust its own entries either.

use super::format::Membership;

pub(super) struct Verdict {
    /// For each device, whether its mutable entries are current.
    pub(super) is_current: Vec<bool>,
    /// What every device is to store.
    pub(super) set: Membership,
}

/// Each device comes with its seed, and with its set unless it is being formatted.
pub(super) fn judge(devices: &[(u64, Option<Membership>)]) -> Verdict {
    let sets = || devices.iter().filter_map(|&(_, set)| set);
    let latest_epoch = sets().map(|set| set.epoch).max();
    // Nothing tells which of two families has served last.
    let is_one_family = sets().zip(sets().skip(1)).all(|(one, next)| one.family == next.family);
    let has_majority =
        |set: &Membership| 2 * sets().filter(|other| other == set).count() > set.members.into();
    let mut candidates = sets().filter(|set| Some(set.epoch) == latest_epoch).filter(has_majority);
    let current = candidates.next().filter(|&set| is_one_family && candidates.all(|it| it == set));

    let is_current: Vec<_> =
        devices.iter().map(|&(_, set)| set.is_some() && set == current).collect();
    let seeds = devices.iter().map(|&(seed, _)| seed);
    let set = match current {
        Some(set)
            if is_current.iter().all(|&it| it) && devices.len() == usize::from(set.members) =>
        {
            set
        }
        Some(set) => successor(set, seeds),
        None => successor(Membership::alone(fastrand::u64(..)), seeds),
    };
    Verdict { is_current, set }
}

/// The set that follows `set`, of the devices with these seeds.
pub(super) fn successor(set: Membership, seeds: impl Iterator<Item = u64>) -> Membership {
    let (digest, members) = seeds.fold((0u64, 0), |(sum, n), seed| (sum.wrapping_add(seed), n + 1));
    Membership { family: set.family, epoch: set.epoch.saturating_add(1), digest, members }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Opens each set of devices in turn, and returns those that the last opening trusts.
    fn trusted(openings: &[&str]) -> String {
        let (mut stored, mut trusted) = (std::collections::HashMap::new(), String::new());
        for names in openings {
            let devices = names.chars().map(|name| (name as u64, stored.get(&name).copied()));
            let Verdict { is_current, set } = judge(&Vec::from_iter(devices));
            stored.extend(names.chars().map(|name| (name, set)));
            trusted = names.chars().zip(is_current).filter(|it| it.1).map(|it| it.0).collect();
        }
        trusted
    }

    #[test]
    fn the_devices_that_have_seen_every_change_are_trusted() {
        assert_eq!(trusted(&["ab", "ba"]), "ba");
        assert_eq!(trusted(&["a", "ab"]), "a");
        assert_eq!(trusted(&["abc", "ac"]), "ac");
        assert_eq!(trusted(&["abc", "ac", "abc"]), "ac");
        assert_eq!(trusted(&["ab", "a", "a"]), "a");
    }

    #[test]
    fn those_that_may_have_missed_one_are_not() {
        assert_eq!(trusted(&["ab", "a", "b"]), "");
        assert_eq!(trusted(&["abc", "ab", "c"]), "");
        assert_eq!(trusted(&["abc", "c", "abc"]), "");
        assert_eq!(trusted(&["a", "b", "ab"]), "");
    }
}
