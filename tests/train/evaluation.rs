//! Metrics against values that are worked out here.

use burn_static::{
    ErrorKind,
    retrieve::{Query, Retriever},
    train::{Evaluation, Interactions, Metrics, Report, Split},
};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    support::{
        ask, catalog_csv, committed, committed_model, device, index, index_of, interactions, names,
        sequences, tiny,
    },
};

fn users(all: &[&str]) -> Interactions {
    Interactions::from_sequences(all.iter().map(|user| user.split(' ')))
}

fn evaluate(with: Evaluation, data: &Interactions) -> Report {
    with.run(&committed_model(), data, |_, _| ()).unwrap()
}

#[track_caller]
fn assert_metrics(got: Metrics, expected: [f64; 5]) {
    let all = [got.recall_at_1, got.recall_at_5, got.recall_at_10, got.ndcg_at_5, got.ndcg_at_10];
    assert!(
        all.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9),
        "{all:?}, not {expected:?}"
    );
}

#[test]
fn metrics_follow_their_definitions() {
    // Ranks 1, 3 and 7 gain 1, 1/2 and 1/3.
    let metrics = Metrics::of([Some(0), Some(2), Some(6), Some(10), None]);
    assert_metrics(metrics, [0.2, 0.4, 0.6, 1.5 / 5.0, (1.5 + 1.0 / 3.0) / 5.0]);
    assert_metrics(Metrics::of([]), [0.0; 5]);
}

#[test]
fn baselines_count_only_what_precedes_the_held_out_items() {
    let data = users(&["i5 i9 i5 i9", "i5 i9 i5 i8 i5", "i8 i0", "i3 gone"]);
    // By count: i5 (4), i9 (2), i8 (2), i3, then i0. i8 is before i9 in the catalogue.
    let report = evaluate(Evaluation::new(), &data);
    assert_eq!(report.baselines.popularity, Metrics::of([Some(2), Some(0), Some(4), None]));
    // i9 follows i5 twice and i8 once. Nothing follows i8.
    assert_eq!(report.baselines.transitions, Metrics::of([Some(0), Some(0), Some(4), None]));
    assert_eq!((report.users, report.unknown.items, report.unknown.interactions), (4, 1, 1));

    let unseen = evaluate(Evaluation::new().exclude_seen(true), &data);
    assert_eq!(unseen.baselines.popularity, Metrics::of([None, None, Some(3), None]));
    // Before the validation items: i5 (3), i9 (2), then i0, i1, i2, i3, i4, i6, i7, i8.
    let earlier = evaluate(Evaluation::new().split(Split::Validation), &data);
    assert_eq!(earlier.baselines.popularity, Metrics::of([Some(0), Some(9), Some(9), Some(5)]));
}

#[test]
fn the_co_occurrence_baseline_reads_further_than_the_last_item() {
    // Before the test items, i2 and i3 each follow i1 once. But i3 also comes two places after i7.
    let data = users(&["i7 i6 i3 x", "i1 i2 x", "i1 i3 x", "i2 x", "i2 x", "i7 i1 i3"]);
    let baselines = evaluate(Evaluation::new(), &data).baselines;
    let only_last = |rank| Metrics::of([None, None, None, None, None, Some(rank)]);
    assert_eq!((baselines.transitions, baselines.co_occurrence), (only_last(1), only_last(0)));
}

#[test]
fn the_model_is_ranked_by_item_as_retrieval_ranks_it() {
    // `twin` shares the ID of i10, and so takes the place after it.
    let index = index_of(&(catalog_csv() + "twin,1 1 0,1\n"));
    let model = committed_model().for_index(&index).unwrap();
    let retriever = Retriever::new(model.clone(), &index, &device()).unwrap();
    let lines = ["i20 i3 i10", "i20 i3 twin", "i1 i2 i2", "i4 i6", "i7", "i9 i0 i13", "i5 i12 i18"];
    for exclude_seen in [false, true] {
        let ranks = lines.map(|line| {
            let mut history: Vec<_> = line.split(' ').collect();
            let target = history.pop().unwrap();
            let seen = history.iter().copied().filter(|_| exclude_seen);
            let answer = ask(&retriever, Query::from_history(history.clone()).exclude(seen));
            names(&answer).iter().position(|&name| name == target)
        });
        assert_eq!(ranks[..2], [Some(0), Some(1)]);
        let evaluation = Evaluation::new().exclude_seen(exclude_seen);
        assert_eq!(
            evaluation.run(&model, &users(&lines), |_, _| ()).unwrap().model,
            Metrics::of(ranks)
        );
    }
}

