//! Version 1 of a trained checkpoint's folder. Release 0.2.0 wrote `tuned-v1`, and release 0.3.0 wrote
//! `lora-v1`, which holds an adapter. Never rewrite either.

use std::fs;

use burn_static::{
    Catalog, Error, Index,
    retrieve::{ModelOptions, Query, Retriever},
    text::Tokenizer,
    train::{FineTuning, InteractionOptions, Interactions},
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
    // As `transformers` scores them.
    assert_hits(&retriever, [("i8", -22.2002), ("i2", -22.7202), ("i1", -23.2409)]);
}

#[test]
fn a_folder_with_an_adapter_gives_the_same_hits() {
    let retriever =
        ModelOptions::new().base(data("v5/qwen2")).open(data("lora-v1"), None, &device());
    // As PEFT scores them.
    assert_hits(&retriever.unwrap(), [("i0", -16.018), ("i6", -16.2979), ("i7", -16.8859)]);
}

fn assert_hits(retriever: &Retriever, expected: [(&str, f32); 3]) {
    let answer = retriever.retrieve_one(&Query::from_history(["i0", "i4", "i5"]).top_k(3)).unwrap();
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

#[test]
fn the_run_of_an_adapter_resumes() {
    let row =
        |user: usize, day: usize| format!("u{user},i{},2024-01-0{}\n", (user + day) % 9, day + 1);
    let rows = String::from_iter((0..9).flat_map(|user| (0..5).map(move |day| row(user, day))));
    let log = InteractionOptions::new()
        .read_from(format!("user,item,date\n{rows}").as_bytes(), "log.csv")
        .unwrap();
    // The run is known by its index, which recorded where the base's tokenizer was.
    let index =
        Index::open(data("lora-v1/index.bsi")).unwrap().with_label("tokenizer", "/srv/shop/qwen2");
    let tokenizer = Tokenizer::open(data("v5/qwen2")).unwrap();
    let codes =
        Catalog::from_items((0..9).map(|item| (format!("i{item}"), [item / 3, item % 3 + 1])));
    let (tokenizer, ..) = tokenizer.with_codes_of(codes.unwrap()).unwrap();
    let model =
        open("v5/qwen2", ModelOptions::new().prompt(PROMPT)).with_tokenizer(tokenizer, 0).unwrap();

    let settings = FineTuning::new().lora(2).learning_rate(0.03).batch_size(4).max_steps(3);
    let mut steps = Vec::new();
    settings.train(&model, &log, &index, copy("lora-v1"), |step| steps.push(step.step)).unwrap();
    assert_eq!(steps, [3]);
}
