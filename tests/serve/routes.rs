//! The routes and their JSON, which clients rely on.

use burn_static::retrieve::Query;
use serde_json::{Value, json};

use crate::shop::{Client, ROWS, Reply, Shop, index_of, names, query, retriever};

#[test]
fn an_answer_has_hits_unknown_items_and_the_index_version() {
    let shop = Shop::open();
    let mut answer = shop.client.ask(&json!({"history": ["sofa", "jug"], "top_k": 1}));

    // Each of the jug's tokens has the logit 4, and every other token t has -t / 4.
    let others = |token| (0..8).filter(move |&t| t != token).map(|t| (-f64::from(t) / 4.0).exp());
    let step = |token| 4.0 - (4f64.exp() + others(token).sum::<f64>()).ln();
    let score = answer["hits"][0]["score"].take().as_f64().unwrap();
    assert!((score - (step(3) + step(0) + step(1))).abs() < 1e-4, "{score}");

    assert_eq!(answer["hits"][0]["log_prob"].take(), score);

    let attributes = json!({"title": "Blue jug", "price": 8});
    let hit = json!({"item": "jug", "score": null, "log_prob": null, "attributes": attributes, "codes": [3, 0, 1]});
    let version = index_of(ROWS).version();
    let expected = json!({
        "hits": [hit], "proven": 1, "unknown_items": ["sofa"],
        "index_version": version, "model_version": "unversioned",
    });
    assert_eq!(answer, expected);
}

#[test]
fn a_list_gets_what_the_library_gives_in_order() {
    let shop = Shop::open();
    let queries = [
        Query::from_history(["mug"]),
        Query::from_history(["mug"]).matching("price > 5").exclude(["7"]),
        Query::from_history(["kettle"]).prefix([3]).beam(1),
        Query::from_history(["kettle"]).matching("price > 500"),
    ];
    let answers = retriever(&shop.model, &index_of(ROWS)).retrieve(&queries);
    let expected: Vec<_> = answers.into_iter().map(Result::unwrap).collect();
    let reply = shop.client.post("/retrieve", json!(queries));
    assert_eq!(reply.text(), serde_json::to_string(&expected).unwrap());
    assert_eq!(names(&reply.ok()[1]), ["kettle", "jug"]);
    assert_eq!(shop.client.ask(&json!([])), json!([]));
}

#[test]
fn a_byte_order_mark_and_space_may_come_first() {
    let shop = Shop::open();
    let answers = shop.client.post("/retrieve", "\u{feff}\r\n [{\"history\": [7]}]\r\n").ok();
    assert_eq!(names(&answers[0])[0], "7");
}

#[test]
fn health_and_info() {
    let shop = Shop::with(|server| server.name("shop").queue(9).max_body_bytes(999));
    assert_eq!(shop.client.get("/health").ok(), json!({"status": "ok"}));
    let limits = json!({
        "body_bytes": 999, "queries": 9, "top_k": 1024, "beam": 1024, "caps": 8, "quotas": 8,
        "history": 10000,
        "exclude": 10000, "where_bytes": 16384, "text_bytes": 65536,
        "allow": 10000, "boost": 10000, "budget": 65536, "hits": 10000, "timeout_ms": 30000,
    });
    let expected = json!({
        "version": env!("CARGO_PKG_VERSION"), "model": "shop", "input": "history",
        "predicts_visits": false, "model_version": "unversioned",
        "index_version": index_of(ROWS).version(), "items": 4, "attributes": ["price", "title"],
        "blocked": 0, "problems": [], "limits": limits, "search": "auto",
    });
    assert_eq!(shop.client.info(), expected);
}

