//! Blocked items, and the file that holds them.

use std::{fs, thread};

use burn_static::serve::Server;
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
        let error = outcome.unwrap_err().to_string();
        assert!(
            error.starts_with("the list of blocked items") && error.contains(reason),
            "{error}"
        );
    }
    fs::write(shop.file(LIST), r#"{"version": 1, "items": []}"#).unwrap();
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
    assert_eq!(offered(&shop), "kettle 7 jug");

    fs::remove_file(shop.file(LIST)).unwrap();
    assert_eq!(change(&shop, "block", json!(["jug"]))["blocked"], 2);
    assert!(fs::read_to_string(shop.file(LIST)).unwrap().contains("mug"));
}

#[cfg(unix)]
#[test]
fn blocks_outlive_the_folder_that_a_link_points_at_with_or_without_a_server() {
    let folder = std::sync::Arc::new(tempfile::tempdir().unwrap());
    let path = |name: &str| folder.path().join(name);
    let point_at = |version: &str| {
        fs::create_dir(path(version)).unwrap();
        index_of(ROWS).save(path(version).join("index.bsi")).unwrap();
        std::os::unix::fs::symlink(version, path("next")).unwrap();
        fs::rename(path("next"), path("current")).unwrap();
    };
    let start = || Shop::serving(folder.clone(), "current/index.bsi", Server::new);
    point_at("v1");
    let shop = start();
    change(&shop, "block", json!(["mug"]));
    point_at("v2");
    eventually(|| path("v2/index.bsi.blocked").exists());
    assert_eq!(offered(&shop), "kettle 7 jug");
    shop.server.stop();

    point_at("v3");
    let offline =
        retriever(&shop.model, &index_of(ROWS)).with_blocklist_of(path("current/index.bsi"));
    let query = burn_static::retrieve::Query::from_history(["mug"]);
    assert_eq!(offline.unwrap().retrieve_one(&query).unwrap().hits[0].item, "kettle");
    let shop = start();
    assert_eq!(offered(&shop), "kettle 7 jug");
    change(&shop, "unblock", json!(["mug"]));
    shop.server.stop();
    assert_eq!(offered(&start()), "mug kettle 7 jug");
}

#[test]
fn the_blocks_of_the_models_own_index_count_and_another_index_adds_none_to_them() {
    let folder = std::sync::Arc::new(tempfile::tempdir().unwrap());
    let (own, own_list) = (folder.path().join("own.bsi"), folder.path().join("own.bsi.blocked"));
    index_of(ROWS).save(folder.path().join("index.bsi")).unwrap();
    fs::write(&own_list, r#"{"version": 1, "items": ["7", "mug"]}"#).unwrap();
    let shop =
        Shop::serving(folder, "index.bsi", |it| Server::new(it.with_blocklist_of(own).unwrap()));
    change(&shop, "block", json!(["jug"]));
    assert_eq!(offered(&shop), "kettle");
    change(&shop, "unblock", json!(["mug"]));
    assert_eq!(offered(&shop), "mug kettle");
    let listed: Value = serde_json::from_slice(&fs::read(own_list).unwrap()).unwrap();
    assert_eq!(listed["items"], json!(["7"]));
}

#[test]
fn a_folder_that_takes_the_place_of_another_adds_its_blocks_to_those_in_force() {
    let folder = std::sync::Arc::new(tempfile::tempdir().unwrap());
    let path = |name: &str| folder.path().join(name);
    for (name, blocked) in [("model", "mug"), ("new", "jug")] {
        fs::create_dir(path(name)).unwrap();
        index_of(ROWS).save(path(name).join("index.bsi")).unwrap();
        fs::write(path(name).join(LIST), json!({"version": 1, "items": [blocked]}).to_string())
            .unwrap();
    }
    let shop =
        Shop::serving(folder.clone(), "model/index.bsi", |it| Server::new(it.with_blocked(["7"])));
    fs::rename(path("model"), path("old")).unwrap();
    fs::rename(path("new"), path("model")).unwrap();
    shop.server.reload().unwrap();
    assert_eq!(offered(&shop), "kettle");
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
