//! T5 and text catalogues, on tiny random checkpoints. `record.py` wrote `data`.
#![cfg(feature = "t5")]

mod checkpoints;
mod fixture;
mod scores;
mod text;
