//! Caps, quotas, `exclude_seen` and `id`, as JSON and KServe ask for them. The parity suite compares
//! their lists with a greedy pass.

use burn_static::retrieve::Query;
use serde_json::{Value, json};

use crate::{
    model::Echo,
    shop::{Shop, index_of, names, retriever},
};

// As in `docs/limits.md`.
const MAX_EXCLUDED: usize = 10_000;

/// After `a`, the model ranks these in this order.
const ROWS: &str = "a,0 0 0,Knob,1\nb,0 0 1,Knob,2\nc,0 0 2,Knob,3\nd,0 1 1,Mug,4\ne,0 1 2,,5\n\
                    f,0 1 3,,6\ng,1 1 1,Mug,7\nh,2 2 2,Jug,8\n";

fn shop() -> Shop {
    let shop = Shop::open();
    index_of(ROWS).save(shop.file("index.bsi")).unwrap();
    shop.client.post("/admin/reload", "").ok();
    shop
}

fn after_a(mut fields: Value) -> Value {
    fields["history"] = json!(["c", "sofa", "a"]);
    fields
}

fn quota(condition: &str, at_least: usize) -> Value {
    json!({"where": condition, "at_least": at_least})
}

#[test]
fn each_rule_gives_its_list() {
    let shop = shop();
    for (fields, expected) in [
        (json!({"caps": {}, "quotas": [], "exclude_seen": false}), "abcdefgh"),
        (json!({"exclude_seen": true, "exclude": ["b"]}), "defgh"),
        // An item without a title is in no group.
        (json!({"caps": {"Title": 1}}), "adefh"),
        (json!({"caps": {"title": 2}, "top_k": 3, "beam": 3}), "abd"),
        (json!({"quotas": [quota("price > 6", 1)], "top_k": 3, "beam": 3}), "abg"),
        (json!({"quotas": [quota("price > 7", 3)], "top_k": 3, "beam": 3}), "abh"),
        (json!({"quotas": [quota("price > 6", 1)], "where": "price < 7", "top_k": 2}), "ab"),
        // One item meets both, which frees a place for the best that was passed over.
        (json!({"quotas": [quota("price > 7", 1), quota("title = Jug", 1)], "top_k": 3}), "abh"),
        // The cap wins.
        (json!({"quotas": [quota("price = 3", 1)], "caps": {"title": 1}, "top_k": 2}), "ad"),
        (json!({"where": "title contains 'UG' and price between 4 and 7"}), "dg"),
    ] {
        assert_eq!(
            names(&shop.client.ask(&after_a(fields.clone()))).concat(),
            expected,
            "{fields}"
        );
    }
    shop.client.post("/admin/block", json!({"items": ["g"]})).ok();
    let query = after_a(json!({"quotas": [quota("price > 6", 1)], "top_k": 2, "beam": 2}));
    assert_eq!(names(&shop.client.ask(&query)), ["a", "h"]);
}

#[test]
fn a_bad_rule_is_refused_with_its_field_and_its_id() {
    let shop = shop();
    let nine = Value::from_iter((0..9).map(|at| (format!("c{at}"), json!(1))));
    for (field, value, reason) in [
        ("caps", json!({"colour": 1}), "no attribute \"colour\"; the items have"),
        ("caps", json!({"title": 0}), "must be from 1"),
        ("caps", nine, "has 9 attributes; the limit is 8"),
        ("quotas", json!([quota("price >", 1)]), "expected a value"),
        ("quotas", json!([quota("price > 1", 6), quota("price > 2", 5)]), "keep 11 places"),
        ("quotas", json!(vec![quota("price > 1", usize::MAX); 2]), "and top_k is 10"),
        ("quotas", json!(vec![quota("price > 1", 0); 9]), "the limit is 8"),
        ("quotas", json!([quota(&" ".repeat(16_385), 1)]), "the limit is 16384"),
        ("quotas", json!([{"where": "price > 1"}]), "at_least"),
        ("exclude_seen", json!("yes"), "expected a boolean"),
        ("budget", json!(5), "is for exact search"),
    ] {
        let reply = shop.client.post("/retrieve", after_a(json!({field: value, "id": "u7"})));
        reply.refused(400, Some(field), reason);
        assert_eq!(reply.json(400)["id"], "u7");
    }
    let twice = r#"{"history": [], "caps": {"title": 1, "title": 2}}"#;
    shop.client.post("/retrieve", twice).refused(400, Some("caps"), "given twice");
}

