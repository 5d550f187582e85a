//! Deadlines, caps and the memory budget: what keeps one query from stopping the others.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use burn_static::serve::Server;
use serde_json::{Value, json};

use crate::shop::{Client, PATIENCE, ROWS, Shop, eventually, index_of, names, query};

/// All 512 IDs of three codes, so that a wide beam costs many times a narrow one.
fn large_shop(settings: impl FnOnce(Server) -> Server) -> Shop {
    let row = |n| format!("i{n},{} {} {},Thing,1\n", n / 64, n / 8 % 8, n % 8);
    let shop = Shop::with(settings);
    index_of(&String::from_iter((0..512).map(row))).save(shop.file("index.bsi")).unwrap();
    shop.server.reload().unwrap();
    shop
}

fn with_beam(last: &str, beam: usize) -> Value {
    json!({"history": [last], "beam": beam})
}

fn count(shop: &Shop, outcome: &str) -> f64 {
    shop.client.metric(&format!(r#"queries_total{{outcome="{outcome}"}}"#))
}

#[test]
fn a_cheap_query_passes_expensive_ones_that_run_or_wait() {
    let shop = large_shop(|server| server);
    let pause = shop.model.pause();
    let first = shop.occupy_with(&with_beam("i1", 1000));
    let second = shop.enqueue(&with_beam("i2", 1000), 1);
    let cheap = shop.enqueue(&with_beam("i3", 2), 2);
    drop(pause);
    let answers = [first, second, cheap].map(|pending| pending.finish().ok());
    assert_eq!(shop.model.steps(), ["i3", "i1", "i2"].map(|name| [name; 3]).concat());
    assert_eq!(answers.each_ref().map(|answer| names(answer)[0]), ["i1", "i2", "i3"]);
}

#[test]
fn a_search_ends_with_its_current_call_once_its_client_has_gone() {
    let shop = Shop::open();
    let pause = shop.model.pause();
    drop(shop.occupy("mug"));
    eventually(|| count(&shop, "abandoned") == 1.0);
    assert_eq!(shop.client.metric("running_queries"), 1.0);
    drop(pause);
    shop.client.ask(&query("jug"));
    assert_eq!(shop.model.steps(), ["jug"; 3]);
    assert_eq!([count(&shop, "answered"), shop.client.metric("proven_queries_total")], [1.0; 2]);
}

#[test]
fn a_query_fails_at_its_deadline_whether_it_waits_or_runs() {
    let shop = Shop::with(|server| server.timeout(Duration::from_millis(500)));
    let pause = shop.model.pause();
    let running = shop.occupy("mug");
    // Its own timeout cannot lengthen the server's.
    for timeout_ms in [1, 60_000] {
        let waiting = json!({"history": ["jug"], "timeout_ms": timeout_ms});
        shop.client.post("/retrieve", waiting).refused(504, None, "time ran out");
    }
    drop(pause);
    running.finish().refused(504, None, "time ran out");
    assert_eq!((shop.model.steps().len(), count(&shop, "timed_out")), (0, 3.0));
}

#[test]
fn a_model_that_never_returns_makes_the_server_unready() {
    let shop = Shop::with(|server| server.timeout(Duration::from_millis(500)));
    let pause = shop.model.pause();
    let running = shop.occupy("mug");
    shop.client.get("/v2/health/ready").ok();
    running.finish().refused(504, None, "time ran out");
    eventually(|| shop.client.get("/v2/health/ready").status == 503);
    drop(pause);
    eventually(|| shop.client.get("/v2/health/ready").status == 200);
}

#[test]
fn an_exact_search_that_runs_out_of_time_returns_what_it_has() {
    let shop = large_shop(|server| server);
    let exact = json!({"history": ["?"], "search": "exact", "top_k": 3, "boost": {"i511": 1}, "length_penalty": 5});
    // Its first pass ends, and the wider one never begins.
    let pause = shop.model.pause_after(1);
    let mut hurried = exact.clone();
    hurried["timeout_ms"] = 2000.into();
    let pending = shop.client.begin(&hurried);
    eventually(|| shop.model.batches().len() == 2);
    thread::sleep(Duration::from_secs(2));
    drop(pause);
    let (partial, whole) = (pending.finish().ok(), shop.client.ask(&exact));
    assert_eq!((&partial["timed_out"], names(&partial).len()), (&json!(true), 3));
    let proven = partial["proven"].as_u64().unwrap() as usize;
    assert!(proven < 3 && names(&partial)[..proven] == names(&whole)[..proven], "{partial}");
    assert_eq!((whole.get("timed_out"), &whole["proven"]), (None, &json!(3)));
}

#[test]
fn the_operator_caps_the_beam_the_budget_and_the_hits() {
    let shop = large_shop(|server| server.max_beam(12).max_budget(50).max_hits(30));
    for (field, value) in [("beam", json!(13)), ("top_k", json!(13)), ("widths", json!([13]))] {
        let reply = shop.client.post("/retrieve", json!({"history": [], field: value}));
        reply.refused(400, Some(field), "at most 12");
    }
    let exact = json!({"history": [], "search": "exact", "budget": 51});
    shop.client.post("/retrieve", exact).refused(400, Some("budget"), "at most 50");
    let four = json!(["i0"; 4].map(query));
    shop.client.post("/retrieve", four).refused(400, Some("top_k"), "limit of 30 hits");
    assert!(shop.model.batches().is_empty());

    // The model's own beam is 20.
    shop.client.ask(&query("?"));
    assert_eq!(shop.client.metric("model_rows_total"), (1 + 8 + 12) as f64);
    assert_eq!(shop.client.info()["limits"]["beam"], 12);
}

#[test]
fn an_answer_or_an_index_that_does_not_fit_the_memory_is_refused() {
    let shop = Shop::with_memory(8 << 20);
    let long = |bytes| format!("{ROWS}epic,7 7 7,{},1\n", "x".repeat(bytes));
    index_of(&long(500_000)).save(shop.file("index.bsi")).unwrap();
    shop.server.reload().unwrap();
    shop.client.post("/retrieve", query("epic")).refused(400, Some("top_k"), "memory budget");
    assert_eq!(names(&shop.client.ask(&json!({"history": ["mug"], "top_k": 1}))), ["mug"]);

    index_of(&long(6 << 20)).save(shop.file("index.bsi")).unwrap();
    shop.client.post("/admin/reload", "").refused(409, None, "needs 7 MiB");
    // Only what the index has grown by stays reserved.
    eventually(|| (500_000.0..510_000.0).contains(&shop.client.metric("memory_reserved_bytes")));
}

#[test]
fn idle_connections_make_room_and_one_that_waits_for_the_model_keeps_its_place() {
    // There is memory for 16 connections.
    let shop = Shop::with_memory(16 << 20);
    let pause = shop.model.pause();
    let waiting = shop.occupy("mug");
    let mut idle = Vec::from_iter((0..20).map(|_| shop.client.raw("GET /hea")));
    shop.client.get("/health").ok();
    assert_eq!(idle.remove(0).rest(), "");
    drop(pause);
    assert_eq!(names(&waiting.finish().ok())[0], "mug");
}

#[test]
fn clients_that_never_idle_give_way_to_a_new_one() {
    let shop = Shop::with_memory(16 << 20);
    let (url, is_done) = (format!("http://{}/health", shop.client.address), AtomicBool::new(false));
    let has_answer = [(); 20].map(|()| AtomicBool::new(false));
    thread::scope(|scope| {
        for has_answer in &has_answer {
            scope.spawn(|| {
                let (agent, start) = (ureq::agent(), Instant::now());
                while !is_done.load(Relaxed) && start.elapsed() < 2 * PATIENCE {
                    let reply = agent.get(&url).call().map(ureq::Response::into_string);
                    has_answer.fetch_or(reply.is_ok(), Relaxed);
                    thread::sleep(Duration::from_millis(10));
                }
            });
        }
        eventually(|| has_answer.iter().all(|it| it.load(Relaxed)));
        is_done.store(true, Relaxed);
    });
}

#[test]
fn on_loopback_without_a_token_only_local_names_are_answered() {
    let retriever = crate::shop::retriever(&Default::default(), &index_of(ROWS));
    let server = Server::new(retriever).allow_host("shop.example").start("127.0.0.1:0").unwrap();
    let status = |host: &str| {
        let request = format!("GET /info HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        Client::of(&server).raw(&request).finish().status
    };
    for host in ["localhost", "LocalHost:80", "127.0.0.1:1", "[::1]:8080", "Shop.example:443"] {
        assert_eq!(status(host), 200, "{host}");
    }
    for host in ["other.example", "localhost.other.example", "127.0.0.1.example", "10.0.0.1", ""] {
        assert_eq!(status(host), 403, "{host}");
    }
}
