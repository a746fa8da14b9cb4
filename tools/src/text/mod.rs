//! Text that users bring, and text that they can bring back.

pub(crate) mod lines;
pub(crate) mod pairs;
