//! Semantic IDs, interactions, training, evaluation, retrieval and their commands.

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
mod counts;
mod evaluation;
#[path = "../common/failure.rs"]
mod failure;
mod fitting;
mod folder;
mod ids;
mod interactions;
#[cfg(feature = "cli")]
mod lists;
mod logs;
mod new_products;
mod periods;
mod refresh;
#[cfg(feature = "cli")]
mod reports;
mod retrieval;
mod support;
mod training;
mod visits;
