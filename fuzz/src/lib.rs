//! The modules of burn-static that need no Burn, included by path so that a target builds in
//! minutes, and the checks that the targets share.

#![expect(dead_code, unused_imports, reason = "the rest of burn-static uses it")]

#[path = "../../src/array.rs"]
mod array;
#[path = "../../src/atomic_file.rs"]
mod atomic_file;
#[path = "../../src/catalog/mod.rs"]
pub mod catalog;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/index/mod.rs"]
pub mod index;
#[path = "../../src/pages.rs"]
mod pages;
#[path = "../../src/prefetch.rs"]
mod prefetch;
#[path = "../../src/table/mod.rs"]
mod table;
pub mod train;

mod allocator;

use std::io::Write;

use catalog::{Catalog, ReadOptions};
pub use error::{Error, ErrorKind};
use index::{Index, IndexBuilder};

/// As in the module `search`, which needs Burn.
type ModelError = Box<dyn std::error::Error + Send + Sync>;

/// Keeps rayon on the fuzzer's thread, which makes runs fast and repeatable.
pub fn init() {
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
}

/// Items with the names that the seeds use, as words and as numbers.
pub fn shop() -> Catalog {
    let names = ["mug", "cup", "jug", "pot", "pan", "0", "1", "2", "3", "4"];
    Catalog::from_items(names.map(|name| (name, [0]))).unwrap()
}

/// For the readers that take only a path.
pub fn file(bytes: &[u8]) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

/// A file gives an error that names it, or a catalogue whose index is sound.
pub fn read(options: &ReadOptions, bytes: &[u8], name: &str) {
    let catalog = match options.read_from(bytes, name) {
        Ok(catalog) => catalog,
        Err(error) => return assert!(error.to_string().starts_with(name), "{error}"),
    };
    assert!(!catalog.report().unwrap().to_string().contains('\n'));
    let index = IndexBuilder::new().dense_depth(0).build(&catalog).unwrap();
    index.verify().unwrap();
    assert_eq!(index.id(0).as_deref(), catalog.id(0));
    assert!(Index::from_bytes(&index.to_bytes()).unwrap() == index);
}
