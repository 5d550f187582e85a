//! The index on the host: its build, its file, its set operations and its commands.

mod build;
#[cfg(feature = "cli")]
mod cli;
mod combine;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
mod constraint;
mod dense;
mod export;
#[path = "../common/failure.rs"]
mod failure;
mod file;
mod forge;
mod malformed;
mod pinned;
mod stats;
mod support;
