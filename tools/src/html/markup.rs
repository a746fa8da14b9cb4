//! Text inside markup.

use crate::output;

pub(super) fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", escape(text))
}

/// Makes `text` safe between tags and inside double quotes.
pub(super) fn escape(text: &str) -> String {
    output::printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
