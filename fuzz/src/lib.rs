//! The modules of burn-static that need no Burn, included by path so that a target builds in
//! minutes, and the checks that the targets share.

#![expect(dead_code, reason = "the rest of burn-static uses it")]

#[path = "../../src/array.rs"]
mod array;
#[path = "../../src/atomic_file.rs"]
mod atomic_file;
#[path = "../../src/catalog/mod.rs"]
pub mod catalog;
#[path = "../../src/index/mod.rs"]
pub mod index;
#[path = "../../src/pages.rs"]
mod pages;

mod allocator;

use catalog::ReadOptions;
use index::{Index, IndexBuilder};

/// Keeps rayon on the fuzzer's thread, which makes runs fast and repeatable.
pub fn init() {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
}

/// A file gives an error that names it, or a catalogue whose index is sound.
pub fn read(options: &ReadOptions, bytes: &[u8], name: &str) {
    let catalog = match options.read_from(bytes, name) {
        Ok(catalog) => catalog,
        Err(error) => return assert!(error.to_string().starts_with(name), "{error}"),
    };
    let index = IndexBuilder::new().dense_depth(0).build(&catalog).unwrap();
    index.verify().unwrap();
    assert_eq!(index.id(0).as_deref(), catalog.id(0));
    assert!(Index::from_bytes(&index.to_bytes()).unwrap() == index);
}
