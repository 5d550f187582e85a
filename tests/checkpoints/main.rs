//! Llama, Qwen, BART and mT5, and their prompts, on tiny random checkpoints. `record.py` wrote `data`.
#![cfg(feature = "checkpoints")]

#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/failure.rs"]
mod failure;

mod adapters;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod cases;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod commands;
mod configs;
mod defaults;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod downloads;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod embedding;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod evaluation;
mod fixture;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod hub;
mod ids;
mod layouts;
#[cfg(all(feature = "train", feature = "checkpoints"))]
mod pinned;
#[cfg(feature = "flex")]
mod precision;
mod prompts;
mod scores;
mod slow_tokenizers;
mod templates;
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
mod training;
