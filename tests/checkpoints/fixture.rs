//! The recorded checkpoints, and copies of them to change.

use std::{
    fs,
    path::{Path, PathBuf},
};

use burn::tensor::Device;
use burn_static::{
    Backend, Catalog, Index,
    retrieve::{Checkpoint, ModelOptions, Query},
    text::Tokenizer,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tempfile::TempDir;

/// What `transformers` gave for one catalogue.
#[derive(Deserialize)]
pub struct Expected {
    #[serde(default)]
    pub model: String,
    /// Each item's name and text.
    pub items: Vec<(String, String)>,
    pub ids: Vec<Vec<u32>>,
    pub answers: Vec<Scores>,
}

/// One query's tokens, and its log-probability of each item.
#[derive(Deserialize)]
pub struct Scores {
    pub query: Query,
    pub prompt: Vec<u32>,
    pub full: Vec<f32>,
    pub allowed: Vec<f32>,
}

impl Expected {
    pub fn of(checkpoint: &str) -> Self {
        read(data(checkpoint).join("expected.json"))
    }

    /// The index of the items, whose IDs must be those of `transformers`.
    #[track_caller]
    pub fn index(&self, tokenizer: &Tokenizer) -> Index {
        let index = index_of(tokenizer, &self.items);
        let ids: Vec<_> = (0..self.ids.len()).map(|item| index.id(item as u32).unwrap()).collect();
        assert_eq!(ids, self.ids);
        index
    }
}

pub fn index_of(tokenizer: &Tokenizer, items: &[(impl AsRef<str>, impl AsRef<str>)]) -> Index {
    let items = items
        .iter()
        .map(|(name, text)| (name.as_ref(), tokenizer.encode_id(text.as_ref()).unwrap()));
    tokenizer.label(Index::build(&Catalog::from_items(items).unwrap()).unwrap())
}

pub fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/checkpoints/data").join(name)
}

pub fn read<T: DeserializeOwned>(path: impl AsRef<Path>) -> T {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub fn device() -> Device {
    Backend::default().device().unwrap()
}

pub fn open(checkpoint: &str, options: ModelOptions) -> Checkpoint {
    options.open_checkpoint(data(checkpoint), &device()).unwrap()
}

pub fn copy(checkpoint: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    copy_into(&data(checkpoint), folder.path());
    folder
}

fn copy_into(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match file.path().is_dir() {
            true => copy_into(&file.path(), &to.join(file.file_name())),
            false => _ = fs::copy(file.path(), to.join(file.file_name())).unwrap(),
        }
    }
}

/// Moves a model's `files` into a `repository` of the hub's cache, with the list of all of them.
#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
pub fn into_cache(files: &Path, repository: &Path, commit: &str) {
    let name =
        |file: std::io::Result<fs::DirEntry>| file.unwrap().file_name().into_string().unwrap();
    let listed = fs::read_dir(files).unwrap().map(|file| (name(file), Value::Null));
    let tree = serde_json::json!({"format_version": 1, "files": Value::from_iter(listed)});
    for folder in ["trees", "snapshots"] {
        fs::create_dir_all(repository.join(folder)).unwrap();
    }
    fs::write(repository.join(format!("trees/{commit}.json")), tree.to_string()).unwrap();
    fs::rename(files, repository.join("snapshots").join(commit)).unwrap();
}

/// A copy in which one JSON file has these fields in place of its own.
pub fn edited(checkpoint: &str, file: &str, fields: Value) -> TempDir {
    let folder = copy(checkpoint);
    let mut json: Value = read(folder.path().join(file));
    json.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    fs::write(folder.path().join(file), json.to_string()).unwrap();
    folder
}

#[track_caller]
pub fn assert_says(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "expected {parts:?} in: {message}");
}