#[test]
fn metrics_count_what_happened() {
    let Shop { client, server: _server, folder: _folder, .. } = Shop::open();
    client.ask(&json!([query("mug"), query("jug"), query("nan"), {"top_k": 0}]));
    client.post("/retrieve", "{");
    client.get("/no/such/path");
    let version = format!(r#"index_info{{version="{}"}}"#, index_of(ROWS).version());
    for (series, value) in [
        (r#"requests_total{route="/retrieve",status="200"}"#, 1),
        (r#"requests_total{route="/retrieve",status="400"}"#, 1),
        (r#"requests_total{route="other",status="404"}"#, 1),
        (r#"request_duration_seconds_count{route="/retrieve"}"#, 1),
        (r#"queries_total{outcome="answered"}"#, 2),
        (r#"queries_total{outcome="invalid"}"#, 2),
        (r#"queries_total{outcome="failed"}"#, 1),
        (r#"queries_total{outcome="abandoned"}"#, 0),
        ("queue_length", 0),
        ("queue_wait_seconds_count", 3),
        ("batch_size_sum", 3),
        ("batch_duration_seconds_count", 1),
        ("index_items", 4),
        ("index_swaps_total", 0),
        ("blocked_items", 0),
        ("stale_files", 0),
        (&version, 1),
    ] {
        assert_eq!(client.metric(series), f64::from(value), "{series}");
    }
}

#[test]
fn items_are_found_by_all_their_words() {
    let shop = Shop::open();
    let find = |words: &str| shop.client.get(&format!("/items?q={words}"));
    let kettle = json!({"item": "kettle", "attributes": {"title": "Red kettle", "price": 20.5}});
    assert_eq!(find("KETT+red").ok(), json!({"items": [kettle], "complete": true}));
    assert_eq!(find("red").ok()["items"][1]["item"], "mug");
    assert_eq!(find("sofa").ok(), json!({"items": [], "complete": true}));
    find(&"x".repeat(257)).refused(400, Some("q"), "the limit is 256");

    let rows: String = (0..30).rev().map(|n| format!("cup{n},1 1 1,Cup,1\n")).collect();
    index_of(&rows).save(shop.file("index.bsi")).unwrap();
    shop.server.reload().unwrap();
    assert_eq!(find("cup1").ok()["items"][0]["item"], "cup1");
    let many = find("cup").ok();
    assert_eq!((many["items"].as_array().unwrap().len(), &many["complete"]), (20, &json!(false)));
}

#[test]
fn other_paths_and_methods_get_json_errors() {
    let shop = Shop::open();
    shop.client.get("/retreive").refused(404, None, "no such route");
    let reply = shop.client.get("/retrieve");
    reply.refused(405, None, "does not take GET");
    assert_eq!(reply.header("allow"), Some("POST"));
}

#[test]
fn the_page_may_load_nothing_from_elsewhere() {
    let shop = Shop::open();
    for (path, kind) in [("/", "html"), ("/page.css", "css"), ("/page.js", "javascript")] {
        let reply = shop.client.get(path);
        assert_eq!(reply.header("content-type").unwrap(), format!("text/{kind}; charset=utf-8"));
        assert!(reply.header("content-security-policy").unwrap().contains("default-src 'self'"));
    }
}

#[test]
fn the_openapi_document_lists_routes_that_exist_and_who_may_call_them() {
    let shop = Shop::open();
    let document = shop.client.get("/openapi.json").ok();
    let stranger = Client { authorization: None, ..shop.client };
    let mut routes = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let (method, url) = (method.to_uppercase(), path.replace("{model}", "retriever"));
            let status = Reply::of(shop.client.request(&method, &url).call()).status;
            assert!(matches!(status, 200 | 400), "{method} {path}: {status}");
            let is_guarded = Reply::of(stranger.request(&method, &url).call()).status == 401;
            assert_eq!(is_guarded, operation.get("security").is_some(), "{path}");
            routes.push(format!("{method} {path}{}", if is_guarded { "" } else { " (open)" }));
        }
    }
    routes.sort();
    let expected = [
        "GET /admin/blocked",
        "GET /health (open)",
        "GET /info",
        "GET /items",
        "GET /metrics",
        "GET /v2",
        "GET /v2/health/live (open)",
        "GET /v2/health/ready (open)",
        "GET /v2/models/{model}",
        "GET /v2/models/{model}/ready",
        "POST /admin/block",
        "POST /admin/reload",
        "POST /admin/unblock",
        "POST /retrieve",
        "POST /v2/models/{model}/infer",
    ];
    assert_eq!(routes, expected);
}

#[test]
fn the_openapi_document_defines_every_schema_and_has_the_real_limits() {
    let shop = Shop::open();
    let (reply, limits) = (shop.client.get("/openapi.json"), shop.client.info()["limits"].take());
    let schemas = reply.ok()["components"]["schemas"].take();
    for reference in reply.text().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(schemas.get(name).is_some(), "{name} is not defined");
    }
    for (field, keyword, limit) in [
        ("top_k", "maximum", "top_k"),
        ("beam", "maximum", "beam"),
        ("history", "maxItems", "history"),
        ("exclude", "maxItems", "exclude"),
        ("where", "maxLength", "where_bytes"),
        ("text", "maxLength", "text_bytes"),
    ] {
        let stated: &Value = &schemas["Query"]["properties"][field][keyword];
        assert_eq!(*stated, limits[limit], "{field}");
    }
}
