//! Typed keys and records mean the same in every later version, and with every compiler.
//!
//! A fixture is never changed. For a new version, add one: run this test with the `serde` feature and
//! with `NVTIER_NEW_GOLDEN` set to its path.

#![cfg(all(test, feature = "serde"))]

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
    fn entry<K, V>(&self, view: &str, key: K, value: V, options: EntryOptions) -> Option<V>
    where
        K: TypedKey + Clone,
        V: TypedValue,
    {
        let view = self.cache.typed(view).unwrap();
        if self.is_new {
            view.insert_with(key.clone(), value, options).unwrap();
        }
        view.get(&key)
    }

    fn has<V: TypedValue + PartialEq>(
        &self,
        view: &str,
        key: impl TypedKey + Clone + Debug,
        value: V,
    ) {
        let found = self.entry(view, key.clone(), value.clone(), EntryOptions::default());
        assert!(found == Some(value), "{key:?} in {view:?}");
    }
}

fn visit(path: &Path, is_new: bool) {
    let builder = Cache::builder().nvm(path, 4 << 20).write_buffer(1 << 20);
    let image = Image { cache: builder.admission(Admission::All).open().unwrap(), is_new };
    let (text, none) = (|| "välue".to_owned(), EntryOptions::default());
    assert_eq!(image.entry("nvm", 1u8, text(), none.nvm_only()), Some(text()));
    assert_eq!(image.cache.stats().dram_entries, 0);
    let after = |seconds| none.expires_at(UNIX_EPOCH + Duration::from_secs(seconds));
    assert_eq!(image.entry("lasting", 1u8, text(), after(1 << 40)), Some(text()));
    assert_eq!(image.entry("expired", 1u8, text(), after(1 << 30)), None);
    assert_eq!(image.cache.stats().expired, 1);

    image.has("", "kéy", text());
    image.has("other", "kéy", Bytes::new());
    image.has("", vec![0, 255], vec![1, 2, 3]);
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
