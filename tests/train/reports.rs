//! What the commands say of the files that they read, and what `ids` writes.

use std::fs;

use burn_static::{Catalog, Index, catalog::Value as Cell};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{common::burn_static, logs::case};

/// Standard output and the lines of standard error. A word that starts with `@` is a case.
fn run(folder: &TempDir, line: &str) -> Result<(String, Vec<String>), String> {
    let words = line.split(' ').map(|word| word.strip_prefix('@').map_or(word.into(), case));
    let output = burn_static().current_dir(folder).args(words).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() {
        Ok((out, err.lines().map(String::from).collect()))
    } else {
        Err(err)
    }
}

fn first_words(lines: &[String]) -> String {
    Vec::from_iter(lines.iter().filter_map(|line| line.split(' ').next())).join(" ")
}

#[test]
fn a_log_in_order_trains_the_same_weights() {
    let folder = TempDir::new().unwrap();
    let train = |log: &str| {
        let flags = "--catalog @items.csv --attributes @attributes.json --width 8 --epochs 1";
        let (_, lines) =
            run(&folder, &format!("train --interactions @{log} -o {log} {flags}")).unwrap();
        let mut weights =
            crate::support::tensors(&folder.path().join(log).join("model.safetensors"));
        // Only one of the logs has dates.
        weights
            .retain(|(name, _)| !name.starts_with("visits.") && !name.starts_with("neighbours."));
        (first_words(&lines), weights)
    };
    let ((_, expected), (words, weights)) =
        (train("right-order.json"), train("log-item-first.csv"));
    assert!(weights == expected);
    assert!(words.starts_with("warning: read read read "), "{words}");
    let served = Index::open(folder.path().join("right-order.json/index.bsi")).unwrap();
    assert_eq!(served.items().attribute(0, "brand"), Some(Cell::Text("Orla")));
    let (_, lines) =
        run(&folder, "eval --model right-order.json --interactions @log-item-first.csv").unwrap();
    assert_eq!(first_words(&lines), "read");
}

#[test]
fn build_and_update_join_attributes_and_report_only_on_success() {
    let folder = TempDir::new().unwrap();
    let (_, lines) = run(&folder, "build @items.csv --attributes @attributes.json -o a").unwrap();
    assert_eq!(first_words(&lines), "warning: read read wrote");
    run(&folder, "build @items.csv -o b").unwrap();
    run(&folder, "update b --attributes @attributes.json").unwrap();
    assert!(
        fs::read(folder.path().join("a")).unwrap() == fs::read(folder.path().join("b")).unwrap()
    );

    for (flags, cause) in [("--vocab-size 2", "vocabulary"), ("--type prize=number", "\"prize\"")] {
        let error = run(&folder, &format!("build @dash-price.csv -o c {flags}")).unwrap_err();
        assert!(error.starts_with("error: ") && error.contains(cause), "{error}");
    }
    fs::copy(case("attributes.json"), folder.path().join("meta")).unwrap();
    assert!(
        run(&folder, "build @items.csv --attributes meta -o meta")
            .unwrap_err()
            .contains("would replace")
    );
}

#[test]
fn inspect_tells_the_kind_of_a_file_and_shows_its_first_rows() {
    let folder = TempDir::new().unwrap();
    let inspect = |line: &str| -> Value {
        serde_json::from_str(&run(&folder, &format!("inspect --json {line}")).unwrap().0).unwrap()
    };
    let catalog = inspect("@dash-price.csv");
    assert_eq!(
        catalog["rows"][0],
        json!({"name": "mug", "id": [1, 1], "attributes": {"price": 4.5}})
    );
    assert_eq!(
        catalog["files"][0]["columns"][2],
        json!({"column": "price", "role": "attribute", "type": "number"})
    );
    assert_eq!(
        (&catalog["kind"], &catalog["files"][0]["counts"]),
        (&json!("catalog"), &json!({"items": 3}))
    );
    for line in [
        "@right-order.json",
        "@log-double-colon.dat",
        "@log-date-and-ms.csv",
        "@log-item-first.csv --catalog @items.csv",
    ] {
        assert_eq!(
            inspect(line)["rows"],
            json!([{"length": 5, "items": ["mug", "cup", "jug", "pot", "pan"]}]),
            "{line}"
        );
    }
    assert_eq!(inspect("@log-from-one.txt --as log")["kind"], "log");
    #[cfg(feature = "checkpoints")]
    assert_eq!(inspect("@pairs-judged.tsv")["rows"], json!([{"query": "for tea", "item": "mug"}]));

    let (text, lines) = run(&folder, "inspect @log-history-and-target.csv").unwrap();
    assert!(
        text.contains("history    \"history_item_id\"")
            && text.contains(r#"["pan","pot","jug","mug"]"#),
        "{text}"
    );
    assert_eq!(first_words(&lines), "read");
    assert!(run(&folder, "inspect missing.csv").unwrap_err().contains("missing.csv"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn ids_takes_names_from_a_json_list() {
    let folder = TempDir::new().unwrap();
    run(&folder, "ids @vectors.npy --names @names.json -o out.csv").unwrap();
    let catalog = Catalog::read(folder.path().join("out.csv")).unwrap();
    assert_eq!(
        ["mug", "cup", "jug", "pot"].map(|name| catalog.items().find(name)),
        [0, 1, 2, 3].map(Some)
    );
}

#[test]
fn ids_writes_no_formula_and_its_text_reads_back() {
    let folder = TempDir::new().unwrap();
    let texts = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "'=kept", "-5"];
    let records = texts
        .iter()
        .zip(0..)
        .map(|(text, n)| json!({"item": text, "=title": text, "loss": -n, "vector": [n]}));
    fs::write(folder.path().join("in.json"), Value::from_iter(records).to_string()).unwrap();
    run(&folder, "ids in.json -o out.csv").unwrap();

    let written = fs::read_to_string(folder.path().join("out.csv")).unwrap();
    for cell in written.split([',', '\n']) {
        assert!(
            !cell.trim().starts_with(['=', '+', '-', '@']) || cell.parse::<i32>().is_ok(),
            "{cell}"
        );
    }
    let catalog = Catalog::read(folder.path().join("out.csv")).unwrap();
    for (item, text) in (0..).zip(texts) {
        assert_eq!(catalog.items().find(text), Some(item));
        assert_eq!(catalog.items().attribute(item, "=title"), Some(Cell::Text(text)));
        assert_eq!(
            catalog.items().attribute(item, "loss"),
            Some(Cell::Number(0.0 - f64::from(item)))
        );
    }
}
