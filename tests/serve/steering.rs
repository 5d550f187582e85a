//! Exact search, boosts, allow lists and sampling, as JSON asks for them.

use burn_static::{
    Catalog, Index,
    retrieve::{Query, Search},
};
use serde_json::{Value, json};

use crate::{
    model::Echo,
    shop::{ROWS, Shop, index_of, names, retriever},
};

/// A query after the mug, with these fields too.
fn with(mut fields: Value) -> Value {
    fields["history"] = json!(["mug"]);
    fields
}

fn boosts(answer: &Value) -> Vec<f64> {
    let boost = |hit: &Value| hit["score"].as_f64().unwrap() - hit["log_prob"].as_f64().unwrap();
    answer["hits"].as_array().unwrap().iter().map(|hit| boost(hit).round()).collect()
}

#[test]
fn exact_search_finds_and_proves_what_a_narrow_beam_misses() {
    // The model likes the first code of `far`, and none of its others.
    let index = index_of("mug,0 2 2,Mug,3\nfar,0 7 7,Far,1\nnear,1 2 2,Near,1\n");
    let plain = retriever(&Echo::default(), &index);
    let query = Query::from_history(["mug"]).exclude(["mug"]).beam(1);
    let queries = [query.clone(), query.clone().search(Search::Beam), query.search(Search::Exact)];
    let exact = plain.with_search(Search::Exact).with_blocked(["sofa"]).with_index(&index).unwrap();
    for (retriever, default) in [(plain, ("far", 0)), (exact, ("near", 1))] {
        let answers: Vec<_> =
            retriever.retrieve(&queries).into_iter().map(Result::unwrap).collect();
        let found: Vec<_> = answers.iter().map(|it| (&*it.hits[0].item, it.proven)).collect();
        assert_eq!(found, [default, ("far", 0), ("near", 1)]);
    }
}

#[test]
fn boosts_and_an_allow_list_combine_with_the_other_rules() {
    let shop = Shop::open();
    for search in ["beam", "exact"] {
        let ask = |mut fields: Value| {
            fields["search"] = search.into();
            shop.client.ask(&with(fields))
        };
        let answer = ask(json!({"boost": {"jug": 30, "mug": -900, "sofa": 1}}));
        assert_eq!(names(&answer), ["jug", "kettle", "7", "mug"]);
        assert_eq!(boosts(&answer), [30.0, 0.0, 0.0, -900.0]);
        assert_eq!((&answer["proven"], &answer["unknown_items"]), (&json!(4), &json!(["sofa"])));

        let by_price = json!({"attribute": "Price", "weight": 4});
        let answer =
            ask(json!({"boost_by": by_price, "boost": {"jug": 99}, "where": "price < 20"}));
        assert_eq!(
            (names(&answer), boosts(&answer)),
            (vec!["jug", "7", "mug"], vec![131.0, 48.0, 12.0])
        );

        let answer = ask(json!({"allow": ["jug", 7, "kettle", "vase"], "exclude": ["kettle"]}));
        assert_eq!(
            (names(&answer), &answer["unknown_items"]),
            (vec!["7", "jug"], &json!(["vase"]))
        );
        assert!(names(&ask(json!({"allow": []}))).is_empty());
    }
}

#[test]
fn a_date_boosts_by_its_days_and_splits_a_shared_id() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("items.csv");
    let rows = "old,1 1,2020-01-01\nnone,1 1,\nnew,1 1,2020-01-31\n";
    std::fs::write(&path, format!("item_id,semantic_id,added\n{rows}")).unwrap();
    let retriever =
        retriever(&Echo::default(), &Index::build(&Catalog::read(path).unwrap()).unwrap());
    let query = Query::from_history(["old"]).boost_by("added", 0.1);
    let answer = json!(retriever.retrieve(&[query]).remove(0).unwrap());
    assert_eq!(
        (names(&answer), boosts(&answer)),
        (vec!["new", "old", "none"], vec![3.0, 0.0, 0.0])
    );
}

