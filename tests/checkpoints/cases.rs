//! Small files of the kinds that people publish, through the command line.

use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::{
    common::burn_static,
    fixture::{assert_says, data, edited},
};

const TINY: &str = "../../cases/layouts/tiny";

/// Runs a command among the cases, with `@` for `folder`. Gives its output, or else its error.
fn run(command: &str, folder: &Path) -> Result<String, String> {
    let words = command.split(' ').map(|word| word.replace('@', &folder.to_string_lossy()));
    let query = folder.join("query");
    fs::write(&query, r#"{"text": "what next, please?"}"#).unwrap();
    let mut binary = burn_static();
    binary.current_dir(data(TINY).join("..")).args(words).stdin(fs::File::open(query).unwrap());
    let output = binary.output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(!error.contains("warning"), "{command}: {error}");
    if output.status.success() { Ok(out) } else { Err(error) }
}

/// These `fields` of the first rows, as `inspect` gives them.
#[track_caller]
fn inspect(arguments: &str, fields: [&str; 2]) -> Value {
    let out = run(&format!("inspect --json {arguments}"), tempfile::tempdir().unwrap().path());
    let read: Value = serde_json::from_str(&out.unwrap()).unwrap();
    read["rows"].as_array().unwrap().iter().map(|row| json!(fields.map(|it| &row[it]))).collect()
}

#[test]
fn each_catalogue_has_its_items() {
    let items = |arguments: &str| inspect(arguments, ["name", "id"]);
    let three = [json!(["501", [1, 2, 3]]), json!(["502", [1, 2, 3]]), json!(["777", [2, 3, 4]])];
    assert_eq!(items("packed-id-to-items.json --id-base 8192"), json!(three));
    assert_eq!(
        items("id-to-items.json"),
        json!([&three[..], &[json!(["12", [5, 0, 1]])]].concat())
    );
    assert_eq!(items("two-id-columns.csv --id-column codebook")[1], json!(["cup", [1, 2, 9]]));
    for file in ["c-tokens.csv", "c-tokens.json"] {
        assert_eq!(items(file)[0], json!(["mug", [5, 17, 32]]));
        assert_eq!(
            items(&format!("{file} --tokenizer tok-c"))[0],
            json!(["mug", [268, 280, 295, 256]])
        );
    }
    let tokenizer = burn_static::text::Tokenizer::open(data(TINY)).unwrap();
    for (arguments, name, text) in [
        ("title-to-number.json", "1", "Amber Road"),
        ("name-then-words.txt --delimiter space", "K001", "blue clay mug"),
        ("name-then-words.txt --name-column 1", "K001", "blue clay mug"),
        ("name-then-words.txt --format lines", "K001 blue clay mug", "K001 blue clay mug"),
    ] {
        let expected = json!([name, tokenizer.encode_id(text).unwrap()]);
        assert_eq!(items(&format!("{arguments} --tokenizer tiny"))[0], expected, "{arguments}");
    }
}

#[test]
fn each_log_has_its_users() {
    let ann = json!([["mug", "cup", "jug", "pot", "pan"], 5]);
    for catalog in ["", " --catalog items.csv"] {
        let users =
            |arguments: &str| inspect(&format!("{arguments}{catalog}"), ["items", "length"]);
        for file in ["log-newest-first.csv", "log-newest-first.csv --item-column sequence_item_ids"]
        {
            assert_eq!(users(file), json!([ann, [["pan", "pot", "jug", "mug"], 4]]), "{file}");
        }
        for file in ["log-list-target.json", "log-named-history.json"] {
            assert_eq!(users(file), json!([ann, [["pan", "pot", "jug", "mug"], 4]]), "{file}");
        }
    }
    let users =
        inspect("log-impressions.tsv --catalog items.csv --lists overlapping", ["items", "length"]);
    assert_eq!(users, json!([[["mug", "cup", "jug"], 3], [["pan", "pot", "jug"], 3]]));
}

#[test]
fn each_file_of_pairs_has_its_queries() {
    let pairs = |arguments: &str| inspect(arguments, ["query", "item"]);
    for file in ["pairs-query-in-list.jsonl", "pairs-answer-is-id.jsonl --catalog tags.json"] {
        assert_eq!(pairs(file), json!([["what next, please?", "mug"]]), "{file}");
    }
    let chat = json!([[[{"role": "user", "content": "what next, please?"}], "mug"]]);
    assert_eq!(inspect("pairs-messages.jsonl", ["messages", "item"]), chat);
    let judged = json!([["coffee", "mug"], ["tea", "cup"], ["milk", "jug"]]);
    assert_eq!(pairs("qrels-mixed-spaces.tsv --queries queries.jsonl"), judged);
}

#[test]
fn each_refusal_names_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    for (command, parts) in [
        (
            "inspect two-id-columns.csv",
            &["--id-column origin_codebook", "--id-column codebook"][..],
        ),
        ("inspect name-then-words.txt --tokenizer tiny", &["--format lines", "--delimiter space"]),
        ("build title-with-tab.txt --tokenizer tiny -o @/out", &["line 1198"]),
        ("inspect log-impressions.tsv", &["--user-column 1", "--user-column 2"]),
        ("inspect packed-id-to-items.json", &["the keys look like IDs", "--id-base"]),
        ("ids vectors.npy --names names-with-pad.json -o @/out", &["6 names for 5 vectors"]),
        ("inspect pairs-empty-queries.csv --as pairs", &["line 2", "a query", "is empty"]),
    ] {
        assert_says(run(command, folder.path()).unwrap_err(), parts);
    }
}

