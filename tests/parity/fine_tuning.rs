//! Three steps of training each architecture, against the losses of PyTorch and PEFT.

use std::{collections::BTreeMap, fs, path::PathBuf};

use burn_static::{
    Catalog, Index,
    retrieve::{Checkpoint, ModelOptions, Precision},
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
fn for_each_model(
    losses: &Value,
    options: ModelOptions,
    check: impl Fn(&str, Checkpoint) -> Vec<f32>,
) {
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
    settings
        .train(model, data, index, TempDir::new().unwrap(), |step| losses.push(step.loss))
        .unwrap();
    losses
}

/// See `record_losses.py`.
#[test]
fn training_every_weight_has_the_losses_of_torch() {
    let recorded = read("losses.json");
    for_each_model(&recorded["losses"], ModelOptions::new(), |name, model| {
        let expected = read(&format!("{name}/expected.json"));
        let ids: Vec<Vec<u32>> = from_value(expected["ids"].clone()).unwrap();
        let catalog =
            Catalog::from_items(ids.iter().enumerate().map(|(at, id)| (at.to_string(), id)));
        let index = model.tokenizer().label(Index::build(&catalog.unwrap()).unwrap());
        let texts = expected["answers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["query"]["text"].as_str().unwrap());
        let pairs: Pairs = texts
            .zip(recorded["answers"].as_array().unwrap().iter().map(Value::to_string))
            .collect();
        losses(FineTuning::new(), &model, (&pairs).into(), &index)
    });
}

fn with_history() -> ModelOptions {
    ModelOptions::new().prompt("{% for item in history %}{{ item.id }}{% endfor %}")
}

/// The catalogue brings new tags, and a decoder learns each user in one sequence.
fn losses_on_log(settings: FineTuning, model: &Checkpoint) -> Vec<f32> {
    let user = |user: usize| (0..6).map(move |step| format!("i{}", (user + step) % 8));
    let log = Interactions::from_sequences((0..8).map(user));
    let codes = Catalog::from_items((0..8).map(|at| (format!("i{at}"), [at % 5, at])));
    let (tokenizer, catalog, _) = model.tokenizer().with_codes_of(codes.unwrap()).unwrap();
    let index = tokenizer.label(Index::build(&catalog).unwrap());
    losses(settings, &model.with_tokenizer(tokenizer, 0).unwrap(), (&log).into(), &index)
}

/// See `record_lora.py`.
#[test]
fn lora_has_the_losses_of_peft() {
    for_each_model(&read("lora_losses.json"), with_history(), |_, model| {
        losses_on_log(FineTuning::new().lora(4), &model)
    });
}

/// On CUDA this is the test of cuBLASLt's transposed operands, also of sizes that are not aligned.
#[test]
fn mixed_precision_has_nearly_the_losses_of_f32() {
    on_each_path(|path| {
        if !(path.fused && path.is_gpu()) {
            return;
        }
        let model = with_history().open_checkpoint(data("v5/qwen3"), &path.device).unwrap();
        for settings in [FineTuning::new(), FineTuning::new().lora(3)] {
            let [exact, mixed] = [Precision::F32, Precision::Bf16]
                .map(|it| losses_on_log(settings.clone().precision(it), &model));
            let is_close = exact.iter().zip(&mixed).all(|(a, b)| (a - b).abs() < 0.02);
            assert!(is_close && exact != mixed, "{mixed:?}, expected {exact:?}");
        }
    });
}
