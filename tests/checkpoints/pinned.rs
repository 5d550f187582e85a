//! Version 1 of a trained checkpoint's folder, as release 0.2.0 wrote it. Never rewrite `tuned-v1`.

use std::fs;

use burn_static::{
    Error, Index,
    retrieve::{ModelOptions, Query, Retriever},
    text::Tokenizer,
    train::{FineTuning, Interactions},
};
use serde_json::json;
use tempfile::TempDir;

use crate::fixture::{assert_says, copy, data, device, edited, open};

const FOLDER: &str = "tuned-v1";
const PROMPT: &str = "{% for item in history[-2:] %}{{ item.id }}{% endfor %}\n";

/// The run that wrote the folder had 1 step. Gives the steps that this one takes.
fn resume(folder: &TempDir) -> Result<Vec<usize>, Error> {
    let model = open("v5/qwen2", ModelOptions::new().prompt(PROMPT));
    // The folder's copy of the index names the folder's own tokenizer.
    let index = Index::open(data(FOLDER).join("index.bsi")).unwrap();
    let index = index.with_label("tokenizer", "qwen2");
    let round = |user: usize| (0..5).map(move |step| format!("i{}", (user + step) % 9));
    let log = Interactions::from_sequences((0..9).map(round));
    let mut steps = Vec::new();
    let settings = FineTuning::new().batch_size(4).max_steps(3);
    settings.train(&model, &log, &index, folder, |step| steps.push(step.step))?;
    Ok(steps)
}

#[test]
fn a_trained_folder_of_version_1_gives_the_same_hits() {
    let retriever = Retriever::open(data(FOLDER), None, &device()).unwrap();
    let answer = retriever.retrieve_one(&Query::from_history(["i0", "i4", "i5"]).top_k(3)).unwrap();
    // As `transformers` scores them.
    let expected = [("i8", -22.2002), ("i2", -22.7202), ("i1", -23.2409)];
    assert_eq!(answer.hits.len(), expected.len());
    for (hit, (item, score)) in answer.hits.iter().zip(expected) {
        assert!(hit.item == item && (hit.score - score).abs() < 1e-3, "{hit:?}");
    }
}

#[test]
fn its_labels_still_say_how_a_new_item_is_spelled() {
    let scratch = TempDir::new().unwrap();
    let file = scratch.path().join("new.csv");
    fs::write(&file, "item_id,semantic_id\ni5,1 2\n").unwrap();
    let index = Index::open(data(FOLDER).join("index.bsi")).unwrap();
    let tokenizer = Tokenizer::open(data(FOLDER)).unwrap();
    tokenizer.check(&index).unwrap();
    let (catalog, _) = tokenizer.read_catalog(file, &Default::default()).unwrap();
    assert_eq!(catalog.id(0).map(<[_]>::to_vec), index.id(5));
    let respelled = tokenizer.label(Index::build(&catalog).unwrap());
    for key in ["id_template", "id_end_token", "codes_as_tags"] {
        assert_eq!(respelled.label(key), Some(index.label(key).unwrap()), "{key}");
    }
}

#[test]
fn its_run_resumes_and_that_of_a_later_version_is_refused() {
    assert_eq!(resume(&copy(FOLDER)).unwrap(), [2, 3]);
    let later = edited(FOLDER, "training.json", json!({"version": 2}));
    assert_says(resume(&later).unwrap_err(), &["version 2", "a later release"]);
}
