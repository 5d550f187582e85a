//! Llama, Qwen, BART and mT5, and their prompts, on tiny random checkpoints. `record.py` wrote `data`.
#![cfg(feature = "checkpoints")]

#[cfg(all(feature = "cli", feature = "t5"))]
#[path = "../common/mod.rs"]
mod common;

#[cfg(all(feature = "cli", feature = "t5"))]
mod commands;
mod configs;
mod fixture;
#[cfg(all(feature = "cli", feature = "t5"))]
mod hub;
mod ids;
mod prompts;
mod scores;
