//! The token, the limits and slow clients.

use std::{
    io::{
        self,
        ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset},
        Write,
    },
    time::Duration,
};

use burn_static::{ErrorKind, serve::Server};
use serde_json::json;

use crate::{
    failure::assert_fails,
    model::Echo,
    shop::{Client, Pending, ROWS, Reply, Shop, TOKEN, eventually, index_of, query, retriever},
};

fn bare_server() -> Server {
    Server::new(retriever(&Echo::default(), &index_of(ROWS)))
}

fn impatient_shop() -> Shop {
    Shop::with(|server| server.client_timeout(Duration::from_millis(500)))
}

#[test]
fn the_token_for_queries_opens_no_admin_route() {
    let (shop, without) = (Shop::open(), bare_server().token(TOKEN).start("127.0.0.1:0").unwrap());
    for (address, reason) in [(shop.server.address(), "need the admin"), (without.address(), "off")]
    {
        let storefront = Client { address, authorization: Some("Bearer open-sesame") };
        for route in ["/admin/block", "/admin/unblock", "/admin/reload"] {
            storefront.post(route, json!({"items": ["mug"]})).refused(403, None, reason);
        }
        storefront.get("/admin/blocked").refused(403, None, reason);
        assert_eq!(storefront.ask(&query("mug"))["hits"][0]["item"], "mug");
        assert_eq!(storefront.metric("blocked_items"), 0.0);
    }
    let only_admin = bare_server().admin_token(TOKEN).start("127.0.0.1:0").unwrap();
    let stranger = Client { authorization: None, ..Client::of(&only_admin) };
    stranger.ask(&query("mug"));
    stranger.get("/admin/blocked").refused(401, None, "token");
}

#[test]
fn only_the_whole_token_is_accepted() {
    let shop = Shop::open();
    let ask =
        |authorization| Client { authorization, ..shop.client }.post("/retrieve", query("mug"));
    let wrong = ["Bearer", "Bearer open", "Bearer open-sesame2", "Basic open-sesame", TOKEN];
    for authorization in wrong.map(Some).into_iter().chain([None]) {
        let reply = ask(authorization);
        reply.refused(401, None, "token");
        assert_eq!(reply.header("www-authenticate"), Some("Bearer"));
    }
    assert!(shop.model.batches().is_empty());
    ask(Some("bearer open-sesame")).ok();
    assert!(!format!("{:?}", bare_server().token(TOKEN)).contains(TOKEN));
}

#[test]
fn without_a_token_queries_are_open_and_the_admin_routes_are_off() {
    let server = bare_server().start("127.0.0.1:0").unwrap();
    let client = Client::of(&server);
    Client { authorization: None, ..client }.ask(&query("mug"));
    client.get("/admin/blocked").refused(403, None, "without an admin token");
    for action in ["reload", "block", "unblock"] {
        let reply = client.post(&format!("/admin/{action}"), json!({"items": ["mug"]}));
        reply.refused(403, None, "without an admin token");
    }
}

#[test]
fn a_query_at_a_limit_is_answered_and_one_past_it_is_refused_without_waiting_for_the_model() {
    let shop = Shop::open();
    let queries = |extra: usize| {
        let names = vec!["mug"; 10_000 + extra];
        let condition = format!("{:width$}", "price < 5", width = 16_384 + extra);
        [
            ("history", json!({"history": names})),
            ("exclude", json!({"history": [], "exclude": names})),
            ("beam", json!({"history": [], "beam": 1024 + extra})),
            ("top_k", json!({"history": [], "top_k": 1024 + extra})),
            ("where", json!({"history": [], "where": condition})),
            ("body", json!(vec![query("mug"); 256 + extra])),
        ]
    };
    for (_, body) in queries(0) {
        assert!(!shop.client.ask(&body).to_string().contains("error"));
    }
    let _pause = shop.model.pause();
    for (field, body) in queries(1) {
        shop.client.post("/retrieve", body).refused(400, Some(field), field);
    }
}

#[test]
fn a_body_that_is_too_large_is_refused_however_it_is_sent() {
    let shop = Shop::with(|server| server.max_body_bytes(100));
    let padded = |length: usize| query("mug").to_string() + &" ".repeat(length - 19);
    shop.client.post("/retrieve", padded(100)).ok();
    for reply in [
        shop.client.post("/retrieve", padded(101)),
        shop.client.post("/retrieve", padded(8 << 20)),
        shop.client.raw_post("Content-Length: 1000000000000", "").finish(),
        Reply::of(shop.client.request("POST", "/retrieve").send(padded(101).as_bytes())),
    ] {
        reply.refused(413, Some("body"), "the limit of 100 bytes");
    }
}

