//! Reports as one HTML file, with no scripts and nothing to fetch.
//!
//! Every string that a caller passes is text: markup comes only from this module.

mod chart;
mod markup;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail};

pub(crate) use self::chart::{Chart, Plot, Series};
use self::markup::{element, escape};
use crate::exit::Usage;

/// Whether a verdict is welcome.
#[derive(Clone, Copy)]
pub(crate) enum Tone {
    Good,
    Bad,
}

/// A page, written from top to bottom.
pub(crate) struct Page {
    title: String,
    body: String,
}

impl Page {
    pub(crate) fn new(title: &str) -> Self {
        Self { title: escape(title), body: element("h1", title) }
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.body += &element("h2", text);
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        self.body += &element("p", text);
    }

    /// The sentence that a reader in a hurry must not miss.
    pub(crate) fn verdict(&mut self, tone: Tone, text: &str) {
        let class = match tone {
            Tone::Good => "good",
            Tone::Bad => "bad",
        };
        self.body += &format!("<p class=\"verdict {class}\">{}</p>\n", escape(text));
    }

    /// The first cell of each row names it. `header` may be empty.
    pub(crate) fn table<Row>(&mut self, header: &[&str], rows: impl IntoIterator<Item = Row>)
    where
        Row: IntoIterator<Item: AsRef<str>>,
    {
        self.body += "<div class=\"table\"><table>\n";
        if !header.is_empty() {
            self.body += &format!("<thead>{}</thead>\n", row(header, "th"));
        }
        self.body.extend(rows.into_iter().map(|cells| row(cells, "td")));
        self.body += "</table></div>\n";
    }

    pub(crate) fn chart(&mut self, chart: &Chart) -> Result<()> {
        self.body += &chart.figure().context("cannot draw a chart")?;
        Ok(())
    }

    /// Writes the page to `path`, whole or not at all.
    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        // The rename would replace a link, a device or a pipe, and not write to it.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            bail!("{}: is not a regular file; name a file for the page", path.display());
        }
        let write = || {
            let dir = target.parent().unwrap_or(&target);
            let mut draft = tempfile::Builder::new().make_in(dir, |name| File::create_new(name))?;
            draft.write_all(self.html().as_bytes())?;
            draft.as_file().sync_all()?;
            draft.persist(&target).map_err(|failure| failure.error)
        };
        write().map(drop).with_context(|| format!("{}: cannot write", path.display()))
    }

    fn html(&self) -> String {
        let Self { title, body } = self;
        let (style, version) = (include_str!("page.css"), env!("CARGO_PKG_VERSION"));
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n\
             <main>\n{body}</main>\n<footer>nvtier {version}</footer>\n</body>\n</html>\n"
        )
    }
}

/// Fails if saving a page at `page` would destroy `input`.
pub(crate) fn refuse_to_replace(input: &Path, page: &Path) -> Result<()> {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    if identity(input).is_some_and(|input| Some(input) == identity(page)) {
        bail!(Usage(format!("{}: is the input; name another file for --html", page.display())));
    }
    Ok(())
}

fn row(cells: impl IntoIterator<Item: AsRef<str>>, tag: &str) -> String {
    let cell = |(column, text): (usize, _)| {
        element(if column == 0 { "th" } else { tag }, AsRef::as_ref(&text))
    };
    format!("<tr>{}</tr>\n", cells.into_iter().enumerate().map(cell).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_stays_text_wherever_it_is_put() {
        let text = "\"><script>&";
        let mut page = Page::new(text);
        page.heading(text);
        page.paragraph(text);
        page.verdict(Tone::Bad, text);
        page.table(&[text, text], [[text, text]]);
        let bars =
            Plot::Bars { groups: vec![text.into()], series: vec![Series::new(text, [1.0]); 2] };
        let lines =
            Plot::Lines { x_label: text.into(), series: vec![Series::new(text, [(0.0, 1.0)])] };
        for plot in [bars, lines] {
            let reference = Some((text.into(), 1.0));
            page.chart(&Chart { title: text.into(), plot, reference }).unwrap();
        }
        let html = page.html();
        assert!(!html.contains("<script"));
        assert_eq!(html.matches("script").count(), 18);
        assert_eq!(html.matches("&quot;&gt;&lt;script&gt;&amp;").count(), 18);
    }

    #[test]
    fn saving_writes_through_a_link_and_leaves_nothing_else() {
        let dir = tempfile::tempdir().unwrap();
        let (file, link) = (dir.path().join("file"), dir.path().join("link"));
        fs::write(&file, "old").unwrap();
        std::os::unix::fs::symlink(&file, &link).unwrap();
        let page = Page::new("new");
        page.save(&link).unwrap();
        assert_eq!(fs::read_to_string(&file).unwrap(), page.html());
        assert!(page.save(dir.path()).unwrap_err().to_string().contains("not a regular file"));
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 2);
    }
}
