//! Going on to learn the held-out items.

use burn_static::{
    ErrorKind,
    models::Recommender,
    retrieve::{Query, Retriever},
    train::{Evaluation, FitOn, Interactions, Split},
};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    support::{
        ask, device, fixture_copy, index, interactions, names, next, sequences, tensors, tiny,
        trained,
    },
};

#[test]
fn a_model_learns_the_items_that_it_is_fitted_on_and_no_later_one() {
    // No training item follows i1, which precedes the validation item i2 and the test item i3.
    let data = Interactions::from_sequences([["i5", "i9", "i1", "i2", "i3"]; 24]);
    let trainer = tiny().epochs(24).batch_size(72);
    for (fit_on, expected) in [
        (FitOn::Train, [false, false]),
        (FitOn::Validation, [true, false]),
        (FitOn::All, [true, true]),
    ] {
        let folder = trained(&trainer.clone().fit_on(fit_on), &index(), &data);
        let retriever = Retriever::open(&folder, None, &device()).unwrap();
        let user = ["i5", "i9", "i1", "i2", "i3"];
        let is_first = |at: usize| {
            names(&ask(&retriever, Query::from_history(user[..at].to_vec())))[0] == user[at]
        };
        assert_eq!([is_first(3), is_first(4)], expected, "{fit_on}");
    }
}

#[test]
fn the_test_items_never_reach_a_model_that_is_fitted_on_validation() {
    let weights = |changed: bool| {
        let mut users = sequences();
        for user in users.iter_mut().filter(|_| changed) {
            *user.last_mut().unwrap() = "i0".into();
        }
        let data = Interactions::from_sequences(users);
        let folder = trained(&tiny().fit_on(FitOn::Validation), &index(), &data);
        tensors(&folder.path().join("model.safetensors"))
    };
    assert!(weights(false) == weights(true));
}

#[test]
fn evaluation_refuses_a_split_that_was_learned() {
    let data = interactions();
    for (fit_on, expected) in [(FitOn::Validation, [true, false]), (FitOn::All, [true, true])] {
        let folder = trained(&tiny().epochs(1).fit_on(fit_on), &index(), &data);
        let model = Recommender::open(&folder, &device()).unwrap();
        let is_refused = |split| match Evaluation::new().split(split).run(&model, &data, |_, _| ())
        {
            Ok(_) => false,
            Err(error) if error.to_string().contains("fitted on the items of this split") => true,
            Err(other) => panic!("{other}"),
        };
        assert_eq!([Split::Validation, Split::Test].map(is_refused), expected, "{fit_on}");
    }
}

#[test]
fn a_run_that_is_broken_or_widened_ends_with_the_weights_of_an_unbroken_one() {
    let (data, trainer) = (interactions(), tiny().epochs(4).fit_on(FitOn::Validation));
    let weights = |folder: &TempDir| tensors(&folder.path().join("model.safetensors"));
    let whole = weights(&trained(&trainer, &index(), &data));

    // Four epochs of three steps, and then two of four.
    let broken = TempDir::new().unwrap();
    for (resumes_at, steps) in [(0, 12), (12, 2), (12, 5), (16, 4), (20, 0)] {
        let mut run = trainer.start(&index(), &data, &broken, &device()).unwrap();
        assert_eq!((run.steps_done(), run.steps(), run.epochs()), (resumes_at, 20, 6));
        (0..steps).for_each(|_| assert!(run.step().unwrap().is_some()));
    }
    assert!(weights(&broken) == whole);

    let widened = trained(&tiny().epochs(4), &index(), &data);
    assert!(weights(&widened) != whole);
    trainer.start(&index(), &data, &widened, &device()).unwrap().finish().unwrap();
    assert!(weights(&widened) == whole);
}

#[test]
fn a_fitted_run_cannot_go_back_to_validating() {
    let data = interactions();
    let folder = trained(&tiny().fit_on(FitOn::Validation), &index(), &data);
    for (trainer, message) in [
        (tiny(), "fit_on validation, not train"),
        (tiny().epochs(3).fit_on(FitOn::All), "epochs 2, not 3"),
    ] {
        let error = trainer.start(&index(), &data, &folder, &device()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let run = tiny().fit_on(FitOn::All).start(&index(), &data, &folder, &device()).unwrap();
    let refusal = Evaluation::new().run(&run.finish().unwrap(), &data, |_, _| ());
    assert_fails(refusal, ErrorKind::Mismatch, "the model was fitted on the items");
}

#[test]
fn a_folder_of_version_1_goes_on_training_and_fitting() {
    for trainer in [tiny().epochs(32), tiny().epochs(30).fit_on(FitOn::All)] {
        let (folder, data) = (fixture_copy(), interactions());
        trainer.start(&index(), &data, &folder, &device()).unwrap().finish().unwrap();
        let weights = tensors(&folder.path().join("model.safetensors"));
        assert!(weights.iter().any(|(name, _)| name == "followers.counts"));
        let retriever = Retriever::open(&folder, None, &device()).unwrap();
        for item in [0, 5, 23] {
            let answer = ask(&retriever, Query::from_history([format!("i{item}")]));
            assert_eq!(answer.hits[0].item, format!("i{}", next(item)));
        }
    }
}
