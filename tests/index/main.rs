//! The index on the host: its build, its file, its set operations and its commands.

mod build;
mod combine;
mod constraint;
mod dense;
mod export;
mod file;
mod forge;
mod malformed;
mod stats;
mod support;
