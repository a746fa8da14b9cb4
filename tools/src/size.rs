//! Sizes as people write them.

use bytesize::ByteSize;

/// Parses `4096`, `16MiB`, `375GB` or `1.5 tb`, as a clap `value_parser`.
pub(crate) fn parse(text: &str) -> Result<u64, String> {
    match text.trim().parse() {
        // The parser saturates, and no file offset is larger than this anyway.
        Ok(ByteSize(bytes)) if bytes > i64::MAX as u64 => Err("a size must be below 8 EiB".into()),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err("expected a size such as 4096, 16MiB or 1.5TB".into()),
    }
}

/// Rounds to a binary unit: `1.5 MiB`.
pub(crate) fn format(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_and_decimal_units_are_told_apart_in_any_case() {
        for (text, bytes) in [
            ("0", 0),
            ("16MiB", 16 << 20),
            ("375GB", 375_000_000_000),
            ("1.5 tb", 1_500_000_000_000),
        ] {
            assert_eq!(parse(text), Ok(bytes));
        }
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in
            ["", "-1", "MiB", "1,5GB", "12 parsecs", "NaN", "99999999999999999999", "99999999PiB"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
