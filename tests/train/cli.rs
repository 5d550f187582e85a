//! The flags and the output of `ids`, `train`, `eval` and `retrieve`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    ids::{vector, write_npy},
    support::{catalog_csv, fixture, fixture_copy, sequences, visits_csv},
};

const TRAIN: &str = "train --catalog items.csv --interactions log.txt -o model --width 8 --history 3 \
    --batch-size 64 --learning-rate 0.01 --dropout 0.1 --weight-decay 0 --seed 1 --sequences";

fn command(folder: &Path, args: &str) -> Command {
    let mut command = burn_static();
    command.current_dir(folder).args(args.split_whitespace());
    command
}

/// Standard output and standard error, of a command that must succeed.
fn run(folder: &Path, args: &str) -> (String, String) {
    let output = command(folder, args).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{args}: {err}");
    (out, err)
}

fn shop() -> TempDir {
    let folder = TempDir::new().unwrap();
    let lines = sequences().into_iter().enumerate();
    let log =
        String::from_iter(lines.map(|(user, items)| format!("{user} gone {}\n", items.join(" "))));
    fs::write(folder.path().join("log.txt"), log).unwrap();
    fs::write(folder.path().join("items.csv"), catalog_csv()).unwrap();
    folder
}

fn keys(object: &Value) -> String {
    let mut keys: Vec<_> = object.as_object().unwrap().keys().cloned().collect();
    keys.sort();
    keys.join(" ")
}

fn retrieve(model: &Path) -> Child {
    let mut command = command(model, "retrieve --model . --index catalog.bsi");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

#[test]
fn train_then_eval() {
    let shop = shop();
    let (_, log) = run(shop.path(), &format!("{TRAIN} --epochs 2 --hold-out price>=20"));
    assert!(
        log.contains("1 unknown items in 24 interactions") && log.contains("epoch 2/2: loss"),
        "{log}"
    );

    let eval = "eval --model model --interactions log.txt --cold-start";
    let flags = "--json --beam 12 --split validation --exclude-seen --index model/index.bsi";
    let report: Value =
        serde_json::from_str(&run(shop.path(), &format!("{eval} {flags}")).0).unwrap();
    let metrics = "ndcg@10 ndcg@5 recall@1 recall@10 recall@5";
    let top = "baselines beam bm25 by_id calls_per_query cold_start exclude_seen ndcg@10 ndcg@5 \
         new_products next_visit pairs period proven_share queries recall@1 recall@10 recall@5 \
         rows_per_query search split unconstrained unknown unknown_pairs users";
    assert_eq!(keys(&report), top);
    assert_eq!(
        keys(&report["baselines"]),
        "buy_again co_occurrence popularity recent_popularity transitions"
    );
    assert_eq!(keys(&report["baselines"]["transitions"]), metrics);
    assert_eq!(keys(&report["unconstrained"]), format!("invalid_share {metrics}"));
    assert_eq!(
        keys(&report["cold_start"]),
        "filtered new_items random unconstrained users whole_catalog"
    );
    assert_eq!(report["unknown"], json!({"items": 1, "interactions": 24, "examples": ["gone"]}));
    assert_eq!((&report["split"], &report["beam"]), (&json!("validation"), &json!(12)));

    let exact = run(shop.path(), &format!("{eval} {flags} --search exact")).0;
    let exact: Value = serde_json::from_str(&exact).unwrap();
    assert_eq!((&exact["search"], &exact["proven_share"]), (&json!("exact"), &json!(1.0)));
    assert!(exact["rows_per_query"].as_f64() > exact["calls_per_query"].as_f64());

    let (table, _) = run(shop.path(), eval);
    let row = table.lines().find(|line| line.starts_with("last-item transitions")).unwrap();
    assert_eq!(row.matches("1.0000").count(), 5, "{table}");
    assert!(table.contains("filter on new items"), "{table}");

    let (table, _) = run(shop.path(), &format!("{eval} --at 100,3"));
    let lines: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert!(table.starts_with("test items of 24 users, beam 100"), "{table}");
    assert_eq!(lines[1], ["recall@3", "recall@100", "ndcg@3", "ndcg@100"]);
    assert_eq!((&lines[3][..3], lines[3][4]), (&["model,", "by", "ID"][..], "1.0000"));
}

#[test]
fn eval_refuses_the_split_that_train_was_told_to_fit_on() {
    let (shop, eval) = (shop(), "eval --model model --interactions log.txt");
    let (_, log) = run(shop.path(), &format!("{TRAIN} --epochs 1 --fit-on validation"));
    assert!(log.contains("epoch 2/2") && log.contains("without validation"), "{log}");
    assert!(run(shop.path(), eval).0.contains("co-occurrence counts"));
    let output = command(shop.path(), &format!("{eval} --split validation")).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && error.contains("fitted on the items of this"), "{error}");
}

