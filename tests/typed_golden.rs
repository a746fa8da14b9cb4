//! Typed keys and records mean the same in every later version, and with every compiler.
//!
//! A fixture is never changed. For a new version, add one: run this test with the `serde` feature and
//! with `NVTIER_NEW_GOLDEN` set to its path.

#![cfg(test)]
#![cfg(feature = "serde")]

use std::fmt::Debug;
use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use nvtier::{Admission, Bytes, Cache, EntryOptions, Serde, TypedKey, TypedValue};

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Shape {
    Point,
    Polygon { name: String, corners: Vec<(i32, f64)> },
}

/// A cache that is being filled, or checked.
struct Image {
    cache: Cache,
    is_new: bool,
}

impl Image {
    fn has<V: TypedValue + PartialEq>(&self, view: &str, key: impl TypedKey + Debug, value: V) {
        self.has_with(view, key, (value, EntryOptions::default()), true);
    }

    fn has_with<V: TypedValue + PartialEq>(
        &self,
        name: &str,
        key: impl TypedKey + Debug,
        (value, options): (V, EntryOptions),
        is_served: bool,
    ) {
        let view = self.cache.typed(name).unwrap();
        match self.is_new {
            true => view.insert_with(key, value, options).unwrap(),
            false => assert!(view.get(&key) == is_served.then_some(value), "{key:?} in {name:?}"),
        }
    }
}

fn visit(path: &Path, is_new: bool) {
    let builder = Cache::builder().nvm(path, 4 << 20).write_buffer(1 << 20);
    let image = Image { cache: builder.admission(Admission::All).open().unwrap(), is_new };
    while image.cache.stats().nvm.unwrap().recovery_progress < 1.0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    let (text, none) = (|| "välue".to_owned(), EntryOptions::default());
    image.has_with("nvm", 1u8, (text(), none.nvm_only()), true);
    assert_eq!(image.cache.stats().dram_entries, 0);
    let after = |seconds| none.expires_at(UNIX_EPOCH + Duration::from_secs(seconds));
    image.has_with("lasting", 1u8, (text(), after(1 << 40)), true);
    image.has_with("expired", 1u8, (text(), after(1 << 30)), false);
    assert_eq!(image.cache.stats().expired, u64::from(!is_new));

    image.has("", "kéy", text());
    image.has("other", "kéy", Bytes::new());
    image.has("", vec![0u8, 255], vec![1, 2, 3]);
    image.has("", 0x0102_0304u32, text());
    image.has("", -2i128, text());
    let polygon = Shape::Polygon { name: text(), corners: vec![(-300, 0.5)] };
    image.has("serde", Serde((300u64, "key", Shape::Point)), Serde(polygon));
    image.has("", "in parts", Vec::from_iter((0..600_000).map(|at| (at / 1000) as u8)));
}

#[test]
fn the_first_typed_image_opens_whole() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    let fixture = fs::File::open("tests/fixtures/typed-v1.nv.zst").unwrap();
    fs::write(&path, zstd::decode_all(fixture).unwrap()).unwrap();
    visit(&path, false);
}

#[test]
fn an_image_of_this_version_opens_whole() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("cache.nv");
    visit(&path, true);
    if let Some(fixture) = std::env::var_os("NVTIER_NEW_GOLDEN") {
        fs::write(fixture, zstd::encode_all(&*fs::read(&path).unwrap(), 19).unwrap()).unwrap();
    }
    visit(&path, false);
}
