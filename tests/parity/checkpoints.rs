//! Every architecture of checkpoint, against the scores that `transformers` gave.

use std::{fs, path::PathBuf};

use burn::tensor::DType;
use burn_static::{
    Backend, BeamSearch, Catalog, DeviceIndex, ExactSearch, Hit, Index, Rules, Scoring,
    bench::model_tolerance,
    retrieve::{Checkpoint, ModelOptions, Precision},
};
use serde::Deserialize;
use serde_json::{Value, from_value};

use crate::paths::{Path, hits, on_each_path, rankings};

/// A tiny checkpoint, its catalogue and its queries.
pub struct Recorded {
    pub folder: PathBuf,
    pub ids: Vec<Vec<u32>>,
    pub prompts: Vec<Vec<u32>>,
    scores: Vec<Scores>,
}

/// One query's log-probability of each item.
#[derive(Deserialize)]
struct Scores {
    full: Vec<f32>,
    allowed: Vec<f32>,
}

impl Recorded {
    pub fn new(name: &str) -> Self {
        let tests = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests");
        let read =
            |path: PathBuf| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
        let (folder, json, prompts, scores);
        if let Some(variant) = name.strip_prefix("t5-") {
            (folder, json) =
                (tests.join("t5/data").join(variant), read(tests.join("t5/data/expected.json")));
            (prompts, scores) = (json["inputs"].clone(), json[variant].clone());
        } else {
            folder = tests.join("checkpoints/data/v5").join(name);
            json = read(folder.join("expected.json"));
            scores = json["answers"].clone();
            prompts = scores.as_array().unwrap().iter().map(|it| it["prompt"].clone()).collect();
        }
        let (ids, prompts) = (from_value(json["ids"].clone()), from_value(prompts));
        Self {
            folder,
            ids: ids.unwrap(),
            prompts: prompts.unwrap(),
            scores: from_value(scores).unwrap(),
        }
    }

    pub fn open(&self, path: &Path, precision: Precision) -> Checkpoint {
        ModelOptions::new()
            .precision(precision)
            .open_checkpoint(&self.folder, &path.device)
            .unwrap()
    }

    pub fn index(&self, path: &Path) -> DeviceIndex {
        path.put(&Index::build(&Catalog::from_ids(&self.ids).unwrap()).unwrap())
    }

    /// The largest error of any item's score, by beam search and by exact search.
    fn error(&self, path: &Path, precision: Precision) -> f32 {
        let (model, index, mut error) = (self.open(path, precision), self.index(path), 0f32);
        let rules = vec![Rules::new(); self.prompts.len()];
        for scoring in [Scoring::Full, Scoring::Allowed] {
            let beam =
                hits(BeamSearch::new(20).scoring(scoring).run(&model, &self.prompts, &index));
            let exact = ExactSearch::new(6).scoring(scoring);
            let exact = rankings(exact.rank(&model, &self.prompts, &index, &rules));
            for ((beam, exact), scores) in beam.iter().zip(exact).zip(&self.scores) {
                assert_eq!((beam.len(), exact.proven), (self.ids.len(), 6));
                let expected =
                    if scoring == Scoring::Full { &scores.full } else { &scores.allowed };
                for (hit, rival) in exact.hits.iter().zip(beam) {
                    error = error.max((hit.score() - rival.score()).abs() / 2.0);
                }
                for hit in beam.iter().chain(&exact.hits) {
                    error = error.max((hit.score() - expected[hit.items()[0] as usize]).abs());
                }
            }
        }
        error
    }
}

/// The first of `names` runs in half precision too, where the device has that.
fn check(names: &[&str]) {
    let all = [
        (Precision::F32, DType::F32),
        (Precision::F16, DType::F16),
        (Precision::Bf16, DType::BF16),
    ];
    on_each_path(|path| {
        for (at, name) in names.iter().enumerate().filter(|_| path.fused) {
            for (precision, float) in all {
                let has_half = at == 0 && path.is_gpu() && path.device.supports_dtype(float);
                if float == DType::F32 || has_half {
                    let error = Recorded::new(name).error(path, precision);
                    println!("{name} in {precision:?} is off by {error}");
                    assert!(error < model_tolerance(float));
                }
            }
        }
    });
}

#[test]
fn llama_scores_as_in_transformers() {
    check(&["llama", "llama-biased"]);
}

#[test]
fn qwen_scores_as_in_transformers() {
    check(&["qwen3", "qwen2"]);
}

#[test]
fn bart_scores_as_in_transformers() {
    check(&["bart", "bart-untied"]);
}

#[test]
fn t5_and_mt5_score_as_in_transformers() {
    check(&["mt5", "mt5-tied", "t5-original", "t5-gated"]);
}

/// More beams than a GPU has in one tile, which change places at every step.
#[test]
fn a_wide_beam_keeps_each_row_its_own_ancestors() {
    let ids = Vec::from_iter((0..400u32).map(|n| [3 + n % 23, 3 + n % 7, 3 + n % 5, 3 + n % 11]));
    for recorded in ["llama", "mt5"].map(Recorded::new) {
        let prompts = &recorded.prompts[..3];
        let search = |path: &Path, rules: &[Rules]| {
            let (model, index) = (recorded.open(path, Precision::F32), path.index(&ids, 32, 1));
            hits(BeamSearch::new(40).run_with(&model, prompts, &index, rules))
        };
        on_each_path(|path| {
            let found = search(path, &[Rules::new(), Rules::new(), Rules::new()]);
            let allow = |hits: &Vec<Hit>| Rules::new().allow(hits.iter().map(|hit| hit.items()[0]));
            let expected = search(&Path::reference(), &Vec::from_iter(found.iter().map(allow)));
            for (found, expected) in found.iter().zip(expected) {
                assert_eq!(found.len(), 40);
                for hit in found {
                    let same =
                        expected.iter().find(|other| other.tokens() == hit.tokens()).unwrap();
                    assert!((hit.score() - same.score()).abs() < model_tolerance(DType::F32));
                }
            }
        });
    }
}

#[test]
fn a_precision_that_a_device_lacks_is_refused() {
    on_each_path(|path| {
        let has = |float| path.is_gpu() && path.device.supports_dtype(float);
        for (precision, name, is_there) in [
            (Precision::Int8, "int8", path.backend == Backend::Flex),
            (Precision::F16, "f16", has(DType::F16)),
            (Precision::Bf16, "bf16", has(DType::BF16)),
        ] {
            let options = ModelOptions::new().precision(precision);
            match options.open_checkpoint(Recorded::new("llama").folder, &path.device) {
                Ok(_) => assert!(is_there, "{name}"),
                Err(error) => {
                    let says = error.to_string().starts_with(&format!("weights in {name} "));
                    assert!(!is_there && says, "{error}");
                }
            }
        }
    });
}
