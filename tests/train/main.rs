//! Semantic IDs, interactions, training, evaluation, retrieval and their commands.

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
mod evaluation;
mod folder;
mod ids;
mod interactions;
mod logs;
#[cfg(feature = "cli")]
mod reports;
mod retrieval;
mod support;
mod training;
