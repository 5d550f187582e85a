//! The ready model: the same hits, loss and gradients on every backend.

use std::{collections::BTreeMap, fs, path::PathBuf};

use burn_static::{
    BeamSearch, ExactSearch, Hit, Index, Rules, Scoring,
    bench::has_tensor_cores,
    models::Recommender,
    retrieve::{Next, Query, Retriever},
    train::{Embeddings, Interactions, Quantizer, Trainer},
};
use safetensors::SafeTensors;
use tempfile::TempDir;

use crate::paths::{Path, hits, on_each_path, rankings, tokens};

fn fixture(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/train/fixtures").join(name)
}

fn committed() -> PathBuf {
    fixture("model-v1")
}

/// Rounding may swap two hits whose scores are close, or the last with one that is left out.
#[track_caller]
fn assert_alike(path: &Path, got: &[Hit], expected: &[Hit]) {
    let is_close = |a: &Hit, b: &Hit| (a.score() - b.score()).abs() < path.model_tolerance(1e-4);
    assert_eq!(got.len(), expected.len());
    for (hit, in_its_place) in got.iter().zip(expected) {
        let same = expected.iter().find(|other| other.tokens() == hit.tokens()).or(expected.last());
        assert!(
            is_close(hit, in_its_place) && is_close(hit, same.unwrap()),
            "{got:?}, {expected:?}"
        );
    }
    assert!(has_tensor_cores(&path.device) || tokens(got) == tokens(expected));
}

#[test]
fn the_hits_are_the_same() {
    assert_same_hits("model-v1");
}

#[test]
fn the_hits_with_counts_are_the_same() {
    assert_same_hits("model-v2");
}

