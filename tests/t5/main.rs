//! T5 and text catalogues, on tiny random checkpoints. `record.py` wrote `data`.
#![cfg(all(feature = "train", feature = "checkpoints"))]

#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/failure.rs"]
mod failure;

mod checkpoints;
#[cfg(feature = "cli")]
mod commands;
mod fine_tuning;
mod fixture;
#[cfg(feature = "cli")]
mod hub;
mod pairs;
mod pinned;
mod scores;
mod text;
