//! Learning, resuming and stopping.

use std::{fs, path::Path};

use burn_static::{
    BeamSearch, Catalog, Error, ErrorKind, Index, Scoring,
    models::Recommender,
    retrieve::{Query, Retriever, Search},
    train::{Evaluation, Interactions, Split, Trainer},
};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    support::{
        ask, device, index, index_of, interactions, names, sequences, tensors, tiny, trained,
    },
};

fn train(trainer: &Trainer, data: &Interactions, folder: &Path) -> Result<Recommender, Error> {
    trainer.start(&index(), data, folder, &device())?.finish()
}

#[test]
fn a_tiny_model_learns_a_planted_pattern_and_is_saved_as_it_was_validated() {
    let (folder, data) = (TempDir::new().unwrap(), interactions());
    let mut run = tiny().epochs(20).start(&index(), &data, &folder, &device()).unwrap();
    let steps: Vec<_> = std::iter::from_fn(|| run.step().unwrap()).collect();
    assert_eq!((steps.len(), run.steps_done()), (60, 60));
    assert!(steps[59].loss < steps[0].loss / 3.0, "{steps:?}");

    let model = run.finish().unwrap();
    let evaluate = |with: Evaluation| with.run(&model, &data, |_, _| ()).unwrap();
    let report = evaluate(Evaluation::new());
    assert!(report.model.recall_at_1 > 0.9, "{report:?}");
    assert!(report.baselines.popularity.recall_at_1 < 0.2);
    let best = steps.iter().filter_map(|step| step.epoch_end).rfind(|end| end.is_best).unwrap();
    assert_eq!(
        evaluate(Evaluation::new().split(Split::Validation).beam(20)).model,
        best.validation
    );

    let query = Query::from_history(["i3", "i10"]);
    let loaded = Retriever::open(&folder, None, &device()).unwrap();
    let kept = Retriever::new(model, &index(), &device()).unwrap();
    assert_eq!(ask(&loaded, query.clone()), ask(&kept, query));
}

/// Training and search compute the logits in different ways. IDs of mixed length, a shared one and
/// repeated items take both through every term.
#[test]
fn the_loss_is_minus_the_score_that_a_search_gives() {
    let rows = "item,codes\na,0 0 0\nb,0 0 1\nc,0 1\nd,0 1\ne,1 2 0\nf,1 0 2\ng,2\nh,0 2 1\n";
    let users = ["a b a c x y", "e f e e h x y", "g d c g x y", "h a x y", "b b f x y"];
    let data = Interactions::from_sequences(users.map(|user| user.split(' ')));
    let (folder, index) = (TempDir::new().unwrap(), index_of(rows));
    let trainer = tiny().dropout(0.0).batch_size(100).epochs(4);
    // No validation item is known, so the epochs tie and the last is kept.
    let model = trainer.start(&index, &data, &folder, &device()).unwrap().finish().unwrap();
    let mut run = trainer.epochs(5).start(&index, &data, &folder, &device()).unwrap();
    let loss = run.step().unwrap().unwrap().loss;

    let (on_device, mut scores) = (index.to_device(&device()).unwrap(), Vec::new());
    for user in users {
        let items: Vec<_> = user.split(' ').take_while(|&item| item != "x").collect();
        let histories: Vec<_> = (0..items.len()).map(|at| model.history(&items[..at])).collect();
        let search = BeamSearch::new(8).scoring(Scoring::Allowed);
        for (item, hits) in items.iter().zip(search.run(&model, &histories, &on_device).unwrap()) {
            let target = index.items().find(item).unwrap();
            let hit = hits.unwrap().into_iter().find(|hit| hit.items().contains(&target));
            scores.push(f64::from(hit.unwrap().score()));
        }
    }
    let mean = scores.iter().sum::<f64>() / scores.len() as f64;
    assert!((loss + mean).abs() < 1e-4 && loss > 0.1, "loss {loss}, mean score {mean}");
}

#[test]
fn an_id_that_starts_another_wins_only_where_the_log_says_so() {
    let cases = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases");
    let index = Index::build(&Catalog::read(cases.join("nested-ids.csv")).unwrap()).unwrap();
    let log = fs::read_to_string(cases.join("nested-ids-log.txt")).unwrap();
    // Pot's ID starts pan's.
    for wanted in ["pan", "pot"] {
        let log = log.replace("pan", wanted);
        let data = Interactions::from_sequences(log.lines().map(|line| line.split(' ').skip(1)));
        let folder = trained(&tiny().epochs(30), &index, &data);
        let retriever = Retriever::open(&folder, None, &device()).unwrap();
        for search in [Search::Beam, Search::Exact] {
            let answer = ask(&retriever, Query::from_history(["cup", "mug"]).search(search));
            assert_eq!(names(&answer)[0], wanted, "{answer:?}");
            assert!(answer.hits[1].score < -2.0, "{answer:?}");
        }
    }
}

