//! PEFT adapters against their `PeftModel`. `record_weights.py` wrote `data/adapters`.
//!
//! Each records its base by a path from the repository's root, which is where tests run.

use std::{fs, path::Path};

use burn_static::{BeamSearch, retrieve::ModelOptions, text::Tokenizer};
use safetensors::{Dtype, tensor::TensorView};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    configs::{error, with_tensors},
    fixture::{Expected, assert_says, copy, data, device, edited},
    layouts::laid_out,
    scores::{assert_like_transformers, assert_scores},
};

const CONFIG: &str = "adapter_config.json";
const WEIGHTS: &str = "adapter_model.safetensors";
const PLAIN: &str = "adapters/v5/patterns";
const LC_REC: &str = "adapters/v5/lc-rec";

#[track_caller]
fn assert_like_peft(adapter: &str, folder: impl AsRef<Path>) {
    println!("{adapter}");
    assert_like_transformers(folder.as_ref(), &Expected::of(adapter), &device());
}

fn check(names: &[&str]) {
    for version in ["v4", "v5"] {
        for adapter in names.iter().map(|name| format!("adapters/{version}/{name}")) {
            assert_like_peft(&adapter, data(&adapter));
        }
    }
}

fn on_base(adapter: &str, base: impl AsRef<Path>) -> TempDir {
    edited(adapter, CONFIG, json!({"base_model_name_or_path": base.as_ref()}))
}

#[test]
fn lora_with_patterns_rslora_and_biases() {
    check(&["patterns", "biases"]);
}

#[test]
fn saved_modules_and_resized_embeddings() {
    check(&["lc-rec", "t5", "bart"]);
}

#[test]
fn a_change_to_one_of_two_tied_layers_parts_them() {
    check(&["tied-copy", "tied-embeddings", "tied-output", "bart-sides", "t5-sides"]);
    for adapter in ["adapters/v5/kept-tied", "adapters/v5/bart-scaled"] {
        assert_like_peft(adapter, data(adapter));
    }
}

#[test]
fn trained_rows_reach_the_layers_that_are_tied() {
    check(&["rows", "rows-alone", "rows-untied", "tokens", "t5-rows", "t5-rows-untied"]);
}