#[test]
fn without_the_constraint_only_a_full_catalogue_has_every_id() {
    // Every one of the 4 x 3 x 2 IDs exists, so the constraint changes nothing.
    let data = users(&["i1 i8 i15", "i4 i6", "i2 i9 i3", "i0 i7 i20", "i11 i5"]);
    let full = evaluate(Evaluation::new(), &data);
    assert_eq!((full.unconstrained.metrics, full.unconstrained.invalid_share), (full.model, 0.0));

    // Three items leave 4 x 3 x 1 ways to spell an ID, so at least 7 of any 10 do not exist.
    let few = index_of("item,codes\ni0,0 0 0\ni8,1 2 0\ni20,3 2 0\n");
    let model = committed_model().for_index(&few).unwrap();
    let report = Evaluation::new().run(&model, &users(&["i1 i8", "i13 i20"]), |_, _| ()).unwrap();
    assert!((0.7..=0.9).contains(&report.unconstrained.invalid_share), "{report:?}");
    assert_eq!(report.model.recall_at_5, 1.0);
}

#[test]
fn cold_start_measures_the_users_whose_item_was_held_out_of_training() {
    let (folder, data) = (TempDir::new().unwrap(), interactions());
    let run = tiny().hold_out("price >= 20").start(&index(), &data, &folder, &device()).unwrap();
    let model = run.finish().unwrap();
    assert_eq!(model.index().items().len(), 20);
    assert_eq!(Retriever::open(&folder, None, &device()).unwrap().index(), &index());
    let evaluation = Evaluation::new().cold_start(true);
    assert_fails(
        evaluation.run(&model, &data, |_, _| ()),
        ErrorKind::Input,
        "no user's held-out item is new to",
    );

    let mut last_progress = (0, 1);
    let model = model.for_index(&index()).unwrap();
    let report = evaluation.run(&model, &data, |done, all| last_progress = (done, all)).unwrap();
    let cold = report.cold_start.unwrap();
    let is_new = |items: &&Vec<String>| items.last().unwrap()[1..].parse::<u32>().unwrap() >= 20;
    assert_eq!((cold.new_items, cold.users), (4, sequences().iter().filter(is_new).count()));
    assert_eq!(last_progress.0, last_progress.1);
    assert_eq!(cold.filtered.recall_at_5, 1.0);
    let ndcg = (1.0 + 1.0 / 3f64.log2() + 0.5 + 1.0 / 5f64.log2()) / 4.0;
    assert_metrics(cold.random, [0.25, 1.0, 1.0, ndcg, ndcg]);
}

#[test]
fn an_evaluation_without_targets_or_with_a_narrow_beam_is_refused() {
    let run = |with: Evaluation| with.run(&committed_model(), &users(&["i1"]), |_, _| ());
    assert_fails(
        run(Evaluation::new().split(Split::Validation)),
        ErrorKind::Input,
        "no user has an item in this",
    );
    assert_fails(run(Evaluation::new().beam(9)), ErrorKind::Setting, "must be from 10");
}

#[test]
fn a_recommender_behind_a_retriever_has_the_same_figures_and_more_cutoffs() {
    let (data, retriever) = (users(&["i1 i8 i15", "i4 i6", "i2 i9 i3", "i0 i7 i20"]), committed());
    let report = evaluate(Evaluation::new(), &data);
    let found = Evaluation::new().at([24]).measure(retriever, &data, |_, _| ()).unwrap();
    // The catalogue has 24 items, each with its own ID.
    assert_eq!((found.by_item.recall(24), &found.by_id), (Some(1.0), &found.by_item));
    assert_eq!(found.unconstrained.unwrap().metrics.recall(24), Some(1.0));
    assert_eq!(Metrics::from(found.by_item), report.model);
}

#[test]
fn a_name_may_be_longer_in_a_log_than_in_a_query() {
    let data = users(&[&format!("{} i1 i8", "x".repeat(2000))]);
    assert_eq!(evaluate(Evaluation::new(), &data).model.recall_at_1, 1.0);
}
