//! The commands, with a decoder-only checkpoint.

use std::fs::{self, File};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    fixture::{Expected, assert_says, copy},
};

const HISTORY: &str = "{{ history | map(attribute='id') | join(', ') }}\n";

/// A copy of a Qwen, with an index of the recorded titles.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let (desk, items) = (Self(copy("v5/qwen2")), Expected::of("v5/qwen2").items);
        let rows = items.iter().map(|(title, _)| format!("{title},{}\n", title.len()));
        desk.write("t.csv", format!("title,length\n{}", rows.collect::<String>()));
        desk.write("queries", "");
        desk.run("build t.csv --tokenizer . -o index.bsi").unwrap();
        desk
    }

    fn write(&self, file: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(file), bytes).unwrap();
    }

    /// Standard output, or standard error as the error.
    fn run(&self, line: &str) -> Result<String, String> {
        let mut command = burn_static();
        command.args(line.split(' ')).current_dir(&self.0);
        let output =
            command.stdin(File::open(self.0.path().join("queries")).unwrap()).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn retrieve(&self, flags: &str, queries: &[Value]) -> Vec<Value> {
        self.write("queries", queries.iter().map(|query| format!("{query}\n")).collect::<String>());
        let out = self.run(format!("retrieve --model . {flags}").trim_end()).unwrap();
        out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

#[test]
fn retrieve_filters_under_each_scoring_and_a_bad_query_fails_alone() {
    let (desk, expected) = (Desk::new(), Expected::of("v5/qwen2"));
    let wanted = &expected.answers[0];
    let queries = [
        json!({"text": "x".repeat(1025)}),
        json!({"text": wanted.query.text, "where": "length <= 4", "exclude": ["rome"]}),
        json!({"text": ""}),
    ];
    for (flags, scores) in [("", &wanted.full), ("--scoring allowed", &wanted.allowed)] {
        let answers = desk.retrieve(flags, &queries);
        assert_says(&answers[0]["error"], &["text", "1025 tokens", "1024"]);
        assert_says(&answers[2]["error"], &["text", "0 tokens"]);
        let mut found = Vec::new();
        for hit in answers[1]["hits"].as_array().unwrap() {
            let item = expected.items.iter().position(|(name, _)| hit["item"] == *name).unwrap();
            assert!((hit["score"].as_f64().unwrap() as f32 - scores[item]).abs() < 1e-3, "{hit}");
            found.push(hit["item"].as_str().unwrap());
        }
        found.sort_unstable();
        assert_eq!(found, ["a", "oslo", "part"]);
    }
}

#[test]
fn update_follows_the_template_of_the_index() {
    let desk = Desk::new();
    desk.write("all.txt", "rome\nbern\n");
    desk.write("old.txt", "rome\n");
    desk.write("new.txt", "bern\n");
    desk.run(r"build all.txt --tokenizer . --id-template {id}\n{eos} -o all.bsi").unwrap();
    desk.run(r"build old.txt --tokenizer . --id-template {id}\n{eos} -o t.bsi").unwrap();
    desk.run("update t.bsi --add new.txt").unwrap();
    assert_eq!(desk.run("list t.bsi"), desk.run("list all.bsi"));
    assert_says(desk.run("merge t.bsi index.bsi -o m.bsi").unwrap_err(), &["id_template"]);
}

#[test]
fn a_prompt_file_reads_alike_however_it_was_saved() {
    let desk = Desk::new();
    let expected = desk.retrieve("", &[json!({"text": "rome, the nile\n"})]).remove(0);
    let windows = format!("\u{feff}{}", HISTORY.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [HISTORY.into(), windows.into_bytes(), utf16] {
        desk.write("p.jinja", bytes);
        let query = json!({"history": ["rome", "bern", "the nile"]});
        let answer = desk.retrieve("--prompt-file p.jinja", &[query]).remove(0);
        assert_eq!(answer["hits"], expected["hits"]);
        assert_eq!(answer["unknown_items"], json!(["bern"]));
    }
    desk.write("p.jinja", b"caf\xe9 {{ text }}");
    assert_says(
        desk.run("retrieve --model . --prompt-file p.jinja").unwrap_err(),
        &["p.jinja", "UTF-8"],
    );
}

#[test]
fn eval_ranks_as_retrieve_does_on_pairs_a_log_and_a_test_file() {
    let desk = Desk::new();
    let hits = desk.retrieve("", &[json!({"text": "rome, oslo\n"})]).remove(0)["hits"].clone();
    let (first, third) = (hits[0]["item"].as_str().unwrap(), hits[2]["item"].as_str().unwrap());
    let check = |line: &str| {
        let report: Value = serde_json::from_str(&desk.run(line).unwrap()).unwrap();
        assert_eq!([&report["recall@1"], &report["recall@5"], &report["ndcg@5"]], [0.5, 1.0, 0.75]);
        assert_eq!([&report["by_id"]["recall@2"], &report["by_id"]["ndcg@12"]], [0.5, 0.75]);
        assert_eq!([&report["queries"], &report["beam"]], [2, 12]);
        report
    };
    let pair = |item| json!({"query": "rome, oslo", "item": item});
    desk.write("pairs.jsonl", format!("{}\n{}\n", pair(first), pair(third)));
    let on_pairs = check("eval --model . --pairs pairs.jsonl --at 2,12 --json --suffix \n");

    desk.write(
        "log.json",
        json!({"u": ["rome", "oslo", first], "v": ["rome", "oslo", third]}).to_string(),
    );
    assert_says(desk.run("eval --model . --interactions log.json").unwrap_err(), &["--prompt"]);
    desk.write("burn-static.json", json!({"prompt": HISTORY}).to_string());
    let on_log = check("eval --model . --interactions log.json --at 2,12 --json");
    desk.write(
        "test.csv",
        format!("user,history,target\nu,rome oslo,{first}\nu,rome oslo,{third}\n"),
    );
    let on_rows = check("eval --model . --test test.csv --at 2,12 --json");
    let keys = |report: &Value| Vec::from_iter(report.as_object().unwrap().keys().cloned());
    assert_eq!([keys(&on_pairs), keys(&on_rows)], [keys(&on_log), keys(&on_log)]);
    assert!([&on_log, &on_rows].iter().all(|it| it["baselines"]["popularity"]["ndcg@12"].is_f64()));
    assert_says(desk.run("eval --model . --pairs pairs.jsonl").unwrap_err(), &["--interactions"]);
}

#[test]
fn precision_changes_the_scores_a_little_and_is_not_for_training() {
    let (desk, query) = (Desk::new(), [json!({"text": "rome", "top_k": 1})]);
    let [plain, full, rounded] = ["", "--precision f32", "--precision int8"]
        .map(|flags| desk.retrieve(flags, &query)[0]["hits"][0]["score"].as_f64().unwrap());
    assert_eq!(plain, full);
    assert!(rounded != full && (rounded / full - 1.0).abs() < 0.05, "{rounded}, {full}");

    desk.write("pairs.csv", "query,item\nrome,rome\n");
    assert_says(desk.run("eval --model . --pairs pairs.csv --precision int8").unwrap(), &["@10"]);
    assert_says(desk.run("retrieve --model . --precision int4").unwrap_err(), &["f32, int8"]);
    let train = "train --catalog t.csv --pairs pairs.csv --from . -o out --precision int8";
    assert_says(desk.run(train).unwrap_err(), &["--precision"]);
}