#[test]
fn a_resumed_run_ends_with_the_weights_of_an_unbroken_one() {
    let ([whole, broken], data) = ([(); 2].map(|()| TempDir::new().unwrap()), interactions());
    train(&tiny(), &data, whole.path()).unwrap();
    for (resumes_at, steps) in [(0, 2), (0, 4), (3, 3), (6, 0)] {
        let mut run = tiny().start(&index(), &data, &broken, &device()).unwrap();
        assert_eq!(run.steps_done(), resumes_at);
        (0..steps).for_each(|_| assert!(run.step().unwrap().is_some()));
    }
    for file in ["checkpoint.safetensors", "model.safetensors"] {
        assert!(tensors(&whole.path().join(file)) == tensors(&broken.path().join(file)), "{file}");
    }
}

#[test]
fn the_last_two_items_of_each_user_never_reach_the_weights() {
    let checkpoint = |from_end: usize| {
        let (folder, mut users) = (TempDir::new().unwrap(), sequences());
        users.iter_mut().for_each(|items| {
            items.iter_mut().rev().take(from_end).for_each(|item| *item = "i0".into())
        });
        train(&tiny().epochs(1), &Interactions::from_sequences(users), folder.path()).unwrap();
        tensors(&folder.path().join("checkpoint.safetensors"))
    };
    let original = checkpoint(0);
    assert!(original == checkpoint(2));
    assert!(original != checkpoint(3));
}

#[test]
fn a_loss_that_turns_nan_stops_the_run_and_keeps_the_checkpoint() {
    let (folder, data) = (TempDir::new().unwrap(), interactions());
    train(&tiny().epochs(1), &data, folder.path()).unwrap();
    let files = || {
        ["checkpoint.safetensors", "model.safetensors"]
            .map(|f| fs::read(folder.path().join(f)).unwrap())
    };
    let before = files();
    let error = train(&tiny().learning_rate(1e30), &data, folder.path()).unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Diverged { saved: 3, .. }), "{error}");
    assert!(files() == before);
    train(&tiny(), &data, folder.path()).unwrap();
    assert!(files() != before);
}

#[test]
fn a_folder_is_not_taken_from_another_run() {
    let (folder, data) = (TempDir::new().unwrap(), interactions());
    let refusal = |trainer: Trainer, index, data| {
        trainer.start(&index, data, &folder, &device()).unwrap_err().to_string()
    };
    let run = tiny().start(&index(), &data, &folder, &device()).unwrap();
    assert!(refusal(tiny(), index(), &data).contains("another process"));
    assert_fails(
        Recommender::open(&folder, &device()),
        ErrorKind::Io(std::io::ErrorKind::NotFound),
        "the first epoch of training has not",
    );
    run.finish().unwrap();

    let fewer = Interactions::from_sequences(&sequences()[1..]);
    assert!(refusal(tiny().width(8), index(), &data).contains("width 16, not 8"));
    assert!(refusal(tiny().dropout(0.2), index(), &data).contains("dropout 0.1, not 0.2"));
    assert!(refusal(tiny(), index(), &fewer).contains("other interactions"));
    assert!(
        refusal(tiny(), index_of("item,codes\ni1,0 1\ni2,1 1"), &data)
            .contains("another catalogue")
    );
    fs::remove_file(folder.path().join("checkpoint.safetensors")).unwrap();
    assert!(refusal(tiny(), index(), &data).contains("model.safetensors would be overwritten"));
}

#[test]
fn bad_settings_and_useless_data_are_refused_before_anything_is_written() {
    let (parent, data) = (TempDir::new().unwrap(), interactions());
    let folder = parent.path().join("model");
    let [strangers, short] =
        [["x", "y"], ["i1", "i2"]].map(|user| Interactions::from_sequences([user]));
    for (trainer, data, message) in [
        (tiny().epochs(0), &data, "epochs must be from 1"),
        (tiny().width(0), &data, "width must be from 1"),
        (tiny().history(257), &data, "history must be from 1 to 256"),
        (tiny().batch_size(0), &data, "batch size must be"),
        (tiny().dropout(1.0), &data, "dropout must be"),
        (tiny().weight_decay(-1.0), &data, "weight decay must be"),
        (tiny().learning_rate(f64::NAN), &data, "learning rate must be"),
        (tiny().hold_out("price > 99"), &data, "holds out 0 of 24"),
        (tiny().hold_out("colour = 1"), &data, "colour"),
        (tiny(), &strangers, "the first is \"x\""),
        (tiny(), &short, "nothing is left"),
    ] {
        let error = train(&trainer, data, &folder).unwrap_err().to_string();
        assert!(error.contains(message) && !folder.exists(), "{error}");
    }
}

#[test]
fn catalogues_without_a_choice_still_train() {
    for rows in ["item,codes\ni1,0 0\n", "item,codes\ni1,3 1\ni2,3 1\n"] {
        let (folder, data) = (TempDir::new().unwrap(), Interactions::from_sequences([["i1"; 4]]));
        let run = tiny().batch_size(1).start(&index_of(rows), &data, &folder, &device()).unwrap();
        let report = Evaluation::new().run(&run.finish().unwrap(), &data, |_, _| ()).unwrap();
        assert_eq!(report.model.recall_at_1, 1.0);
    }
}
