//! A small shop with a planted pattern.

use std::{
    collections::HashMap,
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
    train::{InteractionOptions, Interactions, Trainer},
};
use safetensors::{SafeTensors, tensor::TensorView};
use serde_json::Value;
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
    copy_of("model-v1")
}

pub fn copy_of(name: &str) -> TempDir {
    let copy = TempDir::new().unwrap();
    for entry in fs::read_dir(fixture(name)).unwrap().map(Result::unwrap) {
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

pub fn log_of(csv: &str) -> Interactions {
    InteractionOptions::new().read_from(csv.as_bytes(), "log.csv").unwrap()
}

/// The two items that a user of [`visits_csv`] buys every time.
pub fn staples(user: usize) -> [usize; 2] {
    [user % 9, 9 + user % 11]
}

/// Weekly visits of 40 users, from the start of 2024. Each has the user's staples and one other item.
/// Half of them also have `i20`, or from the tenth week `i21`. Nobody buys `i22` or `i23`.
pub fn visits_csv(weeks: usize) -> String {
    let mut csv = String::from("order_id,user,item,date\n");
    for week in 0..weeks {
        let date = format!("2024-{:02}-{:02}", 1 + week / 4, 1 + 7 * (week % 4));
        for user in 0..40 {
            let in_season = ((user + week) % 2 == 0).then_some(if week < 9 { 20 } else { 21 });
            for item in
                staples(user).into_iter().chain([(3 * user + 7 * week) % 20]).chain(in_season)
            {
                csv += &format!("{week}-{user},u{user},i{item},{date}\n");
            }
        }
    }
    csv
}

/// Three steps an epoch.
pub fn tiny() -> Trainer {
    Trainer::new().width(16).history(4).batch_size(48).learning_rate(0.03).dropout(0.1).epochs(2)
}

/// The folder of a whole run.
pub fn trained(trainer: &Trainer, index: &Index, data: &Interactions) -> TempDir {
    let folder = TempDir::new().unwrap();
    trainer.start(index, data, &folder, &device()).unwrap().finish().unwrap();
    folder
}

pub fn tensors(file: &Path) -> Vec<(String, Vec<u8>)> {
    let bytes = fs::read(file).unwrap();
    let all = SafeTensors::deserialize(&bytes).unwrap().tensors();
    let mut all: Vec<_> = all.into_iter().map(|(name, view)| (name, view.data().into())).collect();
    all.sort();
    all
}

pub fn tensor_shape(folder: &Path, name: &str) -> Vec<usize> {
    let bytes = fs::read(folder.join("model.safetensors")).unwrap();
    SafeTensors::deserialize(&bytes).unwrap().tensor(name).unwrap().shape().into()
}

/// The metadata of a folder's weights.
pub fn note(folder: &Path) -> Value {
    let bytes = fs::read(folder.join("model.safetensors")).unwrap();
    let (_, header) = SafeTensors::read_metadata(&bytes).unwrap();
    serde_json::from_str(&header.metadata().as_ref().unwrap()["burn-static"]).unwrap()
}

/// Changes the metadata of a folder's weights, or the bytes of its tensors.
pub fn rewrite_weights(
    folder: &Path,
    change: impl FnOnce(&mut Value, &mut HashMap<String, Vec<u8>>),
) {
    let path = folder.join("model.safetensors");
    let (mut note, mut data) = (note(folder), HashMap::from_iter(tensors(&path)));
    change(&mut note, &mut data);
    let bytes = fs::read(&path).unwrap();
    let old = SafeTensors::deserialize(&bytes).unwrap();
    let views = data.iter().map(|(name, data)| {
        let view = old.tensor(name).unwrap();
        (name, TensorView::new(view.dtype(), view.shape().into(), data).unwrap())
    });
    let metadata = [("burn-static".into(), note.to_string())].into();
    fs::write(&path, safetensors::serialize(views, Some(metadata)).unwrap()).unwrap();
}

pub fn committed() -> &'static Retriever {
    static RETRIEVER: OnceLock<Retriever> = OnceLock::new();
    RETRIEVER.get_or_init(|| Retriever::open(fixture("model-v1"), None, &device()).unwrap())
}

/// It has learned twelve weeks of [`visits_csv`].
pub fn pinned_shop() -> &'static Retriever {
    static RETRIEVER: OnceLock<Retriever> = OnceLock::new();
    RETRIEVER.get_or_init(|| Retriever::open(fixture("model-v4"), None, &device()).unwrap())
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
