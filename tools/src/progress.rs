//! Progress on standard error. It shows only on a terminal, and clears itself when dropped.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar that counts `total` things.
pub(crate) fn count(what: impl Into<String>, total: u64) -> ProgressBar {
    styled(ProgressBar::new(total), what, "{msg} [{bar:30}] {human_pos}/{human_len}, {eta} left")
}

/// A bar that counts bytes, or just a counter if their total is not known.
pub(crate) fn bytes(what: impl Into<String>, total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => styled(
            ProgressBar::new(total),
            what,
            "{msg} [{bar:30}] {bytes}/{total_bytes}, {eta} left",
        ),
        None => styled(ProgressBar::no_length(), what, "{msg} {bytes}"),
    }
}

/// A running clock, for work that cannot tell how far it is.
pub(crate) fn clock(what: impl Into<String>) -> ProgressBar {
    let bar = styled(ProgressBar::no_length(), what, "{msg} {elapsed}");
    bar.enable_steady_tick(std::time::Duration::from_millis(250));
    bar
}

fn styled(bar: ProgressBar, what: impl Into<String>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template)
        .expect("the templates are constants")
        .progress_chars("=> ");
    bar.with_style(style).with_message(what.into()).with_finish(ProgressFinish::AndClear)
}
