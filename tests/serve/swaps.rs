//! Taking a new index.

use std::{fs, io};

use burn_static::{ErrorKind, serve::Server};
use serde_json::json;

use crate::{
    failure::assert_fails,
    model::Echo,
    shop::{
        ADMIN_TOKEN, Client, NEWER_ROWS, ROWS, Shop, eventually, index_of, names, query, retriever,
    },
};

#[test]
fn a_replaced_file_is_taken_and_requests_under_way_finish_on_the_old_one() {
    let (shop, old, new) = (Shop::open(), index_of(ROWS), index_of(NEWER_ROWS));
    let pause = shop.model.pause();
    let (running, queued) = (shop.occupy("jug"), shop.enqueue(&query("jug"), 1));
    new.save(shop.file("index.bsi")).unwrap();
    eventually(|| shop.client.info()["index_version"] == new.version());
    let later = shop.enqueue(&query("vase"), 2);
    drop(pause);

    for (pending, index, best) in
        [(running, &old, "jug"), (queued, &old, "jug"), (later, &new, "vase")]
    {
        let answer = pending.finish().ok();
        assert_eq!(answer["index_version"], index.version());
        assert_eq!((names(&answer)[0], names(&answer).len()), (best, index.items().len()));
    }
    assert_eq!(shop.client.metric("index_swaps_total"), 1.0);
}

#[test]
fn a_cached_filter_does_not_outlive_its_index() {
    let shop = Shop::open();
    let cheap = json!({"history": ["mug"], "where": "price < 10"});
    assert_eq!(names(&shop.client.ask(&cheap)), ["mug", "jug"]);
    let new = index_of(NEWER_ROWS);
    new.save(shop.file("index.bsi")).unwrap();
    assert_eq!(shop.client.post("/admin/reload", "").ok()["index_version"], new.version());
    assert_eq!(names(&shop.client.ask(&cheap)), ["mug", "vase"]);
}

#[test]
fn a_file_that_cannot_be_served_leaves_the_old_index_and_is_reported() {
    let shop = Shop::open();
    let (file, new) = (shop.file("index.bsi"), index_of(NEWER_ROWS));
    let (before, bytes) = (shop.client.ask(&query("jug")), new.to_bytes());
    let mut flipped = bytes.clone();
    flipped[bytes.len() - 20] ^= 1;
    for (content, reason) in [
        (Some(Vec::new()), "index.bsi"),
        (Some(bytes[..bytes.len() - 9].to_vec()), "bytes"),
        (Some(flipped), "checksum"),
        (Some(index_of("rug,1 1 1 1,Rug,5").to_bytes()), "does not suit the model"),
        (Some(index_of("rug,1 1 1 1 1,Rug,5").to_bytes()), "the model panicked"),
        (None, "index.bsi"),
    ] {
        // In place, as `cp` writes.
        content.map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes)).unwrap();
        shop.client.post("/admin/reload", "").refused(409, None, reason);
        assert_eq!(shop.client.ask(&query("jug")), before);
        assert!(shop.client.info()["problems"][0].as_str().unwrap().contains(reason));
        assert_eq!(shop.client.metric("stale_files"), 1.0);
    }
    fs::write(&file, bytes).unwrap();
    eventually(|| shop.client.info()["problems"] == json!([]));
    assert_eq!(shop.client.info()["index_version"], new.version());
}

#[test]
fn reloading_takes_no_path_and_an_unchanged_file_is_no_swap() {
    let (shop, version) = (Shop::open(), index_of(ROWS).version());
    let other = shop.file("other.bsi");
    index_of(NEWER_ROWS).save(&other).unwrap();
    let info = shop.client.post("/admin/reload?path=other.bsi", json!({"path": other})).ok();
    assert_eq!(info["index_version"], version);
    assert_eq!(shop.client.metric("index_swaps_total"), 0.0);
}

/// Kubernetes updates a volume in this way.
#[cfg(unix)]
#[test]
fn a_link_may_be_turned_to_another_file() {
    let (shop, new) = (Shop::open(), index_of(NEWER_ROWS));
    new.save(shop.file("second.bsi")).unwrap();
    std::os::unix::fs::symlink("second.bsi", shop.file("link")).unwrap();
    fs::rename(shop.file("link"), shop.file("index.bsi")).unwrap();
    eventually(|| shop.client.info()["index_version"] == new.version());
}

#[test]
fn without_an_index_file_there_is_nothing_to_change() {
    let server =
        || Server::new(retriever(&Echo::default(), &index_of(ROWS))).admin_token(ADMIN_TOKEN);
    let missing = server().index_file("no-such-index.bsi").start("127.0.0.1:0");
    assert_fails(missing, ErrorKind::Io(io::ErrorKind::NotFound), "no-such-index.bsi");

    let server = server().start("127.0.0.1:0").unwrap();
    assert_fails(server.reload(), ErrorKind::Setting, "this server was started without an index");
    let reply = Client::of(&server).post("/admin/block", json!({"items": ["mug"]}));
    reply.refused(409, None, "without an index file");

    let blocking = retriever(&Echo::default(), &index_of(ROWS)).with_blocked(["mug"]);
    let server = Server::new(blocking).start("127.0.0.1:0").unwrap();
    assert_eq!(Client::of(&server).info()["blocked"], 1);
    assert_eq!(Client::of(&server).get("/items?q=mug").ok()["items"], json!([]));
}
