//! LinkBench: a social graph, and ten operations on it, over any ordered key-value [`Engine`].
//!
//! Nothing here reaches outside `workload`, so that other engines can be measured by including
//! that module by its path.

mod access;
mod audit;
mod check;
mod database;
mod degree;
mod engine;
mod graph;
mod payload;
mod request;
mod rows;
#[cfg(test)]
mod table_size;
#[cfg(test)]
mod tests;

pub(crate) use self::access::{Popularity, Requester};
pub(crate) use self::audit::audit;
pub(crate) use self::check::Checker;
pub(crate) use self::database::{Database, load};
pub(crate) use self::engine::{Change, Engine, Pair};
pub(crate) use self::graph::Graph;
#[allow(unused_imports, reason = "for benches/peers")]
pub(crate) use self::request::Answer;
pub(crate) use self::request::OPERATIONS;
pub(crate) use self::rows::LIST_PREFIX;
