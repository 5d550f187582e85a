//! Blocked items, and the file that holds them.

use std::{fs, thread};

use burn_static::serve::{ServeError, Server};
use serde_json::{Value, json};

use crate::shop::{NEWER_ROWS, ROWS, Shop, eventually, index_of, names, query, retriever};

const LIST: &str = "index.bsi.blocked";
const FIXTURE: &str = include_str!("fixtures/v1.blocked");

fn change(shop: &Shop, action: &str, items: Value) -> Value {
    shop.client.post(&format!("/admin/{action}"), json!({"items": items})).ok()
}

fn offered(shop: &Shop) -> String {
    names(&shop.client.ask(&query("mug"))).join(" ")
}

#[test]
fn a_block_holds_at_once_and_after_a_swap_and_a_restart() {
    let shop = Shop::open();
    let cheap = json!({"history": ["mug"], "where": "price < 10"});
    assert_eq!(names(&shop.client.ask(&cheap)), ["mug", "jug"]);

    let report = change(&shop, "block", json!(["mug", "vase", 7, "mug"]));
    assert_eq!(report, json!({"blocked": 3, "unknown_items": ["vase"]}));
    assert_eq!(offered(&shop), "kettle jug");
    assert_eq!(names(&shop.client.ask(&cheap)), ["jug"]);
    assert_eq!(shop.client.get("/items?q=mug").ok()["items"], json!([]));
    assert_eq!(shop.client.get("/admin/blocked").ok(), json!({"items": ["7", "mug", "vase"]}));
    assert_eq!(fs::read_to_string(shop.file(LIST)).unwrap(), FIXTURE);

    index_of(NEWER_ROWS).save(shop.file("index.bsi")).unwrap();
    shop.server.reload().unwrap();
    assert_eq!(offered(&shop), "kettle");

    shop.server.stop();
    let shop = Shop::in_folder(shop.folder, |server| server);
    assert_eq!(offered(&shop), "kettle");
    assert_eq!(
        change(&shop, "unblock", json!(["mug"])),
        json!({"blocked": 2, "unknown_items": []})
    );
    assert_eq!(offered(&shop), "mug kettle");
    change(&shop, "block", json!(["mug", "kettle"]));
    assert_eq!(offered(&shop), "");
}

#[test]
fn replicas_see_each_others_blocks_and_lose_none() {
    let first = Shop::open();
    let second = Shop::in_folder(first.folder.clone(), |server| server);
    thread::scope(|scope| {
        for (shop, name) in [(&first, "mug"), (&second, "jug")] {
            scope.spawn(move || {
                (0..15).for_each(|n| _ = change(shop, "block", json!([format!("{name}{n}")])));
                change(shop, "block", json!([name]));
            });
        }
    });
    for shop in [&first, &second] {
        eventually(|| shop.client.info()["blocked"] == 32);
        assert_eq!(offered(shop), "kettle 7");
    }
}

#[test]
fn a_damaged_list_unblocks_nothing_is_not_overwritten_and_stops_a_start() {
    let shop = Shop::open();
    fs::write(shop.file(LIST), format!("\u{feff}{FIXTURE}")).unwrap();
    eventually(|| offered(&shop) == "kettle jug");
    for (content, reason) in [
        ("", "EOF"),
        (&FIXTURE[..40], "EOF"),
        (r#"{"version": 2, "names": []}"#, "it has version 2"),
        (r#"{"version": 1, "item": []}"#, "missing field `items`"),
    ] {
        fs::write(shop.file(LIST), content).unwrap();
        shop.client.post("/admin/reload", "").refused(409, None, reason);
        shop.client.post("/admin/block", json!({"items": ["jug"]})).refused(409, None, reason);
        assert_eq!(offered(&shop), "kettle jug");
        assert_eq!(fs::read_to_string(shop.file(LIST)).unwrap(), content);

        let server = Server::new(retriever(&shop.model, &index_of(ROWS)));
        let outcome = server.index_file(shop.file("index.bsi")).start("127.0.0.1:0");
        assert!(matches!(outcome, Err(ServeError::Blocklist { .. })));
    }
    fs::remove_file(shop.file(LIST)).unwrap();
    eventually(|| offered(&shop) == "mug kettle 7 jug");
}

#[test]
fn a_folder_that_vanishes_unblocks_nothing() {
    let shop = Shop::open();
    change(&shop, "block", json!(["mug"]));
    for file in ["index.bsi", LIST] {
        fs::remove_file(shop.file(file)).unwrap();
    }
    assert!(shop.server.reload().is_err());
    assert_eq!(offered(&shop), "kettle 7 jug");

    index_of(ROWS).save(shop.file("index.bsi")).unwrap();
    shop.server.reload().unwrap();
    assert_eq!(offered(&shop), "mug kettle 7 jug");
}

#[test]
fn a_bad_request_blocks_nothing() {
    let shop = Shop::open();
    for (body, field, reason) in [
        (json!(["mug"]), "body", "a JSON object"),
        (json!({}), "body", "missing field `items`"),
        (json!({"items": null}), "items", "a list of names"),
        (json!({"items": ["mug", true]}), "items[1]", "a name"),
        (json!({"items": ["mug", ""]}), "items", "from 1 to 1024 bytes"),
        (json!({"items": ["mug"], "path": "other"}), "path", "unknown field"),
    ] {
        shop.client.post("/admin/block", body).refused(400, Some(field), reason);
    }
    assert!(!shop.file(LIST).exists());
}
