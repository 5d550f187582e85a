//! Items that the log does not have.

use burn_static::retrieve::{Next, Query, Retriever};
use serde_json::json;

use crate::support::{
    ask, catalog_csv, copy_of, device, index_of, names, pinned_shop, rewrite_weights,
};

/// `near` is beside `i7`, and `far` beside `i18`. `twin` and `other` share a prefix that is new.
fn with_new(model: &Retriever) -> Retriever {
    let new = "near,1 1 2,0\nfar,3 0 2,0\ntwin,2 3 0,0\nother,2 3 1,0\n";
    model.with_index(&index_of(&(catalog_csv() + new))).unwrap()
}

/// A copy of a pinned model, which leans on its counts.
fn model(borrows: bool) -> Retriever {
    let folder = copy_of("model-v4");
    rewrite_weights(folder.path(), |note, _| {
        assert_eq!(note["counts"]["borrows"], true);
        note["counts"]["borrows"] = json!(borrows);
        note["counts"]["weight"] = json!(4);
    });
    with_new(&Retriever::open(&folder, None, &device()).unwrap())
}

/// How far the first of two items is ahead of the second.
fn lead(model: &Retriever, query: &Query, items: [&str; 2]) -> f32 {
    let hits = ask(model, query.clone().allow(items)).hits;
    let [first, second] = items.map(|item| hits.iter().find(|hit| hit.item == item).unwrap().score);
    first - second
}

#[test]
fn a_new_item_gains_from_a_latest_item_that_shares_its_prefix() {
    let (borrowing, plain) = (model(true), model(false));
    let gain = |last: &str| {
        let query = Query::from_history([last]);
        lead(&borrowing, &query, ["near", "far"]) - lead(&plain, &query, ["near", "far"])
    };
    let [beside, cousin, stranger] = ["i7", "i6", "i0"].map(gain);
    assert!(
        beside > cousin && cousin > 0.1 && stranger.abs() < 1e-4,
        "{beside} {cousin} {stranger}"
    );
    assert!(gain("i18") < -0.1);
}

#[test]
fn a_new_item_leads_to_its_new_kin_without_a_filter() {
    let first = |model| names(&ask(&model, Query::from_history(["i3", "twin"])))[0].to_owned();
    assert_eq!(first(model(true)), "other");
    assert_ne!(first(model(false)), "other");
}

#[test]
fn a_new_item_that_a_user_keeps_buying_is_in_the_next_visit() {
    let query =
        Query::from_history(["far", "i3", "far", "i5", "far", "i1", "far"]).next(Next::Visit);
    assert!(lead(&with_new(pinned_shop()), &query, ["far", "near"]) > 1.0);
}

#[test]
fn among_very_many_unsold_items_those_that_were_added_last_borrow() {
    let row = |at: usize| format!("u{at},3 {} {},0\n", at % 3, 2 + at);
    let csv = catalog_csv() + &String::from_iter((0..10_100).map(row));
    let large = pinned_shop().with_index(&index_of(&csv)).unwrap();
    let query = Query::from_history(["u0", "u10099"].repeat(3)).next(Next::Visit);
    assert!(lead(&large, &query, ["u10099", "u0"]) > 1.0);
    assert_eq!(ask(&large, query.allow(["u1"])).hits[0].score, -20.0);
}
