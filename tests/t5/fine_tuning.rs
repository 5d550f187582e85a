//! Pairs, and training on them.

use std::fs;

use burn_static::{
    Error, ErrorKind,
    catalog::ReadOptions,
    models::t5::T5,
    retrieve::{ModelOptions, Retriever},
    train::{FineTuning, Pairs},
};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    fixture::{self, Expected, VARIANTS, assert_says, data, device, open},
    scores::assert_like_transformers,
};

fn pairs(expected: &Expected) -> Pairs {
    expected.queries.iter().zip(expected.answers.iter().map(|&at| &expected.titles[at])).collect()
}

fn run(settings: FineTuning, model: &T5, folder: &TempDir) -> Result<Vec<f32>, Error> {
    let (expected, mut losses) = (Expected::read(), Vec::new());
    let (pairs, index) = (pairs(&expected), expected.index(model));
    settings.train(model, &pairs, &index, folder, |step| losses.push(step.loss))?;
    Ok(losses)
}

#[test]
fn three_steps_have_the_losses_of_torch_and_leave_the_original_alone() {
    let expected = Expected::read();
    for variant in VARIANTS {
        let (model, folder) = (open(data(variant)), TempDir::new().unwrap());
        let losses = run(FineTuning::new().learning_rate(0.003), &model, &folder).unwrap();
        assert_eq!(losses.len(), 3);
        for (got, wanted) in losses.iter().zip(&expected.losses[variant]) {
            assert!((got - wanted).abs() < 1e-3, "{variant}: {losses:?}, expected {wanted}");
        }
        assert_like_transformers(&model, variant);
    }
}

#[test]
fn a_checkpoint_learns_its_pairs_and_is_saved_with_its_index() {
    let (expected, model) = (Expected::read(), open(data("gated")));
    let (pairs, folder) = (pairs(&expected), TempDir::new().unwrap());
    let recall = |retriever: Retriever| pairs.evaluate(&retriever, 14, |_| {}).unwrap().recall_at_1;
    assert!(
        recall(Retriever::new(model.clone(), &expected.index(&model), &device()).unwrap()) < 0.5
    );
    run(FineTuning::new().epochs(30).learning_rate(0.02), &model, &folder).unwrap();
    assert_eq!(recall(Retriever::open(&folder, None, &device()).unwrap()), 1.0);
}

#[test]
fn a_fresh_model_learns_and_its_seed_decides_the_run() {
    let losses = |seed| {
        let model = T5::small(open(data("original")).tokenizer().clone(), seed, &device()).unwrap();
        let folder = TempDir::new().unwrap();
        let losses = run(FineTuning::new().epochs(2), &model, &folder).unwrap();
        assert!(T5::open(&folder, &device()).is_ok());
        losses
    };
    let first = losses(1);
    assert!(first[1] < first[0], "{first:?}");
    assert_eq!(first, losses(1));
    assert_ne!(first, losses(2));
}

#[test]
fn a_run_that_diverges_saves_nothing_broken() {
    let (model, folder) = (open(data("original")), TempDir::new().unwrap());
    let error = run(FineTuning::new().max_steps(1).learning_rate(1e300), &model, &folder);
    assert_fails(error, ErrorKind::Diverged { step: 1, saved: 0 }, "not finite at step 1");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_run_that_cannot_work_is_refused_before_it_starts() {
    let (model, empty) = (open(data("original")), TempDir::new().unwrap());
    let error = |settings, model: &T5, folder| run(settings, model, folder).unwrap_err();
    assert_says(error(FineTuning::new().batch_size(0), &model, &empty), &["batch size"]);
    assert_says(error(FineTuning::new().learning_rate(f64::NAN), &model, &empty), &["rate"]);
    let short = ModelOptions::new().max_tokens(5).apply_to(&model).unwrap();
    assert_says(error(FineTuning::new(), &short, &empty), &["where is the louvre", "to 5"]);
    let used = fixture::copy("gated");
    assert_says(error(FineTuning::new(), &model, &used), &["is not empty"]);

    let (strangers, index) = (Pairs::from_iter([("q", "nobody")]), Expected::read().index(&model));
    let result = FineTuning::new().train(&model, &strangers, &index, &empty, |_| {});
    assert_fails(result, ErrorKind::Input, "no pair names an item of the");
}

#[test]
fn the_limit_on_tokens_is_the_models_own_and_binds_only_the_training_rows() {
    let (model, folder) = (open(data("original")), TempDir::new().unwrap());
    let (index, file) = (Expected::read().index(&model), folder.path().join("pairs.csv"));
    let long = "x".repeat(5000);
    fs::write(&file, format!("query,item,split\nwho,rome,train\n{long},oslo,dev\n")).unwrap();
    let pairs = Pairs::read(&file, "train", &ReadOptions::new()).unwrap();
    let (settings, mut last) = (FineTuning::new().max_steps(1), None);
    settings
        .train(&model, &pairs, &index, folder.path().join("a"), |step| last = Some(step))
        .unwrap();
    assert!(last.is_some_and(|step| step.saved && step.validation.is_none()));

    let wide = ModelOptions::new().max_tokens(4000).apply_to(&model).unwrap();
    let pairs = Pairs::from_iter([(long, "oslo")]);
    let error = settings.train(&wide, &pairs, &index, folder.path().join("b"), |_| ()).unwrap_err();
    assert_says(error, &["to 4000"]);
}

#[test]
fn pairs_are_read_from_tables_and_json() {
    let folder = TempDir::new().unwrap();
    let read = |file: &str, text: &str| {
        fs::write(folder.path().join(file), text).unwrap();
        Pairs::read(folder.path().join(file), "train", &ReadOptions::new())
    };
    let files = [
        ("a.tsv", "split\tquestion\ttitle\ntest\twho?\toslo\ntrain\twhere, then?\trome\n"),
        ("b.csv", "\u{feff}Item,Query\r\nrome,\"where, then?\"\r\n"),
        ("c.jsonl", "{\"text\": \"where, then?\", \"item\": \"rome\"}\n"),
        ("d.tsv", "where, then?\trome\n"),
    ];
    for (file, text) in files {
        assert!(read(file, text).unwrap().iter().eq([("where, then?", "rome")]), "{file}");
    }
    let numeric = read("d.tsv", "where?\trome\nwhich novel?\t1984\n").unwrap();
    assert!(numeric.iter().eq([("where?", "rome"), ("which novel?", "1984")]));
    let typo = read("e.csv", "query,item,split\nwho,rome,train\nwhy,oslo,trian\n").unwrap();
    assert_says(&typo.warnings()[0], &["line 3", "trian"]);
    let gap = read("e.csv", "query,item,split\nwho,rome,train\nwhy,,dev\n").unwrap_err();
    assert_says(gap, &["an item", "line 3"]);
    let error = |text| read("e.csv", text).unwrap_err();
    assert_says(error("query,item\nwho,rome\nwhy,\n"), &["e.csv", "line 3", "an item"]);
    assert_says(error("query,city\nwho,rome\n"), &["query and item", "city"]);
    assert_says(error("query,item,split\nwho,rome,dev\n"), &["train", "dev"]);
}
