//! What the targets share.

pub mod image;
pub mod records;
pub mod store;

use std::fs;
use std::path::Path;

pub use tempfile::TempDir;

/// Adds valid inputs to the target's corpus, which libFuzzer reads after `init`.
pub fn seed(target: &str, inputs: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, input) in inputs.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), input).unwrap();
    }
}

pub fn scratch() -> TempDir {
    TempDir::with_prefix("nvtier-fuzz-").unwrap()
}

/// Bad bytes may be refused, in one line that names a file.
#[track_caller]
pub fn accepted<T>(result: nvtier::Result<T>) -> Option<T> {
    let error = match result {
        Ok(value) => return Some(value),
        Err(error) => error,
    };
    assert!(error.path().is_some() && !error.to_string().contains('\n'), "{error:?}");
    None
}