#[test]
fn the_next_visit_is_the_same() {
    let search = |path: &Path| {
        let retriever = Retriever::open(fixture("model-v4"), None, &path.device).unwrap();
        let query = Query::from_history(["i0", "i9", "i0", "i5"]).next(Next::Visit);
        retriever.retrieve_one(&query.matching("price > 3")).unwrap()
    };
    let expected = search(&Path::reference());
    assert_eq!(expected.proven, 10);
    on_each_path(|path| assert_eq!(search(path), expected));
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
#[test]
fn bert_gives_the_embeddings_of_sentence_transformers() {
    let folder = fixture("../../checkpoints/data/bert");
    let recorded = fs::read(folder.join("expected.json")).unwrap();
    let recorded: serde_json::Value = serde_json::from_slice(&recorded).unwrap();
    let texts: Vec<String> = serde_json::from_value(recorded["texts"].clone()).unwrap();
    let expected: Vec<f32> = serde_json::from_value(recorded["vectors"]["saved"].clone()).unwrap();
    on_each_path(|path| {
        let embedder = burn_static::train::Embedder::open(&folder, &path.device).unwrap();
        let got = embedder.embed(&texts).unwrap();
        assert_eq!(got.len(), expected.len());
        assert!(got.iter().zip(&expected).all(|(a, b)| (a - b).abs() < path.model_tolerance(1e-4)));
    });
}

fn assert_same_hits(model: &str) {
    let search = |path: &Path| {
        let model = Recommender::open(fixture(model), &path.device).unwrap();
        let histories = [&["i20", "i3"][..], &[], &["i5", "i5", "i9", "i1", "i2"]];
        let search = BeamSearch::new(5).scoring(Scoring::Allowed);
        hits(search.run(
            &model,
            &histories.map(|items| model.history(items)),
            &path.put(model.index()),
        ))
    };
    let expected = search(&Path::reference());
    on_each_path(|path| {
        for (got, expected) in search(path).iter().zip(&expected) {
            assert_eq!(got.len(), 5);
            assert_alike(path, got, expected);
        }
    });
}

#[test]
fn exact_search_gives_the_hits_of_a_beam_that_drops_nothing() {
    on_each_path(|path| {
        let model = Recommender::open(committed(), &path.device).unwrap();
        let index = path.put(model.index());
        let histories = [&["i3", "i4"][..], &[], &["i9"]].map(|items| model.history(items));
        let rules = [Rules::new(), Rules::new().allow([2, 20]), Rules::new().boost([(7, 9.0)])];
        let wide = BeamSearch::new(50).top_k(5).scoring(Scoring::Allowed);
        let expected = hits(wide.run_with(&model, &histories, &index, &rules));
        let exact = ExactSearch::new(5).scoring(Scoring::Allowed);
        for (got, expected) in
            rankings(exact.rank(&model, &histories, &index, &rules)).iter().zip(expected)
        {
            assert_eq!(got.proven, expected.len());
            assert_alike(path, &got.hits, &expected);
        }
    });
}

/// Adam's first moments, which after a step are 0.9 of those before plus 0.1 of the gradients.
fn moments(folder: &TempDir) -> BTreeMap<String, Vec<f32>> {
    let bytes = fs::read(folder.path().join("checkpoint.safetensors")).unwrap();
    let all = SafeTensors::deserialize(&bytes).unwrap().tensors().into_iter();
    let first = all.filter(|(name, _)| name.ends_with(".first"));
    first.map(|(name, view)| (name, bytemuck::pod_collect_to_vec(view.data()))).collect()
}

#[test]
fn a_step_has_the_same_loss_and_gradients() {
    let index = Index::open(committed().join("catalog.bsi")).unwrap();
    let user = |user: usize| (0..9).map(move |at| format!("i{}", (user * 5 + at * at) % 24));
    let data = Interactions::from_sequences((0..6).map(user));
    // An epoch is one step. The first ones move the weights that start at zero.
    let trainer = Trainer::new().width(8).history(4).batch_size(64).learning_rate(0.02);
    let start = TempDir::new().unwrap();
    let run = trainer.clone().epochs(2).start(&index, &data, &start, &Path::reference().device);
    run.unwrap().finish().unwrap();
    let before = moments(&start);

    let step = |path: &Path| {
        let folder = TempDir::new().unwrap();
        for name in ["model.json", "checkpoint.safetensors"] {
            fs::copy(start.path().join(name), folder.path().join(name)).unwrap();
        }
        let mut run =
            trainer.clone().epochs(3).start(&index, &data, &folder, &path.device).unwrap();
        let loss = run.step().unwrap().unwrap().loss;
        let mut gradients = moments(&folder);
        for (name, values) in &mut gradients {
            values
                .iter_mut()
                .zip(&before[name])
                .for_each(|(new, old)| *new = (*new - 0.9 * old) * 10.0);
        }
        (loss, gradients)
    };
    let (loss, gradients) = step(&Path::reference());
    assert!(gradients.len() > 20);
    assert!(gradients.values().all(|values| values.iter().any(|value| value.abs() > 1e-4)));
    on_each_path(|path| {
        if !path.fused {
            return;
        }
        let (got_loss, got) = step(path);
        assert!((got_loss - loss).abs() < f64::from(path.model_tolerance(1e-4)));
        for (name, expected) in &gradients {
            let largest = expected.iter().fold(0.0, |most: f32, value| most.max(value.abs()));
            let is_close =
                |(a, b): (&f32, &f32)| (a - b).abs() <= path.model_tolerance(1e-3) * largest;
            assert!(got[name].iter().zip(expected).all(is_close), "{name}");
        }
    });
}

#[test]
fn clear_groups_get_the_same_semantic_ids() {
    let point =
        |item: usize| [(item % 3) as f32 * 100.0, (item / 3 % 3) as f32 * 5.0, item as f32 / 99.0];
    let embeddings = Embeddings::from_flat((0..27).flat_map(point).collect(), 3).unwrap();
    let catalog = |path: &Path| {
        let mut codebooks =
            Quantizer::new().levels(2).codes(3).fit(&embeddings, &path.device).unwrap();
        codebooks.assign(&embeddings, &path.device).unwrap().catalog
    };
    let expected = catalog(&Path::reference());
    on_each_path(|path| assert_eq!(catalog(path), expected));
}
