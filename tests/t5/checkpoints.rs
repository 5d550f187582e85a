//! Checkpoints as each version of `transformers` saves them, and damaged ones.

use std::{collections::BTreeMap, fs, path::Path};

use burn_static::models::t5::T5;
use safetensors::{Dtype, SafeTensors, tensor::TensorView};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    fixture::{VARIANTS, assert_says, copy, data, device, edited, open},
    scores::assert_like_transformers,
};

const WEIGHTS: &str = "model.safetensors";
const QUERY: &str = "decoder.block.1.layer.1.EncDecAttention.q.weight";

fn error(folder: impl AsRef<Path>) -> String {
    T5::open(folder, &device()).unwrap_err().to_string()
}

fn with_tensors(edit: impl FnOnce(&mut BTreeMap<String, TensorView>)) -> TempDir {
    let (folder, bytes) = (copy("original"), fs::read(data("original").join(WEIGHTS)).unwrap());
    let mut tensors = SafeTensors::deserialize(&bytes).unwrap().tensors().into_iter().collect();
    edit(&mut tensors);
    fs::write(folder.path().join(WEIGHTS), safetensors::serialize(tensors, None).unwrap()).unwrap();
    folder
}

/// Version 4 has none of the derived fields, and says whether the output layer is tied.
fn as_version_4(config: &mut Value, tied: bool) {
    let derived = ["scale_decoder_outputs", "dense_act_fn", "is_gated_act"];
    config.as_object_mut().unwrap().retain(|field, _| !derived.contains(&field.as_str()));
    config["tie_word_embeddings"] = tied.into();
}

#[test]
fn configurations_of_transformers_4_give_the_same_scores() {
    for variant in VARIANTS {
        let folder = edited(variant, "config.json", |json| as_version_4(json, variant != "gated"));
        assert_like_transformers(&open(&folder), variant);
    }
}

#[test]
fn tied_embeddings_may_be_stored_under_any_of_their_names() {
    let aliases = ["encoder.embed_tokens.weight", "decoder.embed_tokens.weight", "lm_head.weight"];
    for names in [&aliases[..], &aliases[1..2], &aliases[2..]] {
        let folder = with_tensors(|tensors| {
            let shared = tensors.remove("shared.weight").unwrap();
            tensors.extend(names.iter().map(|&name| (name.into(), shared.clone())));
        });
        assert_like_transformers(&open(&folder), "original");
    }
}

#[test]
fn a_saved_model_has_the_same_tensors_and_scores() {
    for variant in VARIANTS {
        let folder = TempDir::new().unwrap();
        open(data(variant)).save(&folder).unwrap();
        assert_like_transformers(&open(&folder), variant);
        let config = fs::read(folder.path().join("config.json")).unwrap();
        let config: Value = serde_json::from_slice(&config).unwrap();
        assert_eq!(config["tie_word_embeddings"], variant == "original");
        assert_eq!(config["dtype"], "float32");

        if variant == "original" {
            let files =
                [folder.path(), &data(variant)].map(|at| fs::read(at.join(WEIGHTS)).unwrap());
            let [saved, recorded] = files.each_ref().map(|bytes| {
                BTreeMap::from_iter(SafeTensors::deserialize(bytes).unwrap().tensors())
            });
            assert!(saved == recorded);
        }
    }
}

#[test]
fn an_unusable_configuration_names_its_field() {
    let cases = [
        ("model_type", json!("gpt2"), "unsupported architecture: model_type is \"gpt2\""),
        ("architectures", json!(["T5EncoderModel"]), "T5EncoderModel"),
        ("dense_act_fn", json!("mish"), "dense_act_fn is \"mish\""),
        ("d_model", json!("wide"), "d_model"),
        ("num_heads", json!(0), "num_heads is 0"),
        ("d_ff", json!(u64::MAX), "d_ff is 18446744073709551615"),
        ("relative_attention_num_buckets", json!(2), "relative_attention_num_buckets is 2"),
        ("decoder_start_token_id", json!(48), "vocab_size is 48"),
        ("num_layers", json!(1_000_000), "no tensor encoder.block.2."),
        ("num_layers", json!(1), "tensor encoder.block.1."),
        ("d_ff", json!(32), "wi.weight has shape [24, 16], but config.json calls for [32, 16]"),
        ("tie_word_embeddings", json!(false), "no tensor lm_head.weight"),
    ];
    for (field, value, message) in cases {
        let folder = edited("original", "config.json", |json| json[field] = value);
        assert_says(error(&folder), &[message]);
    }
    let list = edited("original", "config.json", |json| *json = json!([]));
    assert_says(error(&list), &["model_type is null"]);
}

#[test]
fn a_missing_or_quantised_tensor_is_named() {
    let missing = with_tensors(|tensors| drop(tensors.remove(QUERY)));
    assert_says(error(&missing), &["no tensor", QUERY]);
    let quantised = with_tensors(|tensors| {
        tensors.insert(QUERY.into(), TensorView::new(Dtype::I8, vec![12, 16], &[0; 192]).unwrap());
    });
    assert_says(error(&quantised), &[QUERY, "I8"]);
}

#[test]
fn a_missing_or_damaged_file_is_named() {
    for file in ["config.json", "tokenizer.json", WEIGHTS] {
        let folder = copy("original");
        let path = folder.path().join(file);
        let whole = fs::read(&path).unwrap();
        for length in [0, 5, 100, whole.len() - 2] {
            fs::write(&path, &whole[..length]).unwrap();
            assert_says(error(&folder), &[file.split('.').next().unwrap()]);
        }
        fs::remove_file(path).unwrap();
        assert_says(error(&folder), &["has no", file]);
    }
    let folder = copy("original");
    fs::write(folder.path().join(WEIGHTS), "version https://git-lfs.github.com/spec/v1\n").unwrap();
    assert_says(error(&folder), &["Git LFS pointer"]);
}

#[test]
fn a_shard_stays_in_its_folder() {
    let folder = edited("gated", "model.safetensors.index.json", |json| {
        json["weight_map"]["shared.weight"] = "../model.safetensors".into();
    });
    assert_says(error(&folder), &["../model.safetensors", "not a plain file name"]);
}

#[test]
fn a_mistyped_path_is_not_taken_for_a_hub_name() {
    for name in ["nowhere", "./no/where", "/no/where", "a/b/c", "tests/nowhere", "a/b@../c", ""] {
        assert!(!T5::is_checkpoint(name), "{name}");
        assert_says(error(name), &["neither a folder nor a hub name"]);
    }
    assert!(T5::is_checkpoint("google/flan-t5-small") && T5::is_checkpoint(data("gated")));
    assert!(!T5::is_checkpoint(data("")));
}