#[test]
fn a_blocked_item_is_neither_boosted_nor_allowed() {
    let retriever = retriever(&Echo::default(), &index_of(ROWS)).with_blocked(["kettle"]);
    let query = Query::from_history(["mug"]).top_k(1);
    let queries = [
        query.clone().boost([("kettle", 99.0)]),
        query.clone().boost_by("price", 9.0),
        query.allow(["kettle", "jug"]),
    ];
    let first = |answer: Result<_, _>| names(&json!(answer.unwrap()))[0].to_owned();
    assert_eq!(
        Vec::from_iter(retriever.retrieve(&queries).into_iter().map(first)),
        ["mug", "7", "jug"]
    );
}

#[test]
fn a_seeded_answer_does_not_depend_on_its_batch() {
    let shop = Shop::open();
    let drawn = |seed: usize| with(json!({"seed": seed, "temperature": 50, "top_k": 1 + seed % 2}));
    let together = shop.client.ask(&(0..12).map(drawn).collect());
    let alone: Vec<_> = (0..12).map(|seed| shop.client.ask(&drawn(seed))).collect();
    assert_eq!(together, json!(alone));
    assert!(alone.iter().all(|answer| answer["proven"] == 0));
    assert!(alone.iter().step_by(2).any(|answer| names(answer) != names(&alone[0])));
}

#[test]
fn widths_and_the_length_penalty_reach_the_search() {
    let shop = Shop::open();
    assert_eq!(names(&shop.client.ask(&with(json!({"widths": [1]})))), ["mug"]);
    let hit = &shop.client.ask(&with(json!({"length_penalty": 1})))["hits"][1];
    assert!(
        (hit["score"].as_f64().unwrap() * 3.0 - hit["log_prob"].as_f64().unwrap()).abs() < 1e-5
    );
}

#[test]
fn what_does_not_go_together_is_refused_by_its_field() {
    let shop = Shop::open();
    let by = |attribute: &str, weight: f64| json!({"attribute": attribute, "weight": weight});
    let many: Vec<_> = (0..10_001).collect();
    for (fields, field, reason) in [
        (json!({"search": "best"}), "search", "`auto`, `beam`, `exact`"),
        (json!({"search": "exact", "seed": 1}), "seed", "exact search"),
        (json!({"search": "exact", "budget": 65537}), "budget", "from 1 to 65536"),
        (json!({"budget": 10}), "budget", "is for exact search"),
        (json!({"temperature": 0}), "temperature", "from 0.001 to 1000"),
        (json!({"temperature": 1, "boost": {"jug": 1}}), "boost", "sampling"),
        (json!({"seed": 1, "length_penalty": 1}), "seed", "length penalty"),
        (json!({"length_penalty": 1, "boost_by": by("price", 1.0)}), "boost_by", "length penalty"),
        (json!({"length_penalty": 11}), "length_penalty", "from -10 to 10"),
        (json!({"widths": [5, 0]}), "widths", "got 0"),
        (json!({"boost": {"jug": -1001}}), "boost", "\"jug\" must be from -1000 to 1000"),
        (json!({"boost": ["jug"]}), "boost", "a number for each name"),
        (json!({"boost_by": by("price", 100.0)}), "boost_by", "\"kettle\" must be from"),
        (json!({"boost_by": by("title", 1.0)}), "boost_by", "a number or a date"),
        (json!({"boost_by": by("margin", 1.0)}), "boost_by", "no attribute"),
        (json!({"allow": many}), "allow", "the limit is 10000"),
    ] {
        shop.client.post("/retrieve", with(fields)).refused(400, Some(field), reason);
    }
    let twice = r#"{"history": [], "boost": {"jug": 1, "jug": 2}}"#;
    shop.client.post("/retrieve", twice).refused(400, Some("boost"), "given twice");
}

#[test]
fn metrics_count_rows_calls_and_proofs() {
    let shop = Shop::open();
    // The root, 3 first codes and 4 second ones; and then one path.
    shop.client
        .ask(&json!([with(json!({})), with(json!({"seed": 1, "beam": 1, "allow": ["jug"]}))]));
    // One hit, which is proven, where ten were asked for.
    assert_eq!(shop.client.ask(&with(json!({"widths": [4, 4, 1]})))["proven"], 1);
    let metrics = ["model_rows", "model_calls", "proven_queries"];
    assert_eq!(metrics.map(|name| shop.client.metric(&format!("{name}_total"))), [18.0, 8.0, 1.0]);
}