#[test]
fn headers_that_are_too_large_are_refused() {
    let shop = Shop::open();
    let status = |bytes| {
        let header = format!("Content-Length: 2\r\nCookie: {}", "x".repeat(bytes));
        shop.client.raw_post(&header, "[]").finish().status
    };
    assert_eq!([status(31 << 10), status(33 << 10)], [200, 431]);
}

#[test]
fn a_body_that_is_not_json_is_refused() {
    let shop = Shop::open();
    let deep = format!("{{\"history\": {}", "[".repeat(100_000));
    for body in ["", "mug", "{", "[{}", "{\"history\": []} {}", &deep, &"[".repeat(100_000)] {
        assert!(shop.client.post("/retrieve", body).json(400)["error"].is_string());
    }
    let request = shop.client.request("POST", "/retrieve");
    Reply::of(request.clone().send_bytes(b"{\"history\": [\"\xff\"]}")).json(400);
    Reply::of(request.clone().send_bytes(b"\xff\xfe[\0]\0")).refused(400, Some("body"), "UTF-16");
    let reply = Reply::of(request.set("Content-Encoding", "gzip").send_bytes(b"\x1f\x8b"));
    reply.refused(415, Some("body"), "compressed");
}

#[test]
fn bodies_under_way_share_a_budget() {
    // Requests get 4 MiB of this.
    let shop = Shop::with_memory(32 << 20);
    let almost_all = " ".repeat(100_000 - 1);
    let begin = |_| shop.client.raw_post("Content-Length: 100000", &almost_all);
    let stalled: Vec<_> = (0..22).map(begin).collect();
    stalled.iter().for_each(|pending| pending.0.set_nonblocking(true).unwrap());
    let is_refused = |pending: &Pending| {
        let mut start = [0; 12];
        pending.0.peek(&mut start).is_ok() && start == *b"HTTP/1.1 429"
    };
    eventually(|| stalled.iter().any(is_refused));
    drop(stalled);
    eventually(|| shop.client.post("/retrieve", format!("[]{}", &almost_all[1..])).status == 200);
    let never_fits = format!("[]{}", " ".repeat(200_000));
    shop.client.post("/retrieve", never_fits).refused(400, Some("body"), "memory budget");
}

#[test]
fn a_client_that_is_slow_to_send_is_cut_off() {
    let shop = impatient_shop();
    let (silent, no_headers) = (shop.client.raw(""), shop.client.raw("GET /health HTTP/1.1\r\nHo"));
    let idle = shop.client.raw("GET /health HTTP/1.1\r\nHost: shop\r\n\r\n");
    let no_body = shop.client.raw_post("Content-Length: 50", "{\"history\"");
    assert_eq!([silent.rest(), no_headers.rest()], ["", ""]);
    idle.finish().ok();
    no_body.finish().refused(408, Some("body"), "did not arrive within 500ms");
}

#[test]
fn a_client_that_does_not_read_is_cut_off() {
    let shop = impatient_shop();
    // More responses than the sockets' buffers hold.
    let requests = "GET /page.js HTTP/1.1\r\nHost: shop\r\n\r\n".repeat(100);
    let stream = shop.client.raw("").0;
    stream.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    eventually(|| {
        let kind = (&stream).write_all(requests.as_bytes()).err().map(|error| error.kind());
        matches!(kind, Some(BrokenPipe | ConnectionAborted | ConnectionReset))
    });
}

#[test]
fn a_slow_model_is_not_a_slow_client() {
    let shop = impatient_shop();
    let pause = shop.model.pause();
    let waiting = shop.occupy("mug");
    // A later connection times out, so the timeout has passed.
    shop.client.raw("").rest();
    drop(pause);
    waiting.finish().ok();
}

#[test]
fn a_bad_setting_or_a_taken_port_stops_the_start() {
    for (server, message) in [
        (bare_server().name("a/b"), "the name must be"),
        (bare_server().name(".."), "the name must be"),
        (bare_server().token(""), "the token must be"),
        (bare_server().token("two words"), "the token must be"),
        (bare_server().admin_token(""), "the admin token must be"),
        (bare_server().token(TOKEN).admin_token(TOKEN), "the admin token must be another"),
        (bare_server().queue(0), "the queue must be"),
        (bare_server().batch(0), "the batch must be"),
        (bare_server().workers(0), "the number of workers must be"),
        (bare_server().max_body_bytes(usize::MAX), "the body limit must be"),
        (bare_server().client_timeout(Duration::MAX), "the client timeout must be"),
    ] {
        assert!(server.start("127.0.0.1:0").unwrap_err().to_string().starts_with(message));
    }
    let first = bare_server().start("127.0.0.1:0").unwrap();
    assert_fails(
        bare_server().start(first.address()),
        ErrorKind::Io(io::ErrorKind::AddrInUse),
        "cannot listen",
    );
}