#[test]
fn an_id_comes_back_as_it_was_sent() {
    let shop = shop();
    let ids = [json!("007"), json!(7), json!(u64::MAX), json!(-1)];
    let answers = shop.client.ask(&ids.iter().map(|id| after_a(json!({"id": id}))).collect());
    assert!(answers.as_array().unwrap().iter().map(|answer| &answer["id"]).eq(&ids));
    assert_eq!(shop.client.ask(&after_a(json!({}))).get("id"), None);
    for id in [json!(1.5), json!(["a"]), json!("x".repeat(1025))] {
        shop.client.post("/retrieve", after_a(json!({"id": id}))).refused(
            400,
            Some("id"),
            "integer",
        );
    }
}

#[test]
fn the_rules_are_tensors_or_parameters_of_kserve() {
    let shop = shop();
    let tensor = |name, datatype, data| json!({"name": name, "datatype": datatype, "shape": [2, 1], "data": data});
    let quotas = json!([quota("price > 7", 1)]).to_string();
    let inputs = [
        tensor("history", "BYTES", json!(["a", "a"])),
        tensor("exclude_seen", "BOOL", json!([true, false])),
        tensor("quotas", "BYTES", json!(["", quotas])),
        tensor("id", "BYTES", json!(["first", ""])),
    ];
    let request = json!({
        "inputs": inputs, "parameters": {"caps": {"title": 1}, "top_k": 2},
        "outputs": [{"name": "item"}, {"name": "answer"}],
    });
    let outputs = &shop.client.post("/v2/models/retriever/infer", request).ok()["outputs"];
    assert_eq!(outputs[0]["data"], json!(["b", "d", "a", "h"]));
    assert!(outputs[1]["data"][0].as_str().unwrap().starts_with(r#"{"id":"first","#));
}

#[test]
fn the_seen_items_may_pass_the_limit_on_exclusions() {
    let names = Vec::from_iter((0..MAX_EXCLUDED + 101).map(|item| format!("i{item}")));
    let index = index_of(&String::from_iter(names.iter().map(|name| format!("{name},0 0 0,,1\n"))));
    let query = Query::from_history(&names[..100]).exclude_seen().exclude(&names[101..]);
    let hits = retriever(&Echo::default(), &index).retrieve_one(&query).unwrap().hits;
    assert_eq!(Vec::from_iter(hits.iter().map(|hit| &hit.item)), ["i100"]);
}

#[test]
fn a_selection_whose_time_runs_out_gives_the_hits_that_it_has() {
    let shop = shop();
    let pause = shop.model.pause_after(1);
    let fields = json!({"caps": {"title": 1}, "top_k": 2, "beam": 2, "timeout_ms": 2000});
    let pending = shop.client.begin(&after_a(fields));
    crate::shop::eventually(|| shop.model.batches().len() == 2);
    std::thread::sleep(std::time::Duration::from_millis(2000));
    drop(pause);
    let answer = pending.finish().ok();
    assert_eq!((names(&answer), &answer["timed_out"]), (vec!["a"], &json!(true)));
}

#[test]
fn the_metrics_count_empty_answers_and_unknown_history_items() {
    let shop = shop();
    let unknown_allowed = after_a(json!({"allow": ["bed"]}));
    shop.client.ask(&json!([after_a(json!({})), unknown_allowed, {"history": ["b"]}]));
    let series = ["empty_answers_total", "history_items_total", "unknown_history_items_total"];
    assert_eq!(series.map(|name| shop.client.metric(name)), [1.0, 7.0, 2.0]);
}
