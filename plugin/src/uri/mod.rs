//! `nvtier://PATH?size=100GiB&admission=auto&dwpd=3`. Parsing touches no file.

#[cfg(test)]
mod tests;
mod value;

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nvtier::{Admission, Cache, CacheBuilder, IoMode};

use self::value::{
    Value, amount, choice, compression, decode_path, file, hits, nvm_size, overhead, share, size,
    switch, time,
};
use crate::block::Compression;

const SCHEME: &str = "nvtier://";
const MAX_BYTES: usize = 16 << 10;

/// Each option, with the parser of its value. They are named as the `nvtier` command's flags are.
const OPTIONS: &[(&str, Parser)] = &[
    ("size", nvm_size),
    ("nvm", file),
    ("dram", size),
    ("admission", |text| choice(text).map(Value::Admission)),
    ("eviction", |text| choice(text).map(Value::Eviction)),
    ("placement", |text| choice(text).map(Value::Placement)),
    ("promotion_hits", hits),
    ("simulated_size", size),
    ("random_share", share),
    ("overhead_bypass", overhead),
    ("small_bypass", switch),
    ("admit_on_write", switch),
    ("dwpd", amount),
    ("write_budget", size),
    ("write_burst", size),
    ("write_buffer", size),
    ("io", |text| choice(text).map(Value::Io)),
    ("hybrid_sleep", time),
    ("hybrid_share", share),
    ("uncompressed", switch),
    ("compression", compression),
    ("discard", switch),
    ("force", switch),
    ("metrics_file", file),
    ("block_cache", size),
    ("compressed_cache", size),
    ("warm", switch),
    ("watch_checksums", switch),
];
const ALIASES: [(&str, &str); 2] = [("nvm_size", "size"), ("write_budget_dwpd", "dwpd")];
const RIVALS: [(&str, &str); 3] =
    [("dwpd", "write_budget"), ("hybrid_sleep", "hybrid_share"), ("compression", "uncompressed")];
/// These may differ between the users of one cache.
const UNSHARED: [&str; 5] = ["force", "block_cache", "compressed_cache", "warm", "watch_checksums"];

type Parser = fn(&str) -> Result<Value, String>;

/// The place and options of a cache.
///
/// ```
/// use nvtier_plugin::Uri;
///
/// let uri: Uri = "nvtier:///fast/cache.nv?size=100GiB&dwpd=3".parse()?;
/// assert_eq!(uri.path().to_str(), Some("/fast/cache.nv"));
/// # Ok::<(), nvtier_plugin::UriError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Uri {
    /// There is one at least. Each has its size, if that is given.
    devices: Vec<(PathBuf, Option<u64>)>,
    options: BTreeMap<&'static str, Value>,
}

/// Why a [`Uri`] was refused. It displays as one line, which names the option at fault.
#[derive(Clone, Debug)]
pub struct UriError(String);

impl Display for UriError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UriError {}

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        parse(text).map_err(UriError)
    }
}

fn parse(text: &str) -> Result<Uri, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("a URI takes up to {MAX_BYTES} bytes, not {}", text.len()));
    }
    let rest = text.trim_start_matches('\u{feff}').trim().strip_prefix(SCHEME);
    let rest = rest.ok_or_else(|| format!("a URI starts with {SCHEME}, and {text:?} does not"))?;
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    if path.contains('&') {
        return Err("options start after a ?; write a & in the path as %26".into());
    }
    let path = decode_path(path).map_err(|problem| format!("after {SCHEME}: {problem}"))?;

    let (mut paths, mut sizes, mut options) = (vec![path], Vec::new(), BTreeMap::new());
    for pair in query.split('&').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let (option, parser) = option(name)?;
        // As from a shell variable that is not set, which must not turn `force` on.
        if value.trim().is_empty() && pair.contains('=') {
            return Err(format!("{option} has no value after its ="));
        }
        let value = parser(value.trim())
            .map_err(|problem| format!("{}={}: {problem}", name.trim(), value.escape_debug()))?;
        match (option, value) {
            ("nvm", Value::File(path)) => paths.push(path),
            ("size", Value::Size(bytes)) => sizes.push(bytes),
            _ if options.contains_key(option) => return Err(format!("{option} is given twice")),
            (_, value) => _ = options.insert(option, value),
        }
    }
    if sizes.len() > 1 && sizes.len() != paths.len() {
        let times =
            if sizes.len() == 2 { "twice".into() } else { format!("{} times", sizes.len()) };
        return Err(format!("size is given {times}: give one for all devices, or one for each"));
    }
    let size = |position| sizes.get(position).or(sizes.first()).copied();
    let devices = paths.into_iter().enumerate().map(|(at, path)| (path, size(at))).collect();
    let has = |option: &str| options.contains_key(option);
    if let Some((one, other)) = RIVALS.iter().find(|(one, other)| has(one) && has(other)) {
        return Err(format!("give {one} or {other}, not both"));
    } else if has("write_burst") && !has("dwpd") && !has("write_budget") {
        return Err("write_burst needs dwpd or write_budget".into());
    } else if let Some(option) = ["hybrid_sleep", "hybrid_share"].into_iter().find(|it| has(it))
        && options.get("io") != Some(&Value::Io(IoMode::Hybrid))
    {
        return Err(format!("{option} needs io=hybrid"));
    }
    Ok(Uri { devices, options })
}