#[test]
fn a_killed_run_resumes() {
    let shop = shop();
    let mut endless = command(shop.path(), &format!("{TRAIN} --epochs 100000"));
    let mut child = endless.stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let saw_an_epoch = log.any(|line| line.starts_with("epoch 1/"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(saw_an_epoch);

    let epochs = log.count() + 3;
    let (_, log) = run(shop.path(), &format!("{TRAIN} --epochs {epochs}"));
    assert!(log.contains("resuming after step") && !log.contains("epoch 1/"), "{log}");
    assert!(log.contains(&format!("epoch {epochs}/{epochs}")), "{log}");
}

#[test]
fn retrieve_answers_each_line_in_order_and_goes_on_after_a_bad_one() {
    let model = fixture_copy();
    let mut child = retrieve(model.path());
    let lines: [&[u8]; 7] = [
        "\u{feff}{\"history\": [\"i3\", \"x\"], \"top_k\": 1}\r\n\n".as_bytes(),
        b"not json\n",
        b"{\"history\": [\"\xff\"]}\n",
        b"{\"history\": [], \"where\": \"price <\"}\n",
        &vec![b'x'; 17 << 20],
        b"\n",
        br#"{"history": ["i3"], "where": "price < 2", "exclude": ["i0"]}"#,
    ];
    child.stdin.take().unwrap().write_all(&lines.concat()).unwrap();
    let output = child.wait_with_output().unwrap();
    let answers: Vec<Value> =
        output.stdout.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect();
    assert!(output.status.success() && answers.len() == 6, "{answers:?}");

    let hit = &answers[0]["hits"][0];
    assert_eq!(keys(&answers[0]), "hits index_version model_version proven unknown_items");
    assert_eq!(keys(hit), "attributes codes item log_prob score");
    assert_eq!((&hit["item"], &hit["attributes"]), (&json!("i10"), &json!({"price": 10})));
    for (answer, line) in answers[1..5].iter().zip(3..) {
        assert!(answer["error"].is_string() && answer["line"] == line, "{answer}");
    }
    assert_eq!(answers[3]["field"], "where");
    assert_eq!((&answers[5]["hits"][0]["item"], answers[5]["hits"].get(1)), (&json!("i1"), None));
}

#[test]
fn retrieve_answers_a_line_before_the_next_is_written() {
    let mut child = retrieve(&fixture("model-v1"));
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut lines = BufReader::new(output).lines();
    for (item, next) in [("i0", "\"i7\""), ("i1", "\"i8\"")] {
        writeln!(input, "{}", json!({"history": [item], "top_k": 1})).unwrap();
        assert!(lines.next().unwrap().unwrap().contains(next));
    }
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn ids_writes_a_catalogue_and_extends_it_with_the_same_codebooks() {
    let folder = TempDir::new().unwrap();
    let path = |name: &str| folder.path().join(name);
    for (name, items) in [("old", 0..16), ("new", 16..18)] {
        write_npy(&path(&format!("{name}.npy")), &Vec::from_iter(items.clone().flat_map(vector)));
        fs::write(path(name), String::from_iter(items.map(|item| format!("p{item}\n")))).unwrap();
    }
    let (report, _) =
        run(folder.path(), "ids old.npy --names old -o old.csv --levels 2 --codes 4 --seed 3");
    assert!(report.starts_with("16 items, 16 new") && report.contains("variance left"), "{report}");
    run(folder.path(), "ids new.npy --names new -o new.csv --codebooks old.codebooks.safetensors");
    let [old, new] = ["old.csv", "new.csv"].map(|name| fs::read_to_string(path(name)).unwrap());
    let codes = &old.strip_prefix("item_id,semantic_id\np0,").unwrap()[..3];
    assert!(new.starts_with(&format!("item_id,semantic_id\np16,{codes} 1\n")), "{new}");

    for args in [
        "ids old.npy --names old -o old",
        "ids old.npy --names old -o old.csv",
        "ids old.npy -o a.json",
        "ids old.npy --names new -o a.csv",
    ] {
        assert_eq!(command(folder.path(), args).output().unwrap().status.code(), Some(1), "{args}");
    }
}

#[test]
fn a_shop_trains_until_a_day_measures_the_rest_and_takes_in_more_days() {
    let shop = shop();
    fs::write(shop.path().join("log.csv"), visits_csv(5)).unwrap();
    let train = "train --catalog items.csv --interactions log.csv --epochs 1";
    let (_, log) = run(shop.path(), &format!("{train} --width 8 --until 2024-01-22 -o old"));
    assert!(log.contains(r#"basket: "order_id""#) && log.contains("420 interactions"), "{log}");

    let eval = "eval --interactions log.csv --since 2024-01-22 --until 2024-02-01 --model";
    let (table, _) = run(shop.path(), &format!("{eval} old"));
    for part in
        ["next item: 100 cases", "next visit", "precision@10", "buy again", "recent popularity"]
    {
        assert!(table.contains(part), "{table}");
    }
    let found: Value =
        serde_json::from_str(&run(shop.path(), &format!("{eval} old --json")).0).unwrap();
    assert_eq!(found["period"], json!({"since": "2024-01-22", "until": "2024-02-01"}));
    assert_eq!(keys(&found["next_visit"]["baselines"]), "buy_again popularity recent_popularity");
    assert_eq!(
        (&found["next_visit"]["users"], &found["new_products"]["items"]),
        (&json!(40), &json!(3))
    );

    run(shop.path(), &format!("{train} --from old -o new"));
    for (args, cause) in [
        (format!("{eval} new"), "through 2024-02-01"),
        (format!("{train} --from old -o old"), "another folder"),
        (format!("{train} --from old -o other --history 5"), "the earlier model's"),
        (format!("{train} --from old -o other --max-steps 5"), "--max-steps"),
    ] {
        let output = command(shop.path(), &args).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && log.contains(cause), "{args}: {log}");
    }
}

#[cfg(feature = "checkpoints")]
#[test]
fn a_checkpoint_records_its_last_day_too_and_gives_its_next_items_for_a_visit() {
    let shop = shop();
    let rows =
        ["i1,2024-01-01", "i2,2024-01-01", "i3,2024-01-02", "i4,2024-01-03", "i5,2024-01-09"];
    let log = String::from_iter(rows.map(|row| format!("ann,{row}\n")));
    fs::write(shop.path().join("log.csv"), format!("user,item,date\n{log}")).unwrap();
    let train = "train --catalog items.csv --interactions log.csv --tiger --max-steps 1 -o t5";
    run(shop.path(), &format!("{train} --until 2024-01-05"));

    let eval = "eval --model t5 --interactions log.csv --since";
    assert!(run(shop.path(), &format!("{eval} 2024-01-04")).0.contains("next visit"));
    let refused = command(shop.path(), &format!("{eval} 2024-01-03")).output().unwrap();
    assert!(String::from_utf8(refused.stderr).unwrap().contains("through 2024-01-03"));
}
