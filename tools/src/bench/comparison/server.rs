//! One of the servers that are compared.

use crate::bench::database::DatabaseArgs;
use crate::cache_args::CacheArgs;

pub(crate) struct Server {
    /// Its name in JSON.
    pub(crate) name: &'static str,
    /// Its name at the head of a column and under a bar.
    pub(crate) label: &'static str,
    /// The data that it gets a copy of.
    pub(crate) database: DatabaseArgs,
    pub(crate) cache: CacheArgs,
}
