//! The server, through HTTP on loopback. `python/` has the tests that need other people's clients,
//! a browser, nginx or signals.

#![cfg(all(feature = "train", feature = "http"))]

mod batching;
mod blocking;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/failure.rs"]
mod failure;
mod inference;
mod limits;
mod model;
mod models;
mod routes;
mod rules;
mod safety;
mod shop;
mod steering;
mod swaps;
