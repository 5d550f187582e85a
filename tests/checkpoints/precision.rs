//! Weights in half precision and in int8, and the search that stores no logits.

use std::fs;

use burn_static::{
    BeamSearch, ErrorKind, Hit, Model, Rules, Scoring, TreeModel,
    retrieve::{Checkpoint, ModelOptions, Precision},
};
use safetensors::SafeTensors;

use crate::{
    failure::assert_fails,
    fixture::{Expected, assert_says, copy, data, device, index_of, open},
    scores::assert_scores,
};

const ARCHITECTURES: [&str; 6] =
    ["v5/llama", "v5/llama-biased", "v5/qwen3", "v5/bart", "v5/mt5", "v5/mt5-tied"];

fn int8() -> ModelOptions {
    ModelOptions::new().precision(Precision::Int8)
}

/// For the first three recorded queries.
fn search(model: &Checkpoint, expected: &Expected, search: &BeamSearch) -> Vec<Vec<Hit>> {
    let index = expected.index(model.tokenizer()).to_device(&device()).unwrap();
    let prompts: Vec<_> = expected.answers[..3].iter().map(|answer| &answer.prompt).collect();
    search.run(model, &prompts, &index).unwrap().into_iter().map(Result::unwrap).collect()
}

#[test]
fn int8_changes_the_scores_of_every_architecture_a_little() {
    for name in ARCHITECTURES {
        let (model, expected) = (open(name, int8()), Expected::of(name));
        for scoring in [Scoring::Full, Scoring::Allowed] {
            let results = search(&model, &expected, &BeamSearch::new(20).scoring(scoring));
            let (mut error, mut size) = (0.0, 0.0);
            for (hits, answer) in results.iter().zip(&expected.answers) {
                assert_eq!(hits.len(), expected.items.len());
                let all = if scoring == Scoring::Full { &answer.full } else { &answer.allowed };
                for hit in hits {
                    error += (hit.score() - all[hit.items()[0] as usize]).abs();
                    size += hit.score().abs();
                }
            }
            // Among the allowed tokens the scores are smaller, so the same error is a larger share.
            let most = if scoring == Scoring::Full { 0.02 } else { 0.035 };
            assert!((1e-4..most).contains(&(error / size)), "{name}: off by {error} in {size}");
        }
    }
}

#[test]
fn a_query_in_int8_has_the_same_scores_alone_and_in_a_batch() {
    let (expected, search_all) = (Expected::of("v5/llama"), BeamSearch::new(20));
    let batched = search(&open("v5/llama", int8()), &expected, &search_all);
    let model = open("v5/llama", int8());
    let index = expected.index(model.tokenizer()).to_device(&device()).unwrap();
    let alone = search_all.run(&model, &[&expected.answers[2].prompt], &index).unwrap().remove(0);
    assert_eq!(alone.unwrap(), batched[2]);
}

#[test]
fn the_fused_output_layer_finds_what_a_loop_over_logits_finds() {
    let searches = [
        BeamSearch::new(3),
        BeamSearch::new(4).top_k(2).length_penalty(0.7),
        BeamSearch::new(3).scoring(Scoring::Allowed),
        BeamSearch::new(3).sampling(5, 2.0),
    ];
    for (name, options) in [("v5/bart", ModelOptions::new()), ("v5/qwen3", int8())] {
        let (model, expected) = (open(name, options), Expected::of(name));
        let index = expected.index(model.tokenizer()).to_device(&device()).unwrap();
        assert!(TreeModel::<Vec<u32>>::prefers_tree(&model, &index));
        let prompts: Vec<_> = expected.answers[..3].iter().map(|it| it.prompt.clone()).collect();
        for settings in &searches {
            let mut beams = settings.start(&index, &vec![Rules::new(); 3]).unwrap();
            let mut state = model.start(&prompts).unwrap();
            while let Some(step) = beams.pending() {
                beams.step(Model::<Vec<u32>>::logits(&model, &mut state, step).unwrap()).unwrap();
            }
            let own_loop = beams.finish().unwrap().into_iter().flat_map(Result::unwrap);
            let (own_loop, fused) =
                (Vec::from_iter(own_loop), search(&model, &expected, settings).concat());
            assert!(own_loop.iter().map(Hit::items).eq(fused.iter().map(Hit::items)));
            for (own, fused) in own_loop.iter().zip(&fused) {
                assert!((own.score() - fused.score()).abs() < 1e-4, "{own:?}, {fused:?}");
            }
        }
    }
}

