//! Searches against the teacher-forced scores of `transformers`. The parity suite has the other
//! backends.

use std::path::Path;

use burn::tensor::Device;
use burn_static::{
    BeamSearch, ExactSearch, Hit, Rules, Scoring,
    retrieve::{ModelOptions, Servable},
};

use crate::fixture::{Expected, data, device, open};

#[track_caller]
pub fn assert_scores(hits: &[Hit], expected: &[f32]) {
    assert!(!hits.is_empty());
    for hit in hits {
        let expected = expected[hit.items()[0] as usize];
        assert!((hit.score() - expected).abs() < 1e-3, "{hit:?}, expected {expected}");
    }
}

/// Every item, for all queries in one batch. The second scoring finds the prompts in the cache.
#[track_caller]
pub fn assert_like_transformers(folder: &Path, expected: &Expected, device: &Device) {
    let model = ModelOptions::new().open_checkpoint(folder, device).unwrap();
    let index = expected.index(model.tokenizer());
    let mut prompts = Vec::new();
    for answer in &expected.answers {
        assert_eq!(model.input(&answer.query, &index).unwrap(), answer.prompt);
        prompts.push(&answer.prompt);
    }
    let index = index.to_device(device).unwrap();
    for scoring in [Scoring::Full, Scoring::Allowed] {
        let results = BeamSearch::new(20).scoring(scoring).run(&model, &prompts, &index).unwrap();
        for (hits, answer) in results.into_iter().map(Result::unwrap).zip(&expected.answers) {
            assert_eq!(hits.len(), expected.items.len());
            assert_scores(
                &hits,
                if scoring == Scoring::Full { &answer.full } else { &answer.allowed },
            );
        }
    }
}

/// The best few of each query, from rows of mixed depth and chains in one call.
#[track_caller]
fn assert_exact(folder: &Path, expected: &Expected, device: &Device) {
    let model = ModelOptions::new().open_checkpoint(folder, device).unwrap();
    let index = expected.index(model.tokenizer()).to_device(device).unwrap();
    let prompts: Vec<_> = expected.answers[..3].iter().map(|answer| &answer.prompt).collect();
    let rules = [Rules::new(), Rules::new().allow([11]), Rules::new()];
    for scoring in [Scoring::Full, Scoring::Allowed] {
        let results = ExactSearch::new(6).scoring(scoring).rank(&model, &prompts, &index, &rules);
        for (query, ranking) in results.unwrap().into_iter().map(Result::unwrap).enumerate() {
            let answer = &expected.answers[query];
            let all = if scoring == Scoring::Full { &answer.full } else { &answer.allowed };
            assert_scores(&ranking.hits, all);
            let last = ranking.hits.last().unwrap().score();
            let better = all.iter().filter(|&&score| score > last + 1e-3).count();
            assert!(query == 1 || better < 6, "{ranking:?}, {all:?}");
            assert_eq!(ranking.proven, if query == 1 { 1 } else { 6 });
        }
    }
}

fn check(variants: &[&str]) {
    for version in ["v5", "v4"] {
        for checkpoint in variants.iter().map(|variant| format!("{version}/{variant}")) {
            println!("{checkpoint}");
            let expected = Expected::of(&checkpoint);
            assert_like_transformers(&data(&checkpoint), &expected, &device());
            if version == "v5" {
                assert_exact(&data(&checkpoint), &expected, &device());
            }
        }
    }
}

#[test]
fn llama_scores_as_in_transformers() {
    check(&["llama", "llama-biased"]);
}

#[test]
fn qwen_scores_as_in_transformers() {
    check(&["qwen2", "qwen3"]);
}

#[test]
fn bart_scores_as_in_transformers() {
    check(&["bart", "bart-untied"]);
}

#[test]
fn mt5_scores_as_in_transformers() {
    check(&["mt5", "mt5-tied"]);
}

#[test]
fn a_narrow_beam_gives_the_same_hits_alone_and_in_a_batch() {
    let (expected, search) = (Expected::of("v5/qwen3"), BeamSearch::new(3));
    let [batched, single] = [(); 2].map(|()| open("v5/qwen3", ModelOptions::new()));
    let index = expected.index(single.tokenizer()).to_device(&device()).unwrap();
    let prompts: Vec<_> = expected.answers[..5].iter().map(|answer| &answer.prompt).collect();
    for (hits, answer) in
        search.run(&batched, &prompts, &index).unwrap().into_iter().zip(&expected.answers)
    {
        let alone = search.run(&single, &[&answer.prompt], &index).unwrap().remove(0).unwrap();
        assert!(hits.unwrap().iter().map(Hit::tokens).eq(alone.iter().map(Hit::tokens)));
        assert_scores(&alone, &answer.full);
    }
}

#[test]
fn queries_that_finish_early_leave_the_others_their_own_prompts() {
    for checkpoint in ["v5/llama", "v5/bart"] {
        let (expected, model) = (Expected::of(checkpoint), open(checkpoint, ModelOptions::new()));
        let index = expected.index(model.tokenizer()).to_device(&device()).unwrap();
        // Only "a", nothing, everything, and only the longest title.
        let only = |kept: u32| Rules::new().exclude((0..12).filter(|&item| item != kept));
        let rules = [only(10), only(12), Rules::new(), only(11)];
        let prompts: Vec<_> = expected.answers[..4].iter().map(|answer| &answer.prompt).collect();
        let results = BeamSearch::new(20).run_with(&model, &prompts, &index, &rules).unwrap();
        let results: Vec<_> = results.into_iter().map(Result::unwrap).collect();
        assert_eq!(results.iter().map(Vec::len).collect::<Vec<_>>(), [1, 0, 12, 1]);
        for query in [0, 2, 3] {
            assert_scores(&results[query], &expected.answers[query].full);
        }
    }
}
