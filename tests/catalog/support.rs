//! Reading from memory, and a catalogue as text to compare.

use std::{fs, io::Write, path::Path};

use burn_static::{
    Catalog,
    catalog::{ReadError, ReadErrorKind, ReadOptions},
};
use flate2::{Compression, write::GzEncoder};

pub const ITEMS: &str = include_str!("fixtures/items.csv");

pub fn fixture(name: &str) -> Vec<u8> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/catalog/fixtures");
    fs::read(folder.join(name)).unwrap()
}

/// The catalogue that most fixtures hold.
pub fn items() -> Catalog {
    read("items.csv", ITEMS)
}

pub fn try_read(name: &str, content: impl AsRef<[u8]>) -> Result<Catalog, ReadError> {
    ReadOptions::new().read_from(content.as_ref(), name)
}

#[track_caller]
pub fn read(name: &str, content: impl AsRef<[u8]>) -> Catalog {
    read_with(ReadOptions::new(), name, content)
}

#[track_caller]
pub fn read_with(options: ReadOptions, name: &str, content: impl AsRef<[u8]>) -> Catalog {
    let content = content.as_ref();
    match options.read_from(content, name) {
        Ok(catalog) => catalog,
        Err(error) => panic!("{error}\n{:.400}", String::from_utf8_lossy(content)),
    }
}

/// Asserts the kind of a file's error and a part of its message.
#[track_caller]
pub fn refused(name: &str, content: impl AsRef<[u8]>, kind: ReadErrorKind, part: &str) {
    let error = try_read(name, content).expect_err(part);
    let message = error.to_string();
    assert!(message.starts_with(name) && message.contains(part), "{part:?} in {message:?}");
    assert_eq!(error.kind(), kind, "{message}");
}

/// Asserts that a file is refused with each flag, and gives what the options for that flag read.
#[track_caller]
pub fn settled<const N: usize>(
    name: &str,
    content: impl AsRef<[u8]>,
    choices: [(&str, ReadOptions); N],
) -> [String; N] {
    choices.map(|(flag, options)| {
        refused(name, &content, ReadErrorKind::Ambiguous, flag);
        rows(&read_with(options, name, &content))
    })
}

/// As `a=1 2, b=3 4`.
pub fn rows(catalog: &Catalog) -> String {
    let row = |item: usize| {
        let name = catalog.items().name(item as u32).unwrap();
        format!("{name}={}", join(catalog.id(item as u32).unwrap(), " "))
    };
    join((0..catalog.len()).map(row), ", ")
}

pub fn warnings(catalog: &Catalog) -> String {
    join(catalog.warnings(), "\n")
}

pub fn join(parts: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    parts.into_iter().map(|part| part.to_string()).collect::<Vec<_>>().join(separator)
}

pub fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// A `.npy` file of version 1. `order` is `True` for Fortran's.
pub fn npy(descr: &str, order: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': {shape}, }}\n");
    [b"\x93NUMPY\x01\0", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}
