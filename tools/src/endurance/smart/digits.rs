//! Numbers as the tools print them, in any locale.

/// Parses `1234567`, `0x12d687`, or groups such as `1,234,567`, `1.234.567`, `1 234 567` and
/// `12,34,567`. A counter is whole, so a point before three digits is no decimal point.
///
/// Any separator will do if it is the same throughout, as a change of code page may have garbled it.
pub(super) fn whole(text: &str) -> Option<u128> {
    let text = text.trim();
    if let Some(hex) = text.strip_prefix("0x") {
        return u128::from_str_radix(hex, 16).ok();
    }
    let is_digit = |c: char| c.is_ascii_digit();
    let Some(separator) = text.split(is_digit).find(|between| !between.is_empty()) else {
        return text.parse().ok();
    };
    let groups: Vec<_> = text.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    let is_separator = separator.chars().count() <= 3
        && separator.chars().all(|c| !c.is_ascii() || ",.' ?".contains(c));
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && [2, 3].iter().any(|&width| middle.iter().all(|group| group.len() == width))
        && last.len() == 3;
    groups.concat().parse().ok().filter(|_| is_separator && is_grouped)
}

/// Parses a number with up to three decimals, such as `806.827` or `1.806,827`, as thousandths.
pub(super) fn thousandths(text: &str) -> Option<u128> {
    let (units, decimals) = text.trim().rsplit_once(['.', ',']).unwrap_or((text, "0"));
    let is_fraction =
        (1..=3).contains(&decimals.len()) && decimals.bytes().all(|byte| byte.is_ascii_digit());
    let fraction = format!("{decimals:0<3}").parse().ok().filter(|_| is_fraction)?;
    whole(units)?.checked_mul(1000)?.checked_add(fraction)
}

/// Parses the number before a remark or a unit: `1,234 [631 MB]`, `14%`, `512 bytes`, `90h+05m`.
pub(super) fn leading(text: &str) -> Option<u128> {
    let end = ["[", "(", "%", "bytes", "h+"].iter().filter_map(|mark| text.find(mark)).min();
    whole(&text[..end.unwrap_or(text.len())])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_number_reads_the_same_in_every_locale() {
        for separator in ["", ",", ".", " ", "'", "’", "\u{a0}", "\u{202f}", "?", "\u{fffd}", "â€¯"]
        {
            assert_eq!(whole(&["1", "234", "567"].join(separator)), Some(1_234_567), "{separator}");
        }
        for text in ["12,34,567", "0x12d687", "001234567"] {
            assert_eq!(whole(text), Some(1_234_567), "{text}");
        }
    }

    #[test]
    fn what_is_not_grouped_as_a_locale_would_is_refused() {
        for text in [
            "",
            "-1",
            "1,5",
            "0.125",
            "1234.567",
            "1,234.567",
            "1,234,",
            ",234",
            "1e100",
            "1/234",
            "1,2345,678",
            "5 TB",
        ] {
            assert_eq!(whole(text), None, "{text}");
        }
    }

    #[test]
    fn the_last_separator_of_a_decimal_is_its_point() {
        let texts = ["1806.827", "1806,827", "1.806,827", "1806.8", "1806", "1.8068", "1806."];
        let (exact, none) = (Some(1_806_827), None);
        assert_eq!(
            texts.map(thousandths),
            [exact, exact, exact, Some(1_806_800), Some(1_806_000), none, none]
        );
    }
}
