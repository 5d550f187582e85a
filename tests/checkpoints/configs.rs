//! Settings that are refused, and those that change nothing.

use std::{collections::BTreeMap, fs, path::Path};

use burn_static::retrieve::ModelOptions;
use safetensors::{Dtype, SafeTensors, tensor::TensorView};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    fixture::{Expected, assert_says, copy, data, device, edited, index_of, open},
    scores::assert_like_transformers,
};

pub fn error(folder: impl AsRef<Path>) -> String {
    ModelOptions::new().open_checkpoint(folder, &device()).unwrap_err().to_string()
}

/// A copy in which the tensors of the model, or of the adapter, are changed.
pub fn with_tensors(
    checkpoint: &str,
    edit: impl FnOnce(&mut BTreeMap<String, TensorView>),
) -> TempDir {
    let folder = copy(checkpoint);
    let paths = ["model.safetensors", "adapter_model.safetensors"].map(|it| folder.path().join(it));
    let path = paths.into_iter().find(|path| path.exists()).unwrap();
    let bytes = fs::read(&path).unwrap();
    let mut tensors = SafeTensors::deserialize(&bytes).unwrap().tensors().into_iter().collect();
    edit(&mut tensors);
    fs::write(path, safetensors::serialize(tensors, None).unwrap()).unwrap();
    folder
}

#[test]
fn a_setting_that_would_change_the_scores_is_named() {
    let sliding = json!({"use_sliding_window": true, "sliding_window": 8, "max_window_layers": 1, "layer_types": null});
    let cases = [
        ("v5/llama", json!({"model_type": "gemma"}), "model_type is \"gemma\""),
        ("v5/llama", json!({"architectures": ["LlamaForSequenceClassification"]}), "architectures"),
        ("v5/llama", json!({"quantization_config": {"bits": 4}}), "quantization_config"),
        ("v5/llama", json!({"hidden_act": "relu2"}), "hidden_act is \"relu2\""),
        ("v5/llama", json!({"is_causal": false}), "is_causal"),
        ("v5/llama", json!({"is_causal": null}), "is_causal"),
        ("v5/llama", json!({"sliding_window": 8}), "sliding_window"),
        ("v5/llama", json!({"auto_map": {"AutoModelForCausalLM": "own.Model"}}), "auto_map"),
        ("v5/llama", json!({"configuration_files": ["config.4.json"]}), "configuration_files"),
        ("v5/llama", json!({"per_layer_config": {"0": {"skip": true}}}), "per_layer_config"),
        ("v5/llama", json!({"transformers_weights": "../model.safetensors"}), "a plain file name"),
        ("v4/llama", json!({"rope_scaling": {"type": "linear", "rope_type": "default"}}), "equals"),
        ("v5/bart", json!({"num_attention_heads": 1}), "num_attention_heads is 1"),
        ("v5/bart", json!({"tie_encoder_decoder": true}), "tie_encoder_decoder"),
        ("v5/mt5", json!({"is_causal": true}), "is_causal"),
        ("v5/mt5", json!({"num_hidden_layers": 7}), "num_hidden_layers is 7"),
        ("v5/llama", json!({"rope_parameters": {"rope_type": "yarn"}}), "yarn"),
        ("v5/llama", json!({"rope_parameters": {"full_attention": {}}}), "rope_parameters"),
        ("v4/llama", json!({"rope_scaling": {"type": "dynamic", "factor": 2}}), "rope_scaling"),
        ("v4/llama", json!({"rope_scaling": {"rope_type": "llama3"}}), "factor is null"),
        ("v4/llama", json!({"rope_theta": -1}), "rope_theta is -1"),
        ("v4/llama", json!({"partial_rotary_factor": 0.5}), "partial_rotary_factor is 0.5"),
        ("v5/llama", json!({"num_key_value_heads": 3}), "num_key_value_heads is 3"),
        ("v5/llama", json!({"num_attention_heads": 0}), "num_attention_heads is 0"),
        ("v5/llama", json!({"head_dim": 5}), "head_dim is 5"),
        ("v5/llama", json!({"hidden_size": "wide"}), "hidden_size"),
        ("v5/llama", json!({"num_hidden_layers": 1}), "tensor model.layers.1."),
        ("v5/llama-biased", json!({"mlp_bias": false}), "mlp.down_proj.bias"),
        ("v5/qwen2", json!({"tie_word_embeddings": false}), "no tensor lm_head.weight"),
        ("v4/qwen2", sliding, "use_sliding_window is true"),
        ("v5/qwen3", json!({"layer_types": ["full_attention", "linear_attention"]}), "layer_types"),
        ("v5/qwen3", json!({"model_type": "llama"}), "k_norm"),
        ("v5/bart", json!({"normalize_before": true}), "normalize_before is true"),
        ("v5/bart", json!({"is_encoder_decoder": false}), "is_encoder_decoder"),
        ("v5/bart", json!({"decoder_attention_heads": 0}), "decoder_attention_heads is 0"),
        ("v5/bart", json!({"decoder_start_token_id": 128}), "vocab_size is 128"),
    ];
    for (checkpoint, fields, message) in cases {
        assert_says(error(edited(checkpoint, "config.json", fields)), &[message]);
    }
}

