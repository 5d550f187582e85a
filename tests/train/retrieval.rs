//! Queries by item name.

use burn_static::{BeamSearch, ErrorKind, retrieve::Query};

use crate::{
    failure::assert_fails,
    support::{ask, catalog_csv, committed, committed_model, device, index_of, names},
};

#[test]
fn filters_exclusions_and_blocks_remove_items_and_change_no_score() {
    let query = || Query::from_history(["i3"]).top_k(24);
    let all = ask(committed(), query());
    assert!((all.hits.iter().map(|hit| hit.score.exp()).sum::<f32>() - 1.0).abs() < 1e-4);

    let blocked = committed().with_blocked(["i1", "absent"]);
    let some = ask(&blocked, query().matching("price < 12").exclude(["i10", "absent"]));
    let stays =
        |name: &str| name[1..].parse::<u32>().unwrap() < 12 && !["i1", "i10"].contains(&name);
    let expected: Vec<_> = all.hits.iter().filter(|hit| stays(&hit.item)).collect();
    assert_eq!(names(&some), Vec::from_iter(expected.iter().map(|hit| &hit.item)));
    assert!(some.hits.iter().zip(expected).all(|(a, b)| (a.score - b.score).abs() < 1e-4));
    assert_eq!(ask(committed(), query().prefix([2, 1])).hits.len(), 2);
    assert_eq!(ask(committed(), query().matching("price > 99")).hits, []);
}

#[test]
fn a_long_history_counts_by_its_latest_known_items() {
    let latest = ask(committed(), Query::from_history(["i1", "i8", "i15", "i22"]));
    let long = ["i5"; 5000].into_iter().chain(["i1", "x", "i8", "i15", "y", "i22", "x"]);
    let answer = ask(committed(), Query::from_history(long));
    assert_eq!(answer.hits, latest.hits);
    assert_eq!(answer.unknown_items, ["x", "y"]);
    assert_eq!(ask(committed(), Query::from_history(["x"])).hits.len(), 10);
}

#[test]
fn a_bad_query_fails_alone_and_a_batch_changes_no_answer() {
    let queries = [
        Query::from_history(["i2"]).top_k(3),
        Query::from_history(["i2"]).matching("colour = 1"),
        Query::from_history(["i4", "i11"]).beam(5),
        Query::from_text("a mug"),
        Query::from_history(["i6"]).top_k(0),
        Query::from_history(["i9", "i16", "i23"]).matching("price > 3"),
    ];
    let answers = committed().retrieve(&queries);
    let fields: Vec<_> = answers.iter().map(|answer| answer.as_ref().err()?.field()).collect();
    assert_eq!(fields, [None, Some("where"), None, Some("text"), Some("top_k"), None]);
    for (query, answer) in queries.into_iter().zip(answers) {
        answer
            .iter()
            .for_each(|answer| assert_eq!(names(answer), names(&ask(committed(), query.clone()))));
    }
}

#[test]
fn json_errors_name_the_field() {
    let query = Query::from_json(br#"{"history": [7, "a"], "where": "x", "top_k": 2}"#);
    assert_eq!(query.unwrap(), Query::from_history(["7", "a"]).matching("x").top_k(2));
    let too_long = format!(r#"{{"history": [{}1]}}"#, "1,".repeat(10_000));
    for (json, field) in [
        (r#"{"history": "a"}"#, Some("history")),
        (r#"{"history": [1.5]}"#, Some("history")),
        (r#"{"top_k": -1}"#, Some("top_k")),
        (r#"{"top_k": 9, "beam": 3}"#, Some("beam")),
        (r#"{"topk": 1}"#, Some("topk")),
        (&too_long, Some("history")),
        ("[]", None),
        ("{} {}", None),
    ] {
        let error = Query::from_json(json.as_bytes()).unwrap_err();
        assert_eq!((error.field(), error.is_invalid()), (field, true), "{error}");
    }
}

#[test]
fn a_newer_index_brings_new_items_and_old_ones_stay_known_in_histories() {
    // Reversed, without i3, and with a counter beyond the codes that the model has.
    let csv = catalog_csv();
    let rows = csv.lines().skip(1).filter(|row| !row.starts_with("i3,"));
    let rows: Vec<_> = rows.collect::<Vec<_>>().into_iter().rev().collect();
    let newer = index_of(&format!("item,codes,price\nfresh,0 0 9,100\n{}", rows.join("\n")));
    let retriever = committed().with_index(&newer).unwrap();

    let answer = ask(&retriever, Query::from_history(["i3"]).top_k(24));
    assert_eq!((names(&answer)[0], answer.unknown_items.len()), ("i10", 0));
    assert!(names(&answer).contains(&"fresh") && !names(&answer).contains(&"i3"));
    assert_eq!(answer.index_version, newer.version());
    let answer = ask(&retriever, Query::from_history(["fresh"]).matching("price = 100"));
    assert_eq!((names(&answer), answer.unknown_items.len()), (vec!["fresh"], 0));
}

#[test]
fn a_history_holds_only_for_the_index_that_it_was_made_for() {
    let model = committed_model();
    let stale = model.history(&["i3"]);
    let newer = index_of(&catalog_csv().replace("i0,0 0 0,0\n", ""));
    let (model, newer) = (model.for_index(&newer).unwrap(), newer.to_device(&device()).unwrap());
    let search = |history| BeamSearch::new(4).run(&model, &[history], &newer);
    assert!(search(stale).unwrap_err().to_string().contains("for another index"));
    assert_eq!(search(model.history(&["i3"])).unwrap().remove(0).unwrap().len(), 4);
}

#[test]
fn an_index_of_other_codebooks_is_refused() {
    for rows in ["i0,0 0 0 0\ni1,0 1 1 1", "i0,3 0 0\ni1,2 1 1", "a,900 0 0\nb,901 1 1"] {
        let result = committed().with_index(&index_of(&format!("item,codes\n{rows}")));
        assert_fails(result, ErrorKind::Mismatch, "the index does not suit the model");
    }
}
