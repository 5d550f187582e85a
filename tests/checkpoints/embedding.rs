//! BERT against what `record_bert.py` got from `sentence-transformers`, and IDs from text.

use std::{collections::HashMap, fs};

use burn_static::{catalog::ReadOptions, train::Embedder};
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    fixture::{assert_says, copy, data, device, edited, read},
};

#[derive(Deserialize)]
struct Recorded {
    texts: Vec<String>,
    vectors: HashMap<String, Vec<f32>>,
}

fn embedder() -> Embedder {
    Embedder::open(data("bert"), &device()).unwrap()
}

#[track_caller]
fn assert_embeds(folder: &TempDir, name: &str) {
    let Recorded { texts, vectors } = read(data("bert/expected.json"));
    let got = Embedder::open(folder, &device()).unwrap().embed(&texts).unwrap();
    assert_eq!(got.len(), vectors[name].len());
    for (got, expected) in got.iter().zip(&vectors[name]) {
        assert!((got - expected).abs() < 2e-5, "{name}: {got}, {expected}");
    }
}

fn with_pooling(config: Value) -> TempDir {
    let folder = copy("bert");
    let modules: Vec<Value> = read(data("bert/modules.json"));
    fs::write(folder.path().join("modules.json"), json!(modules[..2]).to_string()).unwrap();
    fs::write(folder.path().join("1_Pooling/config.json"), config.to_string()).unwrap();
    folder
}

#[test]
fn each_pooling_gives_the_vectors_of_sentence_transformers() {
    assert_embeds(&copy("bert"), "saved");
    for (mode, flag) in [
        ("cls", "pooling_mode_cls_token"),
        ("lasttoken", "pooling_mode_lasttoken"),
        ("max", "pooling_mode_max_tokens"),
        ("mean", "pooling_mode_mean_tokens"),
        ("mean_sqrt_len_tokens", "pooling_mode_mean_sqrt_len_tokens"),
    ] {
        assert_embeds(&with_pooling(json!({"pooling_mode": mode})), mode);
        assert_embeds(&with_pooling(json!({flag: true})), mode);
    }
    let plain = copy("bert");
    fs::remove_file(plain.path().join("modules.json")).unwrap();
    assert_embeds(&plain, "mean");
    let prompt = json!({"default_prompt_name": "query", "prompts": {"query": "tall "}});
    assert_embeds(&edited("bert", "config_sentence_transformers.json", prompt), "prompted");
}

