//! The readers of logs and pairs, without the training around them.

#[path = "../../src/train/interactions/mod.rs"]
pub mod interactions;
#[path = "../../src/train/known.rs"]
mod known;
#[path = "../../src/train/pairs/mod.rs"]
pub mod pairs;
