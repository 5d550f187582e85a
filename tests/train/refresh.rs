//! Going on from a model, on a longer log and a larger catalogue.

use burn_static::{
    ErrorKind,
    retrieve::{Next, Query, Retriever},
    train::{Evaluation, FitOn, Interactions, Trainer},
};
use tempfile::TempDir;

use crate::{
    failure::{assert_error, assert_fails},
    support::{
        ITEMS, ask, catalog_csv, device, fixture, index, index_of, interactions, log_of, names,
        next, note, sequences, tensors, trained, visits_csv,
    },
};

fn from(model: &str) -> Trainer {
    Trainer::from_model(fixture(model)).unwrap()
}

fn open(folder: &TempDir) -> Retriever {
    Retriever::open(folder, None, &device()).unwrap()
}

#[test]
fn the_weights_move_to_a_catalogue_in_another_order_and_with_other_codes() {
    let csv = catalog_csv();
    let (header, rows) = csv.split_once('\n').unwrap();
    let reversed = String::from_iter(rows.lines().rev().map(|row| format!("{row}\n")));
    // The second has a code so large that only those in use get a column.
    for new in ["new,1 1 5,0", "new,1 1 70000,0"] {
        let larger = index_of(&format!("{header}\n{new}\n{reversed}"));
        let still = from("model-v2").epochs(1).learning_rate(1e-9);
        let refreshed = open(&trained(&still, &larger, &interactions()));
        let old = Retriever::open(fixture("model-v2"), Some(&larger), &device()).unwrap();
        // An empty history has no counts, and so shows the network alone.
        for history in [&[][..], &["i20", "i3"]] {
            let query = Query::from_history(history.iter().copied()).top_k(3);
            let [got, expected] = [&refreshed, &old].map(|model| ask(model, query.clone()));
            assert_eq!(names(&got), names(&expected));
            for (got, expected) in got.hits.iter().zip(&expected.hits) {
                assert!((got.score - expected.score).abs() < 1e-3, "{got:?}, {expected:?}");
            }
        }
    }
}

#[test]
fn it_learns_a_new_item_and_keeps_what_it_knew() {
    let mut longer = sequences();
    longer.extend(vec![["i3", "new", "i2", "i9", "i16"].map(String::from).to_vec(); 12]);
    let larger = index_of(&(catalog_csv() + "new,0 1 2,0\n"));
    let trainer = from("model-v1").learning_rate(0.01);
    let folder = trained(&trainer, &larger, &Interactions::from_sequences(longer));
    let model = open(&folder);
    let first = |last: &str| names(&ask(&model, Query::from_history([last])))[0].to_owned();
    assert_eq!(first("new"), "i2");
    let kept = (0..ITEMS).filter(|&item| first(&format!("i{item}")) == format!("i{}", next(item)));
    assert!(kept.count() >= ITEMS - 2);
}

#[test]
fn it_takes_in_the_new_days_and_then_refuses_to_be_measured_on_them() {
    let news = (0..40).map(|user| format!("late{user},u{user},i23,2024-04-01\n"));
    let log = log_of(&(visits_csv(12) + &String::from_iter(news)));
    let folder = trained(&from("model-v4"), &index(), &log);
    let place = |model: &Retriever| {
        let answer = ask(model, Query::from_history([""; 0]).next(Next::Visit).top_k(ITEMS));
        names(&answer).iter().position(|&name| name == "i23").unwrap()
    };
    let old = Retriever::open(fixture("model-v4"), None, &device()).unwrap();
    assert!(place(&open(&folder)) < 3 && place(&old) > 15);

    let april = Evaluation::new().since("2024-04-01");
    april.measure(&old, &log, |_, _| ()).unwrap();
    assert_fails(
        april.measure(&open(&folder), &log, |_, _| ()),
        ErrorKind::Mismatch,
        "so it would be measured on what",
    );
}

#[test]
fn what_the_earlier_model_has_seen_stays_on_record() {
    let log = log_of(&visits_csv(12));
    let trainer = from("model-v4").epochs(1).fit_on(FitOn::Train);
    let folder = trained(&trainer, &index(), &log);
    let (new, old) = (note(folder.path()), note(&fixture("model-v4")));
    assert_eq!((&new["last_day"], &new["fitted_on"]), (&old["last_day"], &"all".into()));
    trainer.start(&index(), &log, &folder, &device()).unwrap();
}

#[test]
fn an_interrupted_refresh_ends_with_the_same_weights_and_only_from_the_same_model() {
    let (trainer, data, folder) =
        (from("model-v2").epochs(2), interactions(), TempDir::new().unwrap());
    let mut run = trainer.start(&index(), &data, &folder, &device()).unwrap();
    while run.step().unwrap().unwrap().epoch < 2 {}
    drop(run);
    let error = from("model-v1").epochs(2).start(&index(), &data, &folder, &device()).unwrap_err();
    assert_error(&error, ErrorKind::Conflict, "choose another folder");
    trainer.start(&index(), &data, &folder, &device()).unwrap().finish().unwrap();
    let [resumed, whole] = [&folder, &trained(&trainer, &index(), &data)]
        .map(|folder| tensors(&folder.path().join("model.safetensors")));
    assert!(resumed == whole);
}

#[test]
fn other_ids_and_another_width_are_refused_before_anything_is_written() {
    let (folder, data) = (TempDir::new().unwrap(), interactions());
    let row = |at| format!("i{at},{} {} {}\n", at % 4, at % 3, at % 2);
    let moved =
        index_of(&format!("item_id,semantic_id\n{}", String::from_iter((0..ITEMS).map(row))));
    let refusal = |trainer: Trainer, index| {
        trainer.start(&index, &data, &folder, &device()).unwrap_err().to_string()
    };
    assert!(refusal(from("model-v2"), moved).contains("same codebooks"));
    assert!(refusal(from("model-v2").width(8), index()).contains("the earlier model's, 16"));
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_model_that_has_learned_unknown_days_is_never_measured_by_time() {
    let log = log_of(&visits_csv(5));
    let folder = trained(&from("model-v2").epochs(1), &index(), &log.until("2024-02-01").unwrap());
    let found = Evaluation::new().since("2024-02-01").measure(&open(&folder), &log, |_, _| ());
    assert_fails(found, ErrorKind::Mismatch, "the model does not record the days");
    assert!(open(&folder).predicts_visits());
}

#[test]
fn a_log_without_dates_or_without_its_first_or_last_days_does_not_replace_a_dated_one() {
    let refusal = |log: Interactions| {
        from("model-v4")
            .start(&index(), &log, TempDir::new().unwrap(), &device())
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(interactions()).contains("no dates"));
    assert!(refusal(log_of("user,item,date\nann,i1,2024-04-01\n")).contains("whole log"));
    assert!(refusal(log_of(&visits_csv(11))).contains("ends on 2024-03-15"));
}