#[test]
fn what_would_give_other_vectors_is_refused() {
    let dense = copy("bert");
    let modules = fs::read_to_string(data("bert/modules.json")).unwrap();
    fs::write(dense.path().join("modules.json"), modules.replace(".Normalize", ".Dense")).unwrap();
    let config = |fields| edited("bert", "config.json", fields);
    for (folder, cause) in [
        (dense, "Dense"),
        (with_pooling(json!({"pooling_mode": ["cls", "mean"]})), "pooling"),
        (with_pooling(json!({"pooling_mode_weightedmean_tokens": true})), "pooling"),
        (config(json!({"position_embedding_type": "relative_key"})), "position_embedding_type"),
        (config(json!({"is_decoder": true})), "is_decoder"),
        (config(json!({"num_hidden_layers": 1})), "encoder.layer.1"),
        (
            edited("bert", "sentence_bert_config.json", json!({"transformer_task": "fill-mask"})),
            "transformer_task",
        ),
        (copy("v5/qwen2"), "model_type"),
    ] {
        assert_says(Embedder::open(&folder, &device()).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_control_token_in_a_title_stays_text() {
    let vectors = embedder().embed(&["red [SEP] mug", "red [ sep ] mug"]).unwrap();
    assert!((0..16).all(|at| (vectors[at] - vectors[16 + at]).abs() < 1e-5));
}

#[test]
fn the_columns_that_describe_a_product_are_embedded_and_stay_attributes() {
    let (embedder, folder) = (embedder(), TempDir::new().unwrap());
    let (any, path) = (ReadOptions::new(), folder.path().join("vectors.npy"));
    let files = [
        ("a.csv", "url,description,sku,title\nx,tall,m1,red mug\n", &any, "m1", "red mug tall"),
        ("a.csv", "StockCode;Description\n85123A;RED MUG\n", &any, "85123A", "red mug"),
        ("a.csv", "code,title,price\nm1,red mug,2\nm2,red mug,2\n", &any, "m1", "red mug"),
        ("a.csv", "title,price\nred mug,2\n", &any, "red mug", "red mug"),
        ("a.csv", "id,item_title,brand,category\nm1,mug,red,12\n", &any, "m1", "mug red"),
        ("a.txt", "red mug, tall\n", &any, "red mug, tall", "red mug, tall"),
        (
            "a.jsonl",
            r#"{"id": 7, "name": "mug", "categories": ["red", "cup"]}"#,
            &any,
            "7",
            "mug red cup",
        ),
        (
            "a.csv",
            "sku,title,colour\nm1,mug,red\n",
            &any.clone().id_columns(["colour", "title"]),
            "m1",
            "red mug",
        ),
    ];
    for (file, text, options, name, embedded) in files {
        let read = embedder.read_from(text.as_bytes(), file, options, |_, _| ()).unwrap();
        assert_eq!(read.items().name(0).unwrap(), name, "{text}");
        read.save_npy(&path).unwrap();
        let bytes = fs::read(&path).unwrap();
        let got: Vec<f32> = bytemuck::pod_collect_to_vec(&bytes[bytes.len() - 4 * 16..]);
        let expected = embedder.embed(&[embedded]).unwrap();
        assert!(got.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5), "{text}");
    }
    let read = |text: &str| embedder.read_from(text.as_bytes(), "a.csv", &any, |_, _| ());
    assert_eq!(read(files[0].1).unwrap().items().attribute_names().len(), 3);
    assert_says(read("sku,title\nm1,mug\nm2,\n").unwrap_err(), &["line 3", "text"]);
    assert_says(read("sku,product,category\nm1,mug,red\n").unwrap_err(), &["--text-column"]);
    assert_says(read("sku,price\nm1,2\n").unwrap_err(), &["--text-column"]);
}

/// Standard error, as the error if the command fails.
fn run(folder: &TempDir, line: &str) -> Result<String, String> {
    let output = burn_static().args(line.split(' ')).current_dir(folder).output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    if output.status.success() { Ok(log) } else { Err(log) }
}

#[test]
fn the_codebooks_remember_the_model_and_the_columns_and_refuse_another_model() {
    let desk = copy("bert");
    let write = |name, text: &str| fs::write(desk.path().join(name), text).unwrap();
    let id_of = |file: &str, item: usize| {
        let catalog = ReadOptions::new().read(desk.path().join(file)).unwrap();
        catalog.id(item as u32).unwrap().to_vec()
    };
    write("products.csv", "sku,label\nm,red mug\nc,blue cup\np,tall pen\n");
    write("log.txt", "ann m c p\n");
    let error = run(&desk, "train --catalog products.csv --interactions log.txt -o model");
    assert_says(error.unwrap_err(), &["burn-static ids", "--embed"]);
    assert_says(run(&desk, "ids products.csv -o items.csv").unwrap_err(), &["--embed"]);
    run(&desk, "ids products.csv --embed . --text-column label --levels 1 --codes 3 -o items.csv")
        .unwrap();

    write("new.csv", "sku,title,label\nc2,red mug,blue cup\n");
    let again = "ids new.csv --codebooks items.codebooks.safetensors -o more.csv";
    assert_says(run(&desk, again).unwrap(), &[r#"embedded: "label""#]);
    assert_eq!(id_of("more.csv", 0), [id_of("items.csv", 1)[0], 1]);

    write("1_Pooling/config.json", r#"{"pooling_mode": "cls"}"#);
    assert_says(run(&desk, again).unwrap_err(), &["other embeddings", "--embed"]);
}

#[test]
fn codebooks_of_version_2_go_on_giving_ids() {
    let desk = copy("bert");
    fs::write(desk.path().join("new.csv"), "sku,title\nc,blue cup\nc2,blue cup\n").unwrap();
    run(&desk, "ids new.csv --codebooks codebooks-v2.safetensors --embed . -o more.csv").unwrap();
    let written = fs::read_to_string(desk.path().join("more.csv")).unwrap();
    assert_eq!(written, "item_id,semantic_id,title\nc,2 0,blue cup\nc2,2 1,blue cup\n");
}
