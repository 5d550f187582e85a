#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(target_endian = "big")]
compile_error!(
    "burn-static reads its little-endian files in place and needs a little-endian target"
);

mod array;
mod atomic_file;
mod error;
pub use error::{Error, ErrorKind};
#[cfg(any(feature = "http", feature = "train", not(unix)))]
mod file_lock;
mod lock;
#[cfg(feature = "retrieve")]
mod memory;
mod pages;
mod prefetch;
mod table;

pub mod catalog;
pub use catalog::{Catalog, PackedMask};

pub mod constraint;
pub mod index;
pub use index::Index;

#[cfg(feature = "text")]
mod hub;
#[cfg(feature = "text")]
pub mod text;

pub mod device;
pub use device::{Backend, Boosts, DeviceIndex, Filter};

mod kernel;
pub mod search;
pub use search::{
    BeamSearch, ExactSearch, Hit, Model, ModelError, Ranking, Rules, Scoring, Step, TreeModel,
};

#[cfg(feature = "retrieve")]
pub mod models;
#[cfg(feature = "train")]
pub mod train;

#[cfg(doctest)]
#[doc = include_str!("../docs/concepts.md")]
mod concepts {}

#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod bindings;
#[cfg(feature = "retrieve")]
pub mod retrieve;
#[cfg(feature = "http")]
pub mod serve;