#[test]
fn decoding_settings_and_an_unused_window_are_ignored() {
    let cases = [
        ("v4/bart", json!({"min_length": 56, "forced_bos_token_id": 0, "no_repeat_ngram_size": 1})),
        ("v4/qwen2", json!({"use_sliding_window": true, "sliding_window": 8, "layer_types": null})),
    ];
    for (checkpoint, fields) in cases {
        let folder = edited(checkpoint, "config.json", fields);
        assert_like_transformers(folder.path(), &Expected::of(checkpoint), &device());
    }
}

#[test]
fn a_first_context_beside_the_rotary_settings_wins() {
    let scaling = json!({
        "rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0,
        "original_max_position_embeddings": 4096,
    });
    let fields = json!({"rope_scaling": scaling, "original_max_position_embeddings": 48});
    let folder = edited("v4/llama", "config.json", fields);
    assert_like_transformers(folder.path(), &Expected::of("v4/llama"), &device());
}

#[test]
fn the_start_token_may_be_in_the_generation_config() {
    for checkpoint in ["v5/bart", "v5/mt5"] {
        let fields = json!({"decoder_start_token_id": Value::Null, "pad_token_id": 9});
        let folder = edited(checkpoint, "config.json", fields);
        assert_like_transformers(folder.path(), &Expected::of(checkpoint), &device());
        let path = folder.path().join("generation_config.json");
        fs::write(path, r#"{"decoder_start_token_id": [1, 2]}"#).unwrap();
        assert_says(error(&folder), &["generation_config.json", "decoder_start_token_id"]);
    }
}

#[test]
fn tensors_may_be_named_and_kept_as_older_checkpoints_have_them() {
    let bare = with_tensors("v4/bart", |tensors| {
        let stripped = |(name, tensor): (String, _)| (name.replacen("model.", "", 1), tensor);
        *tensors = std::mem::take(tensors).into_iter().map(stripped).collect();
    });
    assert_like_transformers(bare.path(), &Expected::of("v4/bart"), &device());

    let with_extras = with_tensors("v4/llama", |tensors| {
        for name in ["model.layers.0.self_attn.rotary_emb.inv_freq", "v_head.weight"] {
            tensors.insert(name.into(), TensorView::new(Dtype::F32, vec![1], &[0; 4]).unwrap());
        }
    });
    assert_like_transformers(with_extras.path(), &Expected::of("v4/llama"), &device());
}

#[test]
fn nothing_passes_the_positions_that_bart_has() {
    let too_many = ModelOptions::new().max_tokens(65).open_checkpoint(data("v5/bart"), &device());
    assert_says(too_many.unwrap_err(), &["65", "from 1 to 64"]);
    let index =
        index_of(open("v5/bart", ModelOptions::new()).tokenizer(), &[("z", "z".repeat(63))]);
    let error = ModelOptions::new().open(data("v5/bart"), Some(&index), &device()).unwrap_err();
    assert_says(error, &["longest ID is 65", "64"]);
}
