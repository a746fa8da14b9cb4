//! The values of options. A parser's error says what was expected.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use nvtier::{Admission, Eviction, IoMode, Placement};
use percent_encoding::percent_decode_str;

use crate::block::Compression;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Size(u64),
    Number(f64),
    Switch(bool),
    Time(Duration),
    File(PathBuf),
    Admission(Admission),
    Eviction(Eviction),
    Placement(Placement),
    Io(IoMode),
    Compression(Compression),
}

pub(super) fn decode_path(text: &str) -> Result<PathBuf, String> {
    let bytes = Vec::from_iter(percent_decode_str(text));
    if bytes.is_empty() || bytes.contains(&0) {
        return Err("expected a path".into());
    }
    Ok(OsString::from_vec(bytes).into())
}

pub(super) fn file(text: &str) -> Result<Value, String> {
    decode_path(text).map(Value::File)
}

pub(super) fn size(text: &str) -> Result<Value, String> {
    match percent_decode_str(text).decode_utf8_lossy().parse() {
        // The parser saturates.
        Ok(ByteSize(bytes)) if bytes <= i64::MAX as u64 => Ok(Value::Size(bytes)),
        _ => Err("expected a size such as 4096, 16MiB or 1.5TB".into()),
    }
}

/// The library checks this too, but cannot say which option is at fault.
pub(super) fn nvm_size(text: &str) -> Result<Value, String> {
    match size(text)? {
        Value::Size(bytes) if bytes != 0 && !(2 << 20..=16 << 40).contains(&bytes) => {
            Err("expected 2MiB to 16TiB, or 0 for no NVM tier".into())
        }
        size => Ok(size),
    }
}

fn number(text: &str, fits: impl Fn(f64) -> bool, expected: &str) -> Result<Value, String> {
    let number = text.parse().ok().filter(|&it: &f64| it.is_finite() && fits(it));
    number.map(Value::Number).ok_or_else(|| format!("expected {expected}"))
}

pub(super) fn amount(text: &str) -> Result<Value, String> {
    number(text, |it| it >= 0.0, "a number of 0 or more, such as 0.3")
}

pub(super) fn share(text: &str) -> Result<Value, String> {
    number(text, |it| (0.0..=1.0).contains(&it), "a number from 0 to 1")
}

pub(super) fn hits(text: &str) -> Result<Value, String> {
    number(text, |it| (1.0..=6.0).contains(&it) && it.fract() == 0.0, "a whole number from 1 to 6")
}

pub(super) fn overhead(text: &str) -> Result<Value, String> {
    number(if text.is_empty() { "0.1" } else { text }, |it| it > 0.0, "a number above 0")
}

pub(super) fn switch(text: &str) -> Result<Value, String> {
    match &*text.to_ascii_lowercase() {
        "" | "true" | "1" | "yes" | "on" => Ok(Value::Switch(true)),
        "false" | "0" | "no" | "off" => Ok(Value::Switch(false)),
        _ => Err("expected true or false".into()),
    }
}

pub(super) fn compression(text: &str) -> Result<Value, String> {
    Ok(Value::Compression(match &*text.to_ascii_lowercase() {
        "lz4" => Compression::Lz4,
        "zstd" => Compression::Zstd,
        "none" => Compression::None,
        _ => return Err("expected lz4, zstd or none".into()),
    }))
}

pub(super) fn time(text: &str) -> Result<Value, String> {
    let time = humantime::parse_duration(text).ok().filter(|it| *it <= Duration::from_millis(10));
    time.map(Value::Time).ok_or_else(|| "expected a time of up to 10ms, such as 5us".into())
}

pub(super) fn choice<T: FromStr<Err = nvtier::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: nvtier::Error| error.to_string())
}
