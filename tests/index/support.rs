//! Seeded catalogues.

use std::path::{Path, PathBuf};

use burn_static::{Catalog, index::Index};
use rand::{RngExt, SeedableRng, rngs::StdRng};

pub fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

/// A file of this repository.
pub fn repo_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Up to 120 IDs of a shape that `rng` picks. Many repeat or continue part of an earlier one, so
/// shared IDs, prefixes and late branches are common at every length and vocabulary.
pub fn random_ids(rng: &mut StdRng) -> Vec<Vec<u32>> {
    let vocab = [1, 2, 3, 17, 64, 300, 70_000][rng.random_range(0..7)];
    let longest = [1, 2, 3, 4, 8, 40, 150][rng.random_range(0..7)];
    let shortest = if rng.random() { longest } else { 1 };
    let mut ids: Vec<Vec<u32>> = Vec::new();
    for _ in 0..rng.random_range(1..=if longest > 8 { 25 } else { 120 }) {
        let mut id = Vec::new();
        if !ids.is_empty() && rng.random() {
            id = ids[rng.random_range(0..ids.len())].clone();
            id.truncate(rng.random_range(1..=longest));
        }
        id.resize_with(rng.random_range(shortest..=longest), || rng.random_range(0..vocab));
        ids.push(id);
    }
    ids
}

pub fn index_of(rows: &[(&str, &[u32])]) -> Index {
    Index::build(&Catalog::from_items(rows.iter().copied()).unwrap()).unwrap()
}

/// Mixed lengths, a prefix of another ID, and a shared ID.
pub fn small_index() -> Index {
    index_of(&[
        ("kettle", &[3, 1, 2]),
        ("mug", &[0, 2]),
        ("teapot", &[3, 1]),
        ("cup", &[0, 2]),
        ("tray", &[3, 0, 0]),
        ("jug", &[3, 1, 0]),
    ])
}
