//! The tiny checkpoints with seeded weights in wider layers, and a vocabulary that is not aligned. Only
//! heads of a real size run on tensor cores.

use std::fs;

use burn::tensor::DType;
use burn_static::{
    BeamSearch, DeviceIndex, ExactSearch, Hit, Model, Rules, Scoring,
    retrieve::{Checkpoint, ModelOptions, Precision},
};
use half::bf16;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use safetensors::{Dtype, SafeTensors, tensor::TensorView};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    checkpoints::Recorded,
    paths::{Path, hits, on_each_path, rankings},
};

const WIDTHS: [&str; 8] = [
    "hidden_size",
    "intermediate_size",
    "head_dim",
    "d_model",
    "d_kv",
    "d_ff",
    "encoder_ffn_dim",
    "decoder_ffn_dim",
];
const MORE_TOKENS: usize = 3;

/// Every width is `factor` times that of the checkpoint `name`, and every weight is a bf16.
fn widened(name: &str, factor: usize) -> TempDir {
    let (from, folder) = (Recorded::new(name).folder, TempDir::new().unwrap());
    for entry in fs::read_dir(&from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
    }
    let mut config: Value =
        serde_json::from_slice(&fs::read(from.join("config.json")).unwrap()).unwrap();
    for (key, value) in config.as_object_mut().unwrap() {
        match value.as_u64() {
            Some(width) if WIDTHS.contains(&key.as_str()) => {
                *value = (width * factor as u64).into()
            }
            Some(vocab) if key == "vocab_size" => *value = (vocab + MORE_TOKENS as u64).into(),
            _ => {}
        }
    }
    fs::write(folder.path().join("config.json"), config.to_string()).unwrap();

    let bytes = fs::read(from.join("model.safetensors")).unwrap();
    let mut tensors = SafeTensors::deserialize(&bytes).unwrap().tensors();
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let (mut rng, mut drawn) = (SmallRng::seed_from_u64(0), Vec::new());
    for (name, tensor) in &tensors {
        let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        let shape = match *tensor.shape() {
            [buckets, heads] if has(&["relative_attention_bias"]) => vec![buckets, heads],
            [1, vocab] => vec![1, vocab + MORE_TOKENS],
            [rows, width] if has(&["embed_positions"]) => vec![rows, width * factor],
            [vocab, width] if has(&["shared", "embed_tokens", "lm_head"]) => {
                vec![vocab + MORE_TOKENS, width * factor]
            }
            ref shape => shape.iter().map(|size| size * factor).collect(),
        };
        let limit = (3.0 / shape[shape.len() - 1] as f32).sqrt();
        let range = match shape.len() {
            _ if name.ends_with("bias") => -0.5..0.5,
            1 => 0.5..1.5,
            // T5 does not scale its scores.
            _ if has(&[".q."]) => -limit / 4.0..limit / 4.0,
            _ => -limit..limit,
        };
        let draw = |_| bf16::from_f32(rng.random_range(range.clone()));
        drawn.push((name, Vec::from_iter((0..shape.iter().product()).map(draw)), shape));
    }
    let views = drawn.iter().map(|(name, values, shape)| {
        (name, TensorView::new(Dtype::BF16, shape.clone(), bytemuck::cast_slice(values)).unwrap())
    });
    let bytes = safetensors::serialize(views, None).unwrap();
    fs::write(folder.path().join("model.safetensors"), bytes).unwrap();
    folder
}

/// By a beam that fills several tiles, by exact search, and by a loop of the user's own.
fn searches(
    model: &Checkpoint,
    prompts: &[Vec<u32>],
    index: &DeviceIndex,
    scoring: Scoring,
) -> Vec<Vec<Hit>> {
    let rules = vec![Rules::new(); prompts.len()];
    let mut found = hits(BeamSearch::new(70).scoring(scoring).run(model, prompts, index));
    let exact = rankings(ExactSearch::new(3).scoring(scoring).rank(model, prompts, index, &rules));
    let mut beams = BeamSearch::new(5).scoring(scoring).start(index, &rules).unwrap();
    let mut state = model.start(prompts).unwrap();
    while let Some(step) = beams.pending() {
        let logits = Model::<Vec<u32>>::logits(model, &mut state, step).unwrap();
        beams.step(logits).unwrap();
    }
    for ((found, exact), own) in found.iter_mut().zip(exact).zip(hits(beams.finish())) {
        found.extend(exact.hits.into_iter().chain(own));
        assert_eq!(found.len(), 70 + 3 + 5);
    }
    found
}

fn check(name: &str, factor: usize, longest: u32) {
    let folder = widened(name, factor);
    let open = |path: &Path, precision| {
        ModelOptions::new().precision(precision).open_checkpoint(&folder, &path.device).unwrap()
    };
    let ids = Vec::from_iter((0..90u32).map(|n| [9 + n % 23, 3 + n % 7, 41 + n % 5, 3 + n % 11]));
    // The first passes the keys that attention takes at once, and the second starts like it.
    let long = Vec::from_iter((0..longest).map(|at| 3 + at * at % 37));
    let prompts = [long.clone(), [&long[..40], &[9, 8]].concat(), vec![5]];

    let cpu = Path::reference();
    for scoring in [Scoring::Full, Scoring::Allowed] {
        let (model, index) = (open(&cpu, Precision::F32), cpu.index(&ids, 46, 1));
        let all = hits(BeamSearch::new(ids.len()).scoring(scoring).run(&model, &prompts, &index));
        on_each_path(|path| {
            for (precision, float, tolerance) in
                [(Precision::F32, DType::F32, 1e-3), (Precision::Bf16, DType::BF16, 0.15)]
            {
                if !(path.is_gpu() && path.fused && path.device.supports_dtype(float)) {
                    continue;
                }
                let (model, index) = (open(path, precision), path.index(&ids, 46, 1));
                let mut error = 0f32;
                for (found, all) in searches(&model, &prompts, &index, scoring).iter().zip(&all) {
                    for hit in found {
                        let same = all.iter().find(|it| it.tokens() == hit.tokens()).unwrap();
                        error = error.max((hit.score() - same.score()).abs());
                    }
                }
                println!("{name} x {factor} in {precision:?} is off by {error}");
                assert!(error < tolerance);
            }
        });
    }
}

#[test]
fn a_vocabulary_of_any_size_is_scored_as_on_the_cpu() {
    check("bart", 1, 50);
}

#[cfg(feature = "cuda")]
#[test]
fn wide_decoders_score_as_on_the_cpu() {
    // Heads of 128, 96, 64 and 16.
    for (name, factor) in [("qwen3", 16), ("qwen3", 12), ("qwen2", 16), ("llama", 4)] {
        check(name, factor, 200);
    }
}

#[cfg(feature = "cuda")]
#[test]
fn wide_encoders_and_decoders_score_as_on_the_cpu() {
    check("mt5", 16, 200);
    // It has no more positions.
    check("bart", 16, 64);
}
