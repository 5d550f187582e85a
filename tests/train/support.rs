//! A small shop with a planted pattern.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use burn::tensor::Device;
use burn_static::{
    Backend, Index,
    catalog::ReadOptions,
    models::Recommender,
    retrieve::{Answer, Query, Retriever},
    train::{Interactions, Trainer},
};
use tempfile::TempDir;

pub const ITEMS: usize = 24;

pub fn device() -> Device {
    Backend::default().device().unwrap()
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/train/fixtures").join(name)
}

/// A copy of the committed model, which a test may change.
pub fn fixture_copy() -> TempDir {
    let copy = TempDir::new().unwrap();
    for entry in fs::read_dir(fixture("model-v1")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    copy
}

/// Item `i7` has the ID `1 1 1` and the price 7.
pub fn catalog_csv() -> String {
    let row = |item| format!("i{item},{} {} {},{item}\n", item / 6, item % 3, item % 2);
    format!("item_id,semantic_id,price\n{}", String::from_iter((0..ITEMS).map(row)))
}

pub fn index_of(csv: &str) -> Index {
    Index::build(&ReadOptions::new().read_from(csv.as_bytes(), "items.csv").unwrap()).unwrap()
}

pub fn index() -> Index {
    index_of(&catalog_csv())
}

/// The item that always follows `item`.
pub fn next(item: usize) -> usize {
    (item + 7) % ITEMS
}

pub fn sequences() -> Vec<Vec<String>> {
    let walk = |user: usize| {
        let items = std::iter::successors(Some(user % ITEMS), |&item| Some(next(item)));
        items.take(7 + user % 3).map(|item| format!("i{item}")).collect()
    };
    (0..ITEMS).map(walk).collect()
}

pub fn interactions() -> Interactions {
    Interactions::from_sequences(sequences())
}

/// Three steps an epoch.
pub fn tiny() -> Trainer {
    Trainer::new().width(16).history(4).batch_size(48).learning_rate(0.03).dropout(0.1).epochs(2)
}

pub fn committed() -> &'static Retriever {
    static RETRIEVER: OnceLock<Retriever> = OnceLock::new();
    RETRIEVER.get_or_init(|| Retriever::open(fixture("model-v1"), None, &device()).unwrap())
}

pub fn committed_model() -> Recommender {
    Recommender::open(fixture("model-v1"), &device()).unwrap()
}

pub fn ask(retriever: &Retriever, query: Query) -> Answer {
    retriever.retrieve(&[query]).remove(0).unwrap()
}

pub fn names(answer: &Answer) -> Vec<&str> {
    answer.hits.iter().map(|hit| hit.item.as_str()).collect()
}
