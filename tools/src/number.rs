//! Numbers and spans of time as people write them.

pub(crate) const DAY_SECS: f64 = 86_400.0;

/// A clap `value_parser`. The bounds keep every product and quotient in a report finite.
pub(crate) fn positive(text: &str) -> Result<f64, String> {
    let number = text.trim().parse().ok().filter(|number| (1e-9..=1e12).contains(number));
    number.ok_or_else(|| "expected a number above zero, such as 3 or 0.5".into())
}

/// As [`positive`], or zero.
pub(crate) fn not_negative(text: &str) -> Result<f64, String> {
    if text.trim().parse() == Ok(0.0) { Ok(0.0) } else { positive(text) }
}

/// Rounds to the largest unit of which there are two: `90 seconds`, `3 days`.
pub(crate) fn span(seconds: f64) -> String {
    let (unit, name) = [(DAY_SECS, "day"), (3600.0, "hour"), (60.0, "minute")]
        .into_iter()
        .find(|&(unit, _)| seconds >= 2.0 * unit)
        .unwrap_or((1.0, "second"));
    count((seconds / unit).round(), name)
}

pub(crate) fn count(amount: f64, noun: &str) -> String {
    format!("{} {noun}{}", format(amount), if amount == 1.0 { "" } else { "s" })
}

/// `1 block`, `1,200 blocks`.
pub(crate) fn whole(amount: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(amount), if amount == 1 { "" } else { "s" })
}

/// Two decimals, or as many as two significant digits take, without trailing zeros.
pub(crate) fn format(value: f64) -> String {
    let decimals = (1.0 - value.log10().floor()).clamp(2.0, 9.0) as usize;
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_numbers_keep_their_digits_and_round_ones_their_zeros() {
        assert_eq!([0.0, 0.001_23, 46.08, 300.0].map(format), ["0", "0.0012", "46.08", "300"]);
    }
}