#[test]
fn the_base_may_have_any_layout() {
    let bare_bart = with_tensors("v5/bart", |tensors| {
        for (name, tensor) in std::mem::take(tensors) {
            tensors.insert(name.replacen("model.", "", 1), tensor);
        }
    });
    let cases = [
        ("adapters/v4/lc-rec", laid_out("v4/llama", "shards")),
        ("adapters/v5/tied-output", laid_out("v5/qwen2", "lightning")),
        ("adapters/v5/bart", laid_out("v5/bart", "legacy")),
        ("adapters/v5/bart-sides", bare_bart),
    ];
    for (adapter, base) in cases {
        assert_like_peft(adapter, on_base(adapter, &base));
    }
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
#[test]
fn a_saved_t5_is_the_merged_model() {
    for adapter in ["adapters/v5/t5", "adapters/v5/t5-sides"] {
        let (model, folder) =
            (burn_static::models::t5::T5::open(data(adapter), &device()), TempDir::new().unwrap());
        model.unwrap().save(&folder).unwrap();
        assert_like_peft(adapter, &folder);
    }
}

#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
#[test]
fn every_command_takes_a_base_and_a_subfolder() {
    let desk = TempDir::new().unwrap();
    fs::create_dir(desk.path().join("run")).unwrap();
    fs::rename(on_base(PLAIN, "/no/where").keep(), desk.path().join("run/checkpoint-7")).unwrap();
    fs::rename(copy("v5/llama").keep(), desk.path().join("llama")).unwrap();
    fs::write(desk.path().join("t.txt"), "rome\noslo\n").unwrap();
    fs::write(desk.path().join("p.csv"), "query,item\nx,rome\n").unwrap();
    let run = |line: String| {
        let output = crate::common::burn_static().args(line.split(' ')).current_dir(&desk).output();
        let output = output.unwrap();
        output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
    };
    for command in [
        "build t.txt -o t.bsi --tokenizer run",
        "retrieve --index t.bsi --model run",
        "eval --index t.bsi --pairs p.csv --model run",
        "train --catalog t.txt --pairs p.csv --max-steps 1 -o m --from run",
    ] {
        assert_says(run(command.into()).unwrap_err(), &["checkpoints: checkpoint-7"]);
        let command = format!("{command} --subfolder checkpoint-7");
        assert_says(run(command.clone()).unwrap_err(), &["/no/where", "--base"]);
        run(format!("{command} --base llama")).unwrap();
    }
    assert_says(run("retrieve --model run".into()).unwrap_err(), &["checkpoints: checkpoint-7"]);
    let whole = run("retrieve --index t.bsi --model llama --base llama".into());
    assert_says(whole.unwrap_err(), &["no adapter"]);
    assert_says(run("build t.txt -o t.bsi --base llama".into()).unwrap_err(), &["--tokenizer"]);

    // A trainer may leave the tokenizer with the added tokens in the folder above.
    let resized = on_base(LC_REC, desk.path().join("llama"));
    fs::remove_file(resized.path().join("tokenizer.json")).unwrap();
    let mut command = crate::common::burn_static();
    command.args(["retrieve", "--index", "t.bsi", "--model"]).arg(resized.path());
    let said = command.current_dir(&desk).output().unwrap().stderr;
    assert_says(String::from_utf8(said).unwrap(), &["error", "has no tokenizer"]);
}

#[test]
fn any_other_kind_is_named() {
    let cases = [
        ("peft_type", json!("IA3")),
        ("peft_type", Value::Null),
        ("task_type", json!("SEQ_CLS")),
        ("use_dora", json!(true)),
        ("init_lora_weights", json!("pissa_niter_4")),
        ("init_lora_weights", json!("olora")),
        ("layer_replication", json!([[0, 1], [0, 2]])),
        ("alora_invocation_tokens", json!([3])),
        ("target_parameters", json!(["mlp.up_proj.weight"])),
        ("not_invented_yet", json!(1)),
    ];
    for (field, value) in cases {
        let message = format!("unsupported adapter: {field} is {value}");
        assert_says(error(edited(PLAIN, CONFIG, json!({field: value}))), &[CONFIG, &message]);
    }
    let old = edited("adapters/v5/bart-scaled", CONFIG, json!({"peft_version": null}));
    assert_says(error(old), &[WEIGHTS, "embed_tokens.lora_embedding_A", "before 0.18"]);
}

#[test]
fn settings_that_do_not_fit_the_tensors_are_named() {
    let (rows, alone) = ("adapters/v5/rows-untied", "adapters/v5/rows-alone");
    let count = crate::fixture::read::<Value>(data(alone).join(CONFIG))["trainable_token_indices"]
        .as_array()
        .unwrap()
        .len();
    let tokens = |token: u64| json!({"trainable_token_indices": vec![token; count]});
    let cases = [
        (PLAIN, json!({"r": 4}), [WEIGHTS, "lora_A.weight", "a rank of 4"]),
        (PLAIN, json!({"r": "two"}), [CONFIG, "r: ", "two"]),
        (PLAIN, json!({"alpha_pattern": {"(": 1}}), [CONFIG, "alpha_pattern", "\"(\""]),
        (PLAIN, json!({"modules_to_save": ["lm_head"]}), [WEIGHTS, "lacks", "lm_head.weight"]),
        (PLAIN, tokens(1), [WEIGHTS, "lacks", "trainable_tokens_delta"]),
        (rows, json!({"trainable_token_indices": [1]}), [WEIGHTS, "tokens_delta", "1 tokens"]),
        (alone, tokens(1 << 20), ["embed_tokens.weight", "128 rows", "save_embedding_layers"]),
        (alone, tokens(1 << 40), ["config.json", "vocab_size", "1099511627777"]),
    ];
    for (adapter, fields, parts) in cases {
        assert_says(error(edited(adapter, CONFIG, fields)), &parts);
    }
}

#[test]
fn every_tensor_is_used_or_named() {
    let layer = "base_model.model.model.layers.0.self_attn.q_proj";
    let (a, b) = (format!("{layer}.lora_A.weight"), format!("{layer}.lora_B.weight"));
    for name in [
        format!("{layer}.lora_magnitude_vector"),
        format!("{layer}.lora_B.bias"),
        format!("{layer}.lora_A.default.weight"),
        b.clone(),
        "base_model.model.score.weight".into(),
        "base_model.model.teacher.embed_tokens.weight".into(),
        "v_head.weight".into(),
    ] {
        let folder = with_tensors(PLAIN, |tensors| {
            let tensor = TensorView::new(Dtype::F32, vec![128], &[0; 512]).unwrap();
            tensors.insert(name.clone(), tensor);
        });
        assert_says(error(folder), &[WEIGHTS, &name]);
    }
    assert_says(error(with_tensors(PLAIN, |it| drop(it.remove(&b)))), &[WEIGHTS, &a, &b]);
    assert_says(error(with_tensors(PLAIN, |it| it.clear())), &[WEIGHTS, "no tensors"]);
    let folder = copy(PLAIN);
    fs::remove_file(folder.path().join(WEIGHTS)).unwrap();
    assert_says(error(folder), &["has no", WEIGHTS]);
}

#[test]
fn a_wrong_or_missing_base_is_named() {
    assert_says(error(on_base(PLAIN, data("v5/bart"))), &[WEIGHTS, "base model lacks"]);
    assert_says(error(on_base(PLAIN, data("v5/qwen2"))), &[WEIGHTS, "q_proj.lora_B", "[40, 2]"]);
    assert_says(error(on_base(PLAIN, data(LC_REC))), &[CONFIG, "an adapter itself"]);
    assert_says(error(on_base(PLAIN, "")), &[CONFIG, "names no base", "--base"]);
    for adapter in [PLAIN, LC_REC] {
        assert_says(error(on_base(adapter, "/no/where")), &["/no/where was not found", "--base"]);
    }
}

#[test]
fn a_tokenizer_is_all_the_adapters_or_all_the_bases() {
    // Its own needs no base, even without a copy of `config.json` once an index records it.
    let folder = on_base(LC_REC, "/no/where");
    let index = Expected::of(LC_REC).index(&Tokenizer::open(&folder).unwrap());
    fs::remove_file(folder.path().join("config.json")).unwrap();
    Expected::of(LC_REC).index(&Tokenizer::of(&index).unwrap());
    Expected::of(LC_REC).index(&Tokenizer::open(&folder).unwrap());

    let folder = copy(PLAIN);
    fs::write(folder.path().join("tokenizer_config.json"), r#"{"eos_token": "<s>"}"#).unwrap();
    fs::write(folder.path().join("config.json"), r#"{"model_type": "t5"}"#).unwrap();
    assert_like_peft(PLAIN, folder);
}

#[test]
fn an_adapter_beside_a_whole_model_is_applied_to_it_as_in_transformers() {
    let (folder, whole) = (copy("v5/llama"), Expected::of("v5/llama"));
    let add =
        |adapter: &Path, file| fs::copy(adapter.join(file), folder.path().join(file)).unwrap();
    add(&data(PLAIN), WEIGHTS);
    add(on_base(PLAIN, "gone").path(), CONFIG);
    assert_like_peft(PLAIN, &folder);
    assert_like_transformers(&folder.path().join("model.safetensors"), &whole, &device());

    let merged = ModelOptions::new().base(data("v5/llama")).open_checkpoint(&folder, &device());
    let (merged, expected) = (merged.unwrap(), Expected::of(PLAIN));
    let index = expected.index(merged.tokenizer()).to_device(&device()).unwrap();
    let hits = BeamSearch::new(20).run(&merged, &[&expected.answers[0].prompt], &index);
    assert_scores(&hits.unwrap().remove(0).unwrap(), &expected.answers[0].full);

    fs::remove_file(folder.path().join(WEIGHTS)).unwrap();
    assert_says(error(&folder), &[WEIGHTS]);
}

#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
#[test]
fn an_adapter_and_its_base_are_found_in_the_hubs_cache_at_the_recorded_revision() {
    let home = TempDir::new().unwrap();
    let cache = |repository: &str, revision: &str, files: TempDir| {
        let (root, commit) = (home.path().join("hub").join(repository), "a".repeat(40));
        for folder in ["refs", "snapshots"] {
            fs::create_dir_all(root.join(folder)).unwrap();
        }
        fs::write(root.join("refs").join(revision), &commit).unwrap();
        crate::fixture::into_cache(&files.keep(), &root, &commit);
    };
    let fields = json!({"base_model_name_or_path": "tiny/llama", "revision": "v2"});
    cache("models--tiny--lora", "main", edited("adapters/v4/patterns", CONFIG, fields));
    fs::write(home.path().join("titles.txt"), "rome\noslo\n").unwrap();
    let run = |line: &str| {
        let mut command = crate::common::burn_static();
        command.args(line.split(' ')).current_dir(&home).env_clear();
        let output = command.env("HF_HOME", home.path()).env("HF_HUB_OFFLINE", "1").output();
        let output = output.unwrap();
        output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
    };
    let build = "build titles.txt -o t.bsi --tokenizer tiny/lora";
    assert_says(run(build).unwrap_err(), &["tiny/llama@v2 was not found", "--base"]);
    cache("models--tiny--llama", "v2", laid_out("v4/llama", "shards"));
    run(build).unwrap();
    run("retrieve --model tiny/lora --index t.bsi").unwrap();
}
