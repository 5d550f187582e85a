//! The server, through HTTP on loopback. `python/` has the tests that need other people's clients,
//! a browser, nginx or signals.

#![cfg(feature = "serve")]

mod batching;
mod blocking;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
#[path = "../common/mod.rs"]
mod common;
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