#[test]
fn pairs_that_say_the_same_measure_and_train_alike() {
    let folder = tempfile::tempdir().unwrap();
    let run = |command: &str| run(command, folder.path()).unwrap();
    run("build tags.json --tokenizer tiny --id-template {id} -o @/index");
    let recall = |pairs: &str| {
        let found =
            run(&format!("eval --model tiny --index @/index --json --at 1 --pairs {pairs}"));
        serde_json::from_str::<Value>(&found).unwrap()["recall@1"].clone()
    };
    let trained = |pairs: &str| {
        let out = pairs.split(' ').next().unwrap().to_owned() + &pairs.len().to_string();
        run(&format!(
            "train --from tiny --catalog tags.json --max-steps 2 -o @/{out} --pairs {pairs}"
        ));
        fs::read(folder.path().join(out).join("model.safetensors")).unwrap()
    };
    assert_eq!(recall("pairs-answer-is-id.jsonl"), 1.0);
    assert_ne!(recall("pairs-plain.jsonl"), recall("pairs-messages.jsonl"));
    for (one, other) in [
        ("pairs-answer-is-id.jsonl", "pairs-plain.jsonl"),
        ("pairs-messages.jsonl", "pairs-plain.jsonl --chat"),
    ] {
        assert_eq!(recall(one), recall(other));
        assert!(trained(one) == trained(other), "{one}");
    }
}

#[test]
fn the_checkpoints_settings_reach_its_scores() {
    let folder = edited(TINY, "config.json", json!({"transformers_weights": "other.safetensors"}));
    let path = |name| folder.path().join(name);
    fs::rename(path("model.safetensors"), path("other.safetensors")).unwrap();
    fs::write(path("model.safetensors"), "not these").unwrap();
    run("build tags.json --tokenizer tiny --id-template {id} -o @/index.bsi", folder.path())
        .unwrap();
    for (flag, item, score) in [
        ("--chat", "cup", -13.074),
        ("--chat-variable enable_thinking=false", "jug", -13.176),
        ("--chat-variable enable_thinking=False", "jug", -13.176),
    ] {
        let answer =
            run(&format!("retrieve --model @ --suffix <|sid_begin|> {flag}"), folder.path());
        let best = &serde_json::from_str::<Value>(&answer.unwrap()).unwrap()["hits"][0];
        assert!(
            best["item"] == item && (best["score"].as_f64().unwrap() - score).abs() < 1e-3,
            "{best}"
        );
    }
}
