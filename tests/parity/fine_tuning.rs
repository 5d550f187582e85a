//! Three steps of training each architecture, against the losses of PyTorch and PEFT.

use std::{collections::BTreeMap, fs, path::PathBuf};

use burn_static::{
    Catalog, Index,
    retrieve::{Checkpoint, ModelOptions},
    train::{Dataset, FineTuning, Interactions, Pairs},
};
use serde_json::{Value, from_value};
use tempfile::TempDir;

use crate::paths::on_each_path;

fn data(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/checkpoints/data").join(name)
}

fn read(name: &str) -> Value {
    serde_json::from_slice(&fs::read(data(name)).unwrap()).unwrap()
}

/// Calls `check` with each model that has `losses`, on each backend.
fn for_each_model(losses: &Value, options: ModelOptions, check: impl Fn(&str, Checkpoint) -> Vec<f32>) {
    let losses: BTreeMap<String, [f32; 3]> = from_value(losses.clone()).unwrap();
    assert_eq!(losses.len(), 8);
    on_each_path(|path| {
        for (name, expected) in losses.iter().filter(|_| path.fused) {
            let found = check(name, options.open_checkpoint(data(name), &path.device).unwrap());
            let is_close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-3);
            assert!(found.len() == 3 && is_close, "{name}: {found:?}, expected {expected:?}");
        }
    });
}

fn losses(settings: FineTuning, model: &Checkpoint, data: Dataset, index: &Index) -> Vec<f32> {
    let (settings, mut losses) = (settings.learning_rate(0.003).weight_decay(0.1), Vec::new());
    settings.train(model, data, index, TempDir::new().unwrap(), |step| losses.push(step.loss)).unwrap();
    losses
}

/// See `record_losses.py`.
#[test]
fn training_every_weight_has_the_losses_of_torch() {
    let recorded = read("losses.json");
    for_each_model(&recorded["losses"], ModelOptions::new(), |name, model| {
        let expected = read(&format!("{name}/expected.json"));
        let ids: Vec<Vec<u32>> = from_value(expected["ids"].clone()).unwrap();
        let catalog = Catalog::from_items(ids.iter().enumerate().map(|(at, id)| (at.to_string(), id)));
        let index = model.tokenizer().label(Index::build(&catalog.unwrap()).unwrap());
        let texts = expected["answers"].as_array().unwrap().iter().map(|it| it["query"]["text"].as_str().unwrap());
        let pairs: Pairs = texts.zip(recorded["answers"].as_array().unwrap().iter().map(Value::to_string)).collect();
        losses(FineTuning::new(), &model, (&pairs).into(), &index)
    });
}

/// See `record_lora.py`. The catalogue brings new tags, and a decoder learns each user in one sequence.
#[test]
fn lora_has_the_losses_of_peft() {
    let options = ModelOptions::new().prompt("{% for item in history %}{{ item.id }}{% endfor %}");
    let user = |user: usize| (0..6).map(move |step| format!("i{}", (user + step) % 8));
    let log = Interactions::from_sequences((0..8).map(user));
    for_each_model(&read("lora_losses.json"), options, |_, model| {
        let codes = Catalog::from_items((0..8).map(|at| (format!("i{at}"), [at % 5, at])));
        let (tokenizer, catalog, _) = model.tokenizer().with_codes_of(codes.unwrap()).unwrap();
        let index = tokenizer.label(Index::build(&catalog).unwrap());
        let model = model.with_tokenizer(tokenizer, 0).unwrap();
        losses(FineTuning::new().lora(4), &model, (&log).into(), &index)
    });
}
