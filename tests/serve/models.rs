//! Taking a new model.

#![cfg(unix)]

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, SystemTime},
};

use burn_static::{
    Backend, Index,
    retrieve::{Query, Retriever},
    serve::{RunningServer, Server},
    train::{FitOn, Interactions, Trainer},
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::shop::{ADMIN_TOKEN, Client, TOKEN, eventually, names};

const WEIGHTS: &str = "model.safetensors";

/// The models `a` and `b`, and the link `current`, which starts at `a`.
struct Shelf(TempDir);

impl Shelf {
    fn new() -> Self {
        Self::of(["train/fixtures/model-v2", "train/fixtures/model-v4"])
    }

    fn of(fixtures: [&str; 2]) -> Self {
        let shelf = Self(tempfile::tempdir().unwrap());
        for (name, fixture) in ["a", "b"].into_iter().zip(fixtures) {
            copy(
                &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(fixture),
                &shelf.at(name),
            );
        }
        shelf.point_at("a");
        shelf
    }

    fn at(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn point_at(&self, name: &str) {
        symlink(name, self.at("next")).unwrap();
        fs::rename(self.at("next"), self.at("current")).unwrap();
    }

    /// What the model in this folder answers by itself.
    fn answer_of(&self, name: &str) -> Value {
        let answer = open(&self.at(name), None).retrieve_one(&Query::from_history(["i3"])).unwrap();
        // Through text, as the server's numbers go.
        serde_json::from_str(&serde_json::to_string(&answer).unwrap()).unwrap()
    }

    fn serve(&self, model: &str) -> (RunningServer, Client) {
        start(self.server(model))
    }

    fn server(&self, model: &str) -> Server {
        let device = Backend::default().device().unwrap();
        Server::open(self.at(model), move |model, index| Retriever::open(model, index, &device))
            .unwrap()
    }

    /// Gives `folder` an index without this item.
    fn remove(&self, item: &str, folder: &str) -> String {
        let file = self.at(folder).join("index.bsi");
        let all = Index::open(self.at("a/catalog.bsi")).unwrap();
        let index = all.update(None, Some(&all.items().mask_of([item]).unwrap())).unwrap();
        index.save(file).unwrap();
        index.version()
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

fn open(model: &Path, index: Option<&Index>) -> Retriever {
    Retriever::open(model, index, &Backend::default().device().unwrap()).unwrap()
}

fn start(server: Server) -> (RunningServer, Client) {
    let server = server.token(TOKEN).admin_token(ADMIN_TOKEN).start("127.0.0.1:0").unwrap();
    let client = Client::of(&server);
    (server, client)
}

fn ask(client: &Client) -> Value {
    client.ask(&json!({"history": ["i3"]}))
}

/// Changes each tensor, and leaves the header sound.
fn fill_weights(file: &Path, fill: impl Fn(&str, &mut [u8])) {
    let mut bytes = fs::read(file).unwrap();
    let (size, header) = safetensors::SafeTensors::read_metadata(&bytes).unwrap();
    for (name, info) in header.tensors() {
        let (start, end) = info.data_offsets;
        fill(&name, &mut bytes[8 + size..][start..end]);
    }
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_repointed_link_brings_its_model_and_its_index_and_pointing_back_rolls_back() {
    let shelf = Shelf::new();
    shelf.remove("i10", "b");
    let (a, b) = (shelf.answer_of("a"), shelf.answer_of("b"));
    assert!(a["model_version"] != b["model_version"] && a["index_version"] != b["index_version"]);
    let (_server, client) = shelf.serve("current");
    for (name, expected, other) in [("b", &b, &a), ("a", &a, &b)] {
        shelf.point_at(name);
        eventually(|| {
            let answer = ask(&client);
            assert!(answer == *expected || answer == *other, "a mix of the two: {answer}");
            answer == *expected
        });
        let version = expected["model_version"].as_str().unwrap();
        assert_eq!(client.info()["model_version"], version);
        assert_eq!(client.metric(&format!("model_info{{version=\"{version}\"}}")), 1.0);
    }
    assert_eq!(["model_swaps_total", "index_swaps_total"].map(|it| client.metric(it)), [2.0; 2]);
}

#[test]
fn a_reload_returns_once_the_new_model_answers() {
    let shelf = Shelf::new();
    let (_server, client) = shelf.serve("current/");
    let day_ago = SystemTime::now() - Duration::from_secs(86_400);
    File::open(shelf.at("b").join(WEIGHTS)).unwrap().set_modified(day_ago).unwrap();
    assert!(client.metric("model_age_seconds") < 86_400.0);
    shelf.point_at("b");
    let info = client.post("/admin/reload", "").ok();
    assert_eq!(ask(&client), shelf.answer_of("b"));
    assert_eq!(info["model_version"], ask(&client)["model_version"]);
    assert_eq!(info["predicts_visits"], true);
    assert!(client.metric("model_age_seconds") >= 86_400.0);
}

#[test]
fn a_folder_that_is_written_over_is_taken() {
    let shelf = Shelf::new();
    let (_server, client) = shelf.serve("a");
    copy(&shelf.at("b"), &shelf.at("a"));
    let expected = shelf.answer_of("b");
    eventually(|| ask(&client) == expected);
}

#[test]
fn a_model_that_comes_between_opening_and_starting_is_not_missed() {
    let shelf = Shelf::new();
    let server = shelf.server("current");
    shelf.point_at("b");
    let ((_server, client), expected) = (start(server), shelf.answer_of("b"));
    eventually(|| ask(&client) == expected);
}

#[test]
fn a_bad_model_leaves_the_old_one_with_its_index() {
    let shelf = Shelf::new();
    shelf.remove("i10", "b");
    let ((_server, client), before) = (shelf.serve("current"), shelf.answer_of("a"));
    type Damage = fn(&Path);
    let damages: [(Damage, &str); 5] = [
        (|bad| fs::remove_dir_all(bad).unwrap(), "index.bsi"),
        (|bad| fs::remove_file(bad.join(WEIGHTS)).unwrap(), "cannot open the model"),
        (|bad| File::create(bad.join("model.json")).map(drop).unwrap(), "model.json"),
        (
            |bad| {
                let file = File::options().write(true).open(bad.join(WEIGHTS)).unwrap();
                file.set_len(file.metadata().unwrap().len() / 2).unwrap();
            },
            WEIGHTS,
        ),
        (
            |bad| {
                let not_a_number = |name: &str, bytes: &mut [u8]| {
                    if name.starts_with("heads") {
                        bytes.fill(0xff);
                    }
                };
                fill_weights(&bad.join(WEIGHTS), not_a_number)
            },
            "NaN",
        ),
    ];
    for (number, (damage, reason)) in damages.into_iter().enumerate() {
        let name = format!("bad-{number}");
        copy(&shelf.at("b"), &shelf.at(&name));
        damage(&shelf.at(&name));
        shelf.point_at(&name);
        client.post("/admin/reload", "").refused(409, None, reason);
        assert_eq!(ask(&client), before);
        assert!(client.info()["problems"][0].as_str().unwrap().contains(reason));
    }
    shelf.point_at("a");
    eventually(|| client.info()["problems"] == json!([]));
    assert_eq!((ask(&client), client.metric("model_swaps_total")), (before, 0.0));
}

#[test]
fn a_refused_models_index_is_not_taken_by_another_path() {
    let shelf = Shelf::new();
    symlink("current/index.bsi", shelf.at("alias.bsi")).unwrap();
    let (_server, client) = start(shelf.server("current").index_file(shelf.at("alias.bsi")));
    shelf.remove("i10", "b");
    fs::write(shelf.at("b").join(WEIGHTS), "half").unwrap();
    shelf.point_at("b");
    client.post("/admin/reload", "").refused(409, None, WEIGHTS);
    assert_eq!(ask(&client), shelf.answer_of("a"));
}

#[test]
fn the_served_folders_index_is_followed_while_its_weights_are_bad() {
    let shelf = Shelf::new();
    let (_server, client) = shelf.serve("current");
    fs::write(shelf.at("a").join(WEIGHTS), "half").unwrap();
    let version = shelf.remove("i10", "a");
    client.post("/admin/reload", "").refused(409, None, WEIGHTS);
    assert_eq!(ask(&client)["index_version"], version);
}

#[test]
fn a_folder_is_not_taken_until_its_training_has_finished() {
    let shelf = Shelf::new();
    let (_server, client) = shelf.serve("current");
    let (index, device) =
        (Index::open(shelf.at("a/index.bsi")).unwrap(), Backend::default().device());
    let walk = |user: usize| (user..user + 6).map(|item| format!("i{item}"));
    let (log, device) = (Interactions::from_sequences((0..12).map(walk)), device.unwrap());
    // Two stages, of one step each.
    let trainer = Trainer::new().width(8).history(3).batch_size(256).epochs(1).fit_on(FitOn::All);
    let start = || trainer.start(&index, &log, shelf.at("new"), &device).unwrap();
    let is_refused = || client.post("/admin/reload", "").refused(409, None, "still being trained");

    let mut run = start();
    run.step().unwrap();
    assert!(shelf.at("new").join(WEIGHTS).exists() && run.steps() == 2);
    shelf.point_at("new");
    is_refused();
    // As after a kill.
    drop(run);
    is_refused();
    assert_eq!(ask(&client), shelf.answer_of("a"));

    start().step().unwrap();
    let expected = shelf.answer_of("new");
    eventually(|| ask(&client) == expected);
}

#[test]
fn a_model_that_changes_while_it_is_read_is_read_again() {
    let (shelf, opened) = (Arc::new(Shelf::new()), Arc::new(AtomicUsize::new(0)));
    let (own, count) = (shelf.clone(), opened.clone());
    let server = Server::open(shelf.at("current"), move |model, index| {
        if count.fetch_add(1, Ordering::SeqCst) != 1 {
            return Ok::<_, String>(open(model, index));
        }
        // The link is away while the weights are read, and back afterwards.
        own.point_at("a");
        let wrong = open(model, index);
        own.point_at("b");
        Ok(wrong)
    });
    let ((_server, client), expected) = (start(server.unwrap()), shelf.answer_of("b"));
    shelf.point_at("b");
    eventually(|| ask(&client) == expected);

    // Neither a report nor a new index is a new model.
    let so_far = opened.load(Ordering::SeqCst);
    fs::write(shelf.at("b/report.json"), "{}").unwrap();
    let version = shelf.remove("i10", "b");
    assert_eq!(client.post("/admin/reload", "").ok()["index_version"], version);
    assert_eq!(opened.load(Ordering::SeqCst), so_far);
}

#[test]
fn blocks_and_an_index_outside_the_folder_outlive_a_model() {
    let shelf = Shelf::new();
    shelf.remove("i10", ".");
    let (_server, client) = start(shelf.server("current").index_file(shelf.at("index.bsi")));
    client.post("/admin/block", json!({"items": ["i17"]})).ok();
    let missing = |client: &Client| {
        let answer = client.ask(&json!({"history": ["i3"], "top_k": 24}));
        let is_missing = |name: &String| !names(&answer).contains(&name.as_str());
        Vec::from_iter((0..24).map(|item| format!("i{item}")).filter(is_missing))
    };
    shelf.point_at("b");
    client.post("/admin/reload", "").ok();
    assert_eq!(client.info()["model_version"], shelf.answer_of("b")["model_version"]);
    assert_eq!(missing(&client), ["i10", "i17"]);

    // The stock goes on changing while the link is wrong.
    shelf.point_at("nowhere");
    shelf.remove("i11", ".");
    eventually(|| missing(&client) == ["i11", "i17"]);
}

#[test]
fn the_blocks_of_both_folders_hold_after_a_swap() {
    let shelf = Shelf::new();
    fs::write(shelf.at("b/index.bsi.blocked"), r#"{"version": 1, "items": ["i1"]}"#).unwrap();
    let (_server, client) = shelf.serve("current");
    client.post("/admin/block", json!({"items": ["i2"]})).ok();
    shelf.point_at("b");
    let version = shelf.answer_of("b")["model_version"].clone();
    eventually(|| {
        let answer = client.ask(&json!({"history": [], "allow": ["i1", "i2", "i3"]}));
        assert!(!names(&answer).contains(&"i2"));
        let is_new = answer["model_version"] == version;
        assert!(!is_new || names(&answer) == ["i3"]);
        is_new
    });
}

#[test]
fn a_model_that_does_not_fit_beside_the_old_one_is_refused() {
    let shelf = Shelf::new();
    let open = |model: &Path, index: Option<&Index>| {
        Ok::<_, String>(open(model, index).with_memory(64 << 20))
    };
    let (_server, client) = start(Server::open(shelf.at("current"), open).unwrap());
    File::options()
        .write(true)
        .open(shelf.at("b").join(WEIGHTS))
        .unwrap()
        .set_len(40 << 20)
        .unwrap();
    shelf.point_at("b");
    client.post("/admin/reload", "").refused(409, None, "the new model needs 81 MiB");
}

#[test]
fn a_kserve_path_may_pin_the_version() {
    let shelf = Shelf::new();
    let (_server, client) = shelf.serve("current");
    let [a, b] = ["a", "b"].map(|name| shelf.answer_of(name)["model_version"].clone());
    let infer = |version: &Value| {
        let input =
            json!({"name": "history", "datatype": "BYTES", "shape": [1, 1], "data": ["i3"]});
        let path = format!("/v2/models/retriever/versions/{}/infer", version.as_str().unwrap());
        client.post(&path, json!({"inputs": [input]}))
    };
    assert_eq!(infer(&a).ok()["model_version"], a);
    shelf.point_at("b");
    client.post("/admin/reload", "").ok();
    infer(&a).refused(404, None, b.as_str().unwrap());
    assert_eq!(infer(&json!("1")).ok()["model_version"], b);
    assert_eq!(client.get("/v2/models/retriever").ok()["versions"], json!([b]));
}

#[cfg(feature = "checkpoints")]
#[test]
fn a_checkpoint_is_taken_once_all_of_its_shards_are_new() {
    use burn_static::{Catalog, text::Tokenizer};

    let shelf = Shelf::of(["t5/data/gated"; 2]);
    let index = Index::build(&Catalog::from_ids([[5, 2], [6, 2]]).unwrap()).unwrap();
    Tokenizer::open(shelf.at("a")).unwrap().label(index).save(shelf.at("a/index.bsi")).unwrap();
    let (_server, client) = shelf.serve("a");
    let old = client.info()["model_version"].clone();

    let files = fs::read_dir(shelf.at("a")).unwrap().map(|entry| entry.unwrap().path());
    let shards = Vec::from_iter(files.filter(|path| path.to_str().unwrap().contains("-of-")));
    assert!(shards.len() > 1);
    for (number, shard) in shards.iter().enumerate() {
        if number > 0 {
            client.post("/admin/reload", "").refused(409, None, "new files beside the old model-");
            assert_eq!(client.info()["model_version"], old);
        }
        fill_weights(shard, |_, bytes| bytes[0] ^= 1);
    }
    let new = client.post("/admin/reload", "").ok()["model_version"].clone();
    assert_ne!(new, old);
    assert_eq!(client.ask(&json!({"text": "rome"}))["model_version"], new);

    // The settings of a further model come first, as `rsync` copies them.
    fs::write(shelf.at("a/burn-static.json"), r#"{"prompt": "Q: {{ text }}"}"#).unwrap();
    client.post("/admin/reload", "").refused(409, None, "new files beside the old model-");
    shards.iter().for_each(|shard| fill_weights(shard, |_, _| ()));
    assert_ne!(client.post("/admin/reload", "").ok()["model_version"], new);
}