#[test]
fn a_model_keeps_its_scores_when_its_folder_is_overwritten() {
    let (folder, expected) = (copy("v5/llama"), Expected::of("v5/llama"));
    let model = ModelOptions::new().open_checkpoint(&folder, &device()).unwrap();
    let file = folder.path().join("model.safetensors");
    fs::write(&file, vec![0xff; fs::read(&file).unwrap().len()]).unwrap();
    assert_scores(&search(&model, &expected, &BeamSearch::new(5))[0], &expected.answers[0].full);
}

#[test]
fn a_weight_that_is_nan_fails_the_query_in_each_precision() {
    for tensor in ["model.layers.0.mlp.up_proj.weight", "lm_head.weight"] {
        let (folder, expected) = (copy("v5/llama"), Expected::of("v5/llama"));
        let file = folder.path().join("model.safetensors");
        let mut bytes = fs::read(&file).unwrap();
        let (header, tensors) = SafeTensors::read_metadata(&bytes).unwrap();
        let start = 8 + header + tensors.info(tensor).unwrap().data_offsets.0;
        bytes[start..start + 2].fill(0xff);
        fs::write(&file, bytes).unwrap();
        for options in [ModelOptions::new(), int8()] {
            let model = options.open_checkpoint(&folder, &device()).unwrap();
            let index = expected.index(model.tokenizer()).to_device(&device()).unwrap();
            let found = BeamSearch::new(2).run(&model, &[&expected.answers[0].prompt], &index);
            assert_fails(
                found.unwrap().remove(0),
                ErrorKind::NotFinite { query: 0, level: 0 },
                "NaN",
            );
        }
    }
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
#[test]
fn a_t5_can_be_put_in_int8_and_then_not_trained() {
    use burn_static::{
        models::t5::T5,
        train::{FineTuning, Pairs},
    };

    let (expected, beam) = (Expected::of("v5/mt5"), BeamSearch::new(5));
    let model = int8().apply_to(&T5::open(data("v5/mt5"), &device()).unwrap()).unwrap();
    assert_eq!(search(&model, &expected, &beam), search(&open("v5/mt5", int8()), &expected, &beam));

    let (pairs, index) = (Pairs::from_iter([("a", "rome")]), expected.index(model.tokenizer()));
    let folder = tempfile::TempDir::new().unwrap();
    let refusal = FineTuning::new().train(&model, &pairs, &index, &folder, |_| ()).unwrap_err();
    assert_says(refusal, &["int8", "cannot be trained"]);
    assert_says(model.save(&folder).unwrap_err(), &["int8", "cannot be saved"]);
    assert_says(ModelOptions::new().apply_to(&model).unwrap_err(), &["int8", "another precision"]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_query_is_checked_even_if_the_index_leaves_no_choice() {
    let model = open("v5/llama", ModelOptions::new());
    let index = index_of(model.tokenizer(), &[("rome", "rome")]).to_device(&device()).unwrap();
    let search = BeamSearch::new(1).scoring(Scoring::Allowed);
    assert_says(search.run(&model, &[Vec::<u32>::new()], &index).unwrap_err(), &["0 tokens"]);
    let hits = search.run(&model, &[vec![1]], &index).unwrap().remove(0).unwrap();
    assert_eq!((hits.len(), hits[0].score()), (1, 0.0));
}
