//! Llama, Qwen, BART and mT5, and their prompts, on tiny random checkpoints. `record.py` wrote `data`.
#![cfg(feature = "checkpoints")]

#[cfg(all(feature = "cli", feature = "t5"))]
#[path = "../common/mod.rs"]
mod common;

mod adapters;
#[cfg(all(feature = "cli", feature = "t5"))]
mod cases;
#[cfg(all(feature = "cli", feature = "t5"))]
mod commands;
mod configs;
mod defaults;
#[cfg(all(feature = "cli", feature = "t5"))]
mod downloads;
#[cfg(all(feature = "cli", feature = "t5"))]
mod embedding;
#[cfg(all(feature = "cli", feature = "t5"))]
mod evaluation;
mod fixture;
#[cfg(all(feature = "cli", feature = "t5"))]
mod hub;
mod ids;
mod layouts;
#[cfg(feature = "t5")]
mod pinned;
#[cfg(feature = "flex")]
mod precision;
mod prompts;
mod scores;
mod slow_tokenizers;
mod templates;
#[cfg(all(feature = "cli", feature = "t5"))]
mod training;
