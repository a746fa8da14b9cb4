//! The object stores that the adapters' tests and benchmarks run against.

mod metered;
mod minio;

pub use metered::{Metered, Traffic};
pub use minio::{minio, minio_without_pool};
