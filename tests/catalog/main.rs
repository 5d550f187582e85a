//! Catalogues: the readers, their errors and limits, conditions, masks and serde.

mod attributes;
#[cfg(feature = "cli")]
mod cli;
mod columns;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
mod condition;
mod containers;
mod errors;
#[path = "../common/failure.rs"]
mod failure;
mod formats;
mod join;
mod limits;
mod mask;
mod npy;
#[cfg(feature = "parquet")]
mod parquet;
mod published;
mod saved;
mod serde;
mod support;
