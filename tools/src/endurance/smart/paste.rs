//! Undoes what mail and forums do to a report: quoting, emphasis, remarks and wrapped rows.

use super::digits::{thousandths, whole};

/// People stress the very line that worries them.
const EMPHASIS: [&str; 4] = ["*", "`", "<b>", "</b>"];
/// The tags of BBCode, as in `[b]` and `[COLOR=red]`.
const TAGS: [&str; 8] = ["b", "i", "u", "code", "color", "font", "quote", "size"];
/// Each starts a remark at the end of a line.
const ARROWS: [&str; 4] = ["<-", "<=", "<<", "←"];
/// What an attribute's row has between its threshold and its raw value.
const STATES: [&str; 9] =
    ["Pre-fail", "Old_age", "Always", "Offline", "-", "FAILING_NOW", "In_the_past", "NOW", "Past"];

/// The words of `line` as the tool printed them, with one space between each two.
pub(super) fn plain(line: &str) -> String {
    let end = ARROWS.iter().filter_map(|arrow| line.find(arrow)).min().unwrap_or(line.len());
    let line = EMPHASIS.iter().fold(line[..end].to_owned(), |line, mark| line.replace(mark, ""));
    let line = without_tags(&line);
    let unquoted = line.trim_start_matches(|c: char| c == '>' || c.is_whitespace());
    Vec::from_iter(unquoted.split_whitespace()).join(" ")
}

fn without_tags(line: &str) -> String {
    let mut parts = line.split('[');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |kept, part| match part.split_once(']') {
        Some((tag, rest)) if is_tag(tag) => kept + rest,
        _ => kept + "[" + part,
    })
}

fn is_tag(text: &str) -> bool {
    let name = text.trim_start_matches('/').split('=').next().unwrap_or_default();
    TAGS.iter().any(|tag| tag.eq_ignore_ascii_case(name))
}

/// Whether `next` is the rest of a table's row that `line` starts. Both are [`plain`].
pub(super) fn continues(line: &str, next: &str) -> bool {
    let mut next = next.split(' ').peekable();
    // No row that is cut short has this many words.
    match Vec::from_iter(line.split(' ').take(10))[..] {
        ["write:", ref columns @ ..] if columns.len() < 7 => {
            next.all(|word| thousandths(word).is_some())
        }
        [id, _, _, _, _, _, ref states @ ..]
            if whole(id).is_some()
                && states.len() <= 3
                && states.iter().all(|word| STATES.contains(word)) =>
        {
            let has_states = next.next_if(|word| STATES.contains(word)).is_some();
            let is_raw_value = next.next().is_some_and(|word| word.starts_with(char::is_numeric))
                && next.next().is_none_or(|remark| remark.starts_with('('));
            has_states || is_raw_value
        }
        _ => false,
    }
}
