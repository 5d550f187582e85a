//! The commands, with a T5.

use std::fs::{self, File};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    fixture::{self, Expected, assert_says, data},
};

/// A folder with the recorded titles, their index `t.bsi`, and pairs.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let (desk, titles) = (Self(TempDir::new().unwrap()), Expected::read().titles);
        let rows = titles.iter().map(|title| format!("{title},{}\n", title.len()));
        desk.write("t.csv", &format!("title,length\n{}", rows.collect::<String>()));
        desk.write(
            "pairs.csv",
            "query,item,split\nx,oslo,train\ny,rome,train\nx,oslo,test\nx,bern,test\ny,rome,dev\n",
        );
        desk.run("build t.csv --tokenizer T5 -o t.bsi").unwrap();
        desk
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.0.path().join(file), text).unwrap();
    }

    /// Standard output and error, or the latter as the error. `T5` and `GATED` are the checkpoints.
    fn run(&self, line: &str) -> Result<[String; 2], String> {
        let words = line.split(' ').map(|word| match word {
            "T5" => data("original"),
            "GATED" => data("gated"),
            _ => word.into(),
        });
        let mut command = burn_static();
        if let Ok(queries) = File::open(self.0.path().join("queries")) {
            command.stdin(queries);
        }
        let output = command.args(words).current_dir(&self.0).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        if output.status.success() { Ok([out, err]) } else { Err(err) }
    }

    fn retrieve(&self, flags: &str, queries: &[Value]) -> Vec<Value> {
        self.write(
            "queries",
            &queries.iter().map(|query| format!("{query}\n")).collect::<String>(),
        );
        let [out, _] = self.run(&format!("retrieve --model {flags}")).unwrap();
        out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

fn titles(answer: &Value) -> Vec<&str> {
    let hits = answer["hits"].as_array().unwrap();
    let mut titles: Vec<_> = hits.iter().map(|hit| hit["item"].as_str().unwrap()).collect();
    titles.sort_unstable();
    titles
}

#[test]
fn retrieve_gives_the_scores_of_transformers_under_each_scoring() {
    let (desk, expected) = (Desk::new(), Expected::read());
    let scores = &expected.scores("original")[0];
    for (flag, scores) in [("", &scores.full), (" --scoring allowed", &scores.allowed)] {
        let query = json!({"text": expected.queries[0], "top_k": 14});
        let answer = desk.retrieve(&format!("T5 --index t.bsi{flag}"), &[query]).remove(0);
        assert_eq!(titles(&answer).len(), 14);
        for hit in answer["hits"].as_array().unwrap() {
            let item = expected.titles.iter().position(|title| hit["item"] == *title).unwrap();
            assert!((hit["score"].as_f64().unwrap() as f32 - scores[item]).abs() < 1e-3, "{hit}");
        }
    }
}

#[test]
fn filters_and_exclusions_work_and_a_bad_query_fails_alone() {
    let queries = [
        json!({"text": "x".repeat(600)}),
        json!({"text": "", "where": "length <= 4", "exclude": ["rome"]}),
        json!({"history": ["rome"]}),
    ];
    let answers = Desk::new().retrieve("T5 --index t.bsi", &queries);
    assert_says(&answers[0]["error"], &["text", "602 tokens", "512"]);
    assert_eq!(titles(&answers[1]), ["a", "oslo", "part"]);
    assert_eq!(answers[2]["field"], "history");
}

#[test]
fn a_long_query_is_cut_on_request() {
    let queries = ["abcdefgh", "abc"].map(|text| json!({"text": text}));
    let answers = Desk::new().retrieve("T5 --index t.bsi --max-tokens 5 --truncate", &queries);
    assert_eq!(titles(&answers[0]).len(), 10);
    assert_eq!(answers[0], answers[1]);
}

#[test]
fn build_reports_what_tokenising_lost_and_hits_keep_their_titles() {
    let desk = Desk::new();
    desk.write("t.txt", "東京\nrome\n京都\n");
    let [_, err] = desk.run("build t.txt --tokenizer T5 -o t.bsi --report r.json").unwrap();
    assert_says(err, &["2 of 3 items have an unknown token", "2 items share their ID", "東京"]);
    let report: Value =
        serde_json::from_slice(&fs::read(desk.0.path().join("r.json")).unwrap()).unwrap();
    assert_eq!(report, json!({"with_unknown": ["東京", "京都"], "collapsed": [["東京", "京都"]]}));
    let answers = desk.retrieve("T5 --index t.bsi", &[json!({"text": "x"})]);
    assert_eq!(titles(&answers[0]), ["rome", "京都", "東京"]);
    let error = desk.run("build t.txt --tokenizer T5 -o t.bsi --report t.txt").unwrap_err();
    assert_says(error, &["would replace its catalogue"]);
}

#[test]
fn update_tokenises_new_titles_as_the_index_was() {
    let desk = Desk::new();
    desk.write("new.csv", "title,length\nbern,4\n");
    desk.run("update t.bsi --add new.csv").unwrap();
    assert_says(&desk.run("list t.bsi").unwrap()[0], &["bern\t3 5 35 17 1\n"]);
}

#[test]
fn a_trained_folder_is_evaluated_with_its_own_index() {
    let desk = Desk::new();
    let train = "train --catalog t.csv --pairs pairs.csv --from GATED -o m --learning-rate 0.02 --epochs 20";
    assert_says(&desk.run(train).unwrap()[1], &["step 20/20", "validation recall@10 1.0"]);
    let [out, err] = desk.run("eval --model m --pairs pairs.csv --json").unwrap();
    let expected = json!({
        "pairs": 2, "unknown_pairs": 1, "beam": 10, "search": "exact",
        "queries": 2, "exclude_seen": false, "split": null, "users": null, "unknown": null,
        "unconstrained": null, "baselines": null, "cold_start": null,
        "period": null, "next_visit": null, "new_products": null,
        "bm25": {"recall@1": 0.0, "recall@5": 0.0, "recall@10": 0.0, "ndcg@5": 0.0, "ndcg@10": 0.0},
        "by_id": {"recall@1": 0.5, "recall@5": 0.5, "recall@10": 0.5, "ndcg@5": 0.5, "ndcg@10": 0.5},
        "rows_per_query": null, "calls_per_query": null, "proven_share": null,
        "recall@1": 0.5, "recall@5": 0.5, "recall@10": 0.5, "ndcg@5": 0.5, "ndcg@10": 0.5,
    });
    let mut report: Value = serde_json::from_str(&out).unwrap();
    let [rows, calls, _] = ["rows_per_query", "calls_per_query", "proven_share"]
        .map(|field| report[field].take().as_f64().unwrap());
    assert!(1.0 < calls && calls < rows && rows < 10.0 * calls, "{out}");
    assert_eq!(report, expected);
    let [out, _] = desk.run("eval --model m --pairs pairs.csv --search exact").unwrap();
    assert_says(out, &["2 pairs, exact search", "proven for 100.0%"]);
    assert_says(err, &["1 of 2 pairs", "bern"]);
    let [out, _] =
        desk.run("eval --model m --pairs pairs.csv --split validation --beam 12").unwrap();
    assert_says(out, &["1 pairs, beam 12", "1.0000"]);

    let fresh =
        "train --catalog t.bsi --pairs pairs.csv --tokenizer T5 -o n --batch-size 1 --max-steps 1";
    assert_says(&desk.run(fresh).unwrap()[1], &["step 1/1"]);
    assert_eq!(titles(&desk.retrieve("n", &[json!({"text": "x", "top_k": 2})])[0]).len(), 2);
}

#[test]
fn a_wrong_index_or_flag_is_named() {
    let (desk, other) = (Desk::new(), fixture::other_tokenizer());
    fs::copy(other.path().join("tokenizer.json"), desk.0.path().join("tokenizer.json")).unwrap();
    desk.run("build t.csv --tokenizer . -o other.bsi").unwrap();
    desk.write("codes.txt", "4 1\n5 1\n");
    desk.run("build codes.txt -o codes.bsi").unwrap();
    let cases = [
        ("retrieve --model T5", "give --index"),
        ("retrieve --model T5 --index other.bsi", "differs"),
        ("retrieve --model T5 --index codes.bsi", "records no tokenizer"),
        ("retrieve --model T5 --index t.bsi --max-tokens 4097", "4096"),
        ("retrieve --model . --truncate", "are for a T5"),
        ("eval --model T5 --index t.bsi --interactions pairs.csv", "--pairs"),
        ("eval --model T5 --index t.bsi --pairs pairs.csv --beam 9", "beam"),
        ("eval --model T5 --index t.bsi --pairs pairs.csv --cold-start", "--cold-start"),
        ("eval --model T5 --index t.bsi --pairs pairs.csv --at 20 --beam 19", "from 20"),
        ("eval --model T5 --index t.bsi --pairs pairs.csv --at 5,0", "--at"),
        ("eval --model T5 --index t.bsi --test pairs.csv", "--pairs"),
        ("eval --model T5 --index t.bsi --test pairs.csv --split test", "--split"),
        ("train --catalog t.bsi --pairs pairs.csv -o m", "needs --from"),
        ("train --catalog other.bsi --pairs pairs.csv -o m --from T5", "differs"),
        ("train --catalog t.bsi --pairs pairs.csv -o m --from T5 --width 8", "--width"),
        ("train --catalog t.bsi --interactions pairs.csv -o m --from T5", "--from"),
    ];
    for (line, message) in cases {
        assert_says(desk.run(line).unwrap_err(), &[message]);
    }
}
