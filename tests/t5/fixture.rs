//! The recorded checkpoints, and copies of them to damage.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use burn::tensor::Device;
use burn_static::{Backend, Catalog, Index, models::t5::T5};
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

/// ReLU and tied, in one f32 file; gated and untied, in two bf16 shards.
pub const VARIANTS: [&str; 2] = ["original", "gated"];

/// What `transformers` gave.
#[derive(Deserialize)]
pub struct Expected {
    pub titles: Vec<String>,
    pub ids: Vec<Vec<u32>>,
    pub queries: Vec<String>,
    pub inputs: Vec<Vec<u32>>,
    /// The title that each query is taught.
    pub answers: Vec<usize>,
    /// For each variant, the loss before each of three steps.
    pub losses: HashMap<String, Vec<f32>>,
    original: Vec<Scores>,
    gated: Vec<Scores>,
}

/// One query's log-probability of each title.
#[derive(Deserialize)]
pub struct Scores {
    pub full: Vec<f32>,
    pub allowed: Vec<f32>,
}

impl Expected {
    pub fn read() -> Self {
        serde_json::from_slice(&fs::read(data("expected.json")).unwrap()).unwrap()
    }

    pub fn scores(&self, variant: &str) -> &[Scores] {
        if variant == "gated" { &self.gated } else { &self.original }
    }

    /// The index of the titles.
    pub fn index(&self, model: &T5) -> Index {
        let catalog = Catalog::from_items(self.titles.iter().zip(&self.ids)).unwrap();
        model.tokenizer().label(Index::build(&catalog).unwrap())
    }
}

pub fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/t5/data").join(name)
}

pub fn device() -> Device {
    Backend::default().device().unwrap()
}

pub fn open(folder: impl AsRef<Path>) -> T5 {
    T5::open(folder, &device()).unwrap()
}

pub fn copy(variant: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    for file in fs::read_dir(data(variant)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    folder
}

/// A copy in which `edit` has changed one JSON file.
pub fn edited(variant: &str, file: &str, edit: impl FnOnce(&mut Value)) -> TempDir {
    let folder = copy(variant);
    let path = folder.path().join(file);
    let mut json = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    edit(&mut json);
    fs::write(path, json.to_string()).unwrap();
    folder
}

/// A copy whose tokenizer has the same vocabulary, but adds no leading space.
pub fn other_tokenizer() -> TempDir {
    edited("original", "tokenizer.json", |json| {
        json["pre_tokenizer"]["prepend_scheme"] = "never".into();
    })
}

#[track_caller]
pub fn assert_says(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "expected {parts:?} in: {message}");
}
