//! The queue. The model is paused, so that what is waiting does not depend on timing.

use std::net::TcpStream;

use serde_json::json;

use crate::shop::{Shop, eventually, names, query};

#[test]
fn whatever_waits_goes_in_one_batch_and_gets_the_answer_it_would_alone() {
    let shop = Shop::with(|server| server.batch(3));
    let queries = [
        query("mug"),
        json!({"history": ["jug"], "top_k": 1}),
        json!({"history": ["7"], "where": "price < 10"}),
        json!({"history": ["kettle"], "exclude": ["kettle"]}),
    ];
    let pause = shop.model.pause();
    let first = shop.occupy("first");
    let waiting: Vec<_> = queries.iter().zip(1..).map(|(body, n)| shop.enqueue(body, n)).collect();
    drop(pause);
    first.finish().ok();
    let together: Vec<_> = waiting.into_iter().map(|pending| pending.finish().ok()).collect();
    assert_eq!(shop.model.batches(), [&["first"][..], &["mug", "jug", "7"], &["kettle"]]);
    assert_eq!(together, queries.map(|body| shop.client.ask(&body)));
}

#[test]
fn workers_run_batches_at_the_same_time() {
    let shop = Shop::with(|server| server.workers(2));
    let pause = shop.model.pause();
    let (mug, jug) = (shop.occupy("mug"), shop.occupy("jug"));
    drop(pause);
    assert_eq!([names(&mug.finish().ok())[0], names(&jug.finish().ok())[0]], ["mug", "jug"]);
}

#[test]
fn a_bad_query_fails_alone() {
    let shop = Shop::open();
    let good = shop.client.ask(&query("mug"));
    for (bad, status, field, reason) in [
        (query("panic"), 500, None, "the model panicked"),
        (query("error"), 500, None, "out of order"),
        (query("nan"), 500, None, "NaN"),
        (json!({"history": [], "where": "colour = 1"}), 400, Some("where"), "colour"),
        (json!({"history": [], "top_k": "ten"}), 400, Some("top_k"), "invalid type"),
        (json!({"history": [], "topk": 1}), 400, Some("topk"), "unknown field"),
        (json!({"text": "a mug"}), 400, Some("text"), "reads `history` only"),
        (json!({}), 400, Some("history"), "is missing"),
        (json!(5), 400, None, "a JSON object"),
    ] {
        let alone = shop.client.post("/retrieve", &bad);
        alone.refused(status, field, reason);
        let together = shop.client.ask(&json!([query("mug"), bad, query("mug")]));
        assert_eq!(together, json!([good, alone.json(status), good]));
    }
}

#[test]
fn a_full_queue_refuses_a_whole_request_and_then_recovers() {
    let shop = Shop::with(|server| server.queue(3));
    let pause = shop.model.pause();
    let first = shop.occupy("first");
    let two = shop.enqueue(&json!([query("mug"), query("jug")]), 2);

    let refusal = shop.client.post("/retrieve", json!([query("late"), query("late")]));
    refusal.refused(429, None, "the queue is full");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    let third = shop.enqueue(&query("7"), 3);
    shop.client.post("/retrieve", query("late")).refused(429, None, "the queue is full");
    shop.client.get("/health").ok();

    drop(pause);
    for pending in [first, two, third] {
        pending.finish().ok();
    }
    shop.client.ask(&query("kettle"));
    assert_eq!(shop.model.batches().concat(), ["first", "mug", "jug", "7", "kettle"]);
}

#[test]
fn the_queries_of_a_client_that_has_gone_never_reach_the_model_and_free_their_places() {
    let shop = Shop::with(|server| server.queue(2));
    let pause = shop.model.pause();
    let first = shop.occupy("first");
    drop(shop.enqueue(&json!([query("gone"), query("gone")]), 2));
    eventually(|| shop.client.metric("queue_length") == 0.0);
    let stays = shop.enqueue(&query("mug"), 1);
    drop(shop.enqueue(&query("gone"), 2));
    eventually(|| shop.client.metric("queue_length") == 1.0);
    drop(pause);
    first.finish().ok();
    stays.finish().ok();
    assert_eq!(shop.model.batches().concat(), ["first", "mug"]);
    assert_eq!(shop.client.metric(r#"queries_total{outcome="abandoned"}"#), 3.0);
}

#[test]
fn stopping_refuses_new_clients_and_drains_the_queue() {
    let shop = Shop::open();
    let pause = shop.model.pause();
    let (first, second) = (shop.occupy("mug"), shop.enqueue(&query("jug"), 1));
    let idle = shop.client.raw("");
    shop.client.get("/health").ok();

    let stopping = std::thread::spawn(|| shop.server.stop());
    assert_eq!(idle.rest(), "");
    eventually(|| TcpStream::connect(shop.client.address).is_err());
    assert!(!stopping.is_finished());
    drop(pause);
    assert_eq!(names(&first.finish().ok())[0], "mug");
    assert_eq!(names(&second.finish().ok())[0], "jug");
    stopping.join().unwrap();
}