fn option(name: &str) -> Result<(&'static str, Parser), String> {
    let plain = name.trim().to_ascii_lowercase().replace('-', "_");
    let plain = ALIASES.iter().find(|(alias, _)| *alias == plain).map_or(&*plain, |alias| alias.1);
    OPTIONS.iter().copied().find(|(option, _)| *option == plain).ok_or_else(|| {
        let names = Vec::from_iter(OPTIONS.iter().map(|option| option.0)).join(", ");
        format!("unknown option {name:?}: use one of {names}")
    })
}

impl Uri {
    /// The file or block device of the NVM tier, or the first of several.
    pub fn path(&self) -> &Path {
        &self.devices[0].0
    }

    pub(crate) fn devices(&self) -> &[(PathBuf, Option<u64>)] {
        &self.devices
    }

    /// The host has a cache in DRAM of its own, so by default ours has none.
    pub(crate) fn builder(&self) -> CacheBuilder {
        let start =
            self.devices.iter().fold(Cache::builder().dram(0), |cache, (path, size)| match *size {
                Some(bytes) => cache.add_nvm(path, bytes),
                None => cache.add_nvm_whole(path),
            });
        self.options.iter().fold(start, |cache, (&option, value)| match (option, value) {
            ("dram", &Value::Size(bytes)) => cache.dram(bytes),
            (_, &Value::Admission(admission)) => cache.admission(admission),
            (_, &Value::Eviction(eviction)) => cache.eviction(eviction),
            (_, &Value::Placement(placement)) => cache.placement(placement),
            ("promotion_hits", &Value::Number(hits)) => cache.promotion_hits(hits as u8),
            ("simulated_size", &Value::Size(bytes)) => cache.simulated_size(bytes),
            ("random_share", &Value::Number(share)) => cache.random_share(share),
            ("overhead_bypass", &Value::Number(target)) => cache.overhead_bypass(target),
            ("small_bypass", &Value::Switch(on)) => cache.small_bypass(on),
            ("admit_on_write", &Value::Switch(on)) => cache.admit_on_write(on),
            ("dwpd", &Value::Number(dwpd)) => cache.write_budget_dwpd(dwpd),
            ("write_budget", &Value::Size(rate)) => cache.write_budget(rate),
            ("write_burst", &Value::Size(bytes)) => cache.write_burst(bytes),
            ("write_buffer", &Value::Size(bytes)) => cache.write_buffer(bytes),
            (_, &Value::Io(mode)) => cache.io(mode),
            ("hybrid_sleep", &Value::Time(time)) => cache.hybrid_sleep(time),
            ("hybrid_share", &Value::Number(share)) => cache.hybrid_share(share),
            ("uncompressed", &Value::Switch(on)) => cache.uncompressed(on),
            ("discard", &Value::Switch(on)) => cache.discard(on),
            ("force", &Value::Switch(on)) => cache.force(on),
            // The rest are not the cache's own.
            _ => cache,
        })
    }

    pub(crate) fn metrics_file(&self) -> Option<&Path> {
        match self.options.get("metrics_file") {
            Some(Value::File(path)) => Some(path),
            _ => None,
        }
    }

    pub(crate) fn admission(&self) -> Admission {
        match self.options.get("admission") {
            Some(&Value::Admission(admission)) => admission,
            _ => Admission::default(),
        }
    }

    pub(crate) fn compression(&self) -> Compression {
        match self.options.get("compression") {
            Some(&Value::Compression(compression)) => compression,
            _ => Compression::default(),
        }
    }

    pub(crate) fn bytes(&self, option: &str) -> Option<u64> {
        match self.options.get(option) {
            Some(&Value::Size(bytes)) => Some(bytes),
            _ => None,
        }
    }

    pub(crate) fn is_turned_off(&self, option: &str) -> bool {
        self.options.get(option) == Some(&Value::Switch(false))
    }

    /// An option, other than the devices and their sizes, that keeps the two from sharing a cache.
    pub(crate) fn first_difference(&self, other: &Self) -> Option<&'static str> {
        let mut shared = OPTIONS.iter().map(|it| it.0).filter(|option| !UNSHARED.contains(option));
        shared.find(|option| self.options.get(option) != other.options.get(option))
    }
}
