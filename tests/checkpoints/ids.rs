//! How IDs are spelled.

use std::fs;

use burn_static::{Catalog, Index, text::Tokenizer};
use serde_json::json;

use crate::fixture::{assert_says, copy, data, edited, index_of};

const LLAMA_END: u32 = 2;

fn tokenizer(checkpoint: &str) -> Tokenizer {
    Tokenizer::open(data(checkpoint)).unwrap()
}

fn index(tokenizer: &Tokenizer) -> Index {
    index_of(tokenizer, &[("paris", "paris")])
}

#[test]
fn a_decoder_only_id_has_an_end_token_and_no_start_token() {
    let llama = tokenizer("v5/llama");
    let plain = llama.encode("paris").unwrap();
    assert_eq!(llama.encode_id("paris").unwrap(), [&plain[1..], &[LLAMA_END]].concat());
    assert_eq!(index(&llama).label("id_template"), Some("{id}{eos}"));

    // Saved without its model, and without its settings.
    for missing in ["config.json", "tokenizer_config.json"] {
        let folder = copy("v5/llama");
        fs::remove_file(folder.path().join(missing)).unwrap();
        let id = Tokenizer::open(&folder).unwrap().encode_id("paris").unwrap();
        assert_eq!(id, llama.encode_id("paris").unwrap(), "{missing}");
    }
}

#[test]
fn an_index_is_spelled_as_it_records_and_as_the_tokenizer_does_if_it_records_nothing() {
    let qwen = tokenizer("v5/qwen2");
    for template in [r"{id}\n{eos}", " {id}{eos}", "{id}", r#"{"item": "{id}"}\\"#] {
        let own = qwen.clone().with_id_template(template).unwrap();
        let reopened = Tokenizer::of(&index(&own)).unwrap();
        assert_eq!(reopened.encode_id("rome").unwrap(), own.encode_id("rome").unwrap());
        assert_ne!(reopened.encode_id("rome").unwrap(), qwen.encode_id("rome").unwrap());
    }
    let (llama, mut old) =
        (tokenizer("v5/llama"), Index::build(&Catalog::from_ids([[1]]).unwrap()).unwrap());
    for (key, value) in index(&llama).labels().filter(|(key, _)| key.starts_with("tokenizer")) {
        old = old.with_label(key, value);
    }
    assert_eq!(
        Tokenizer::of(&old).unwrap().encode_id("rome").unwrap(),
        llama.encode("rome").unwrap()
    );
}

#[test]
fn only_indexes_that_are_spelled_alike_merge() {
    let spelled =
        |checkpoint, template| index(&tokenizer(checkpoint).with_id_template(template).unwrap());
    let t5 = spelled("v5/mt5", "{id}{eos}");
    assert_eq!(t5.label("id_template"), None);
    t5.union(&index(&tokenizer("v5/mt5"))).unwrap();
    spelled("v5/qwen2", "{id}\n{eos}").union(&spelled("v5/qwen2", r"{id}\n{eos}")).unwrap();
    let error = spelled("v5/qwen2", "{id}\n{eos}").union(&spelled("v5/qwen2", "{id}{eos}"));
    assert_says(error.unwrap_err(), &["id_template"]);
}

#[test]
fn another_end_token_or_none_is_an_error() {
    let base = edited("v5/qwen2", "tokenizer_config.json", json!({"eos_token": "<|endoftext|>"}));
    let error = tokenizer("v5/qwen2").check(&index(&Tokenizer::open(&base).unwrap())).unwrap_err();
    assert_says(error, &["<|endoftext|>", "<|im_end|>"]);

    let none = edited("v5/qwen2", "tokenizer_config.json", json!({"eos_token": null}));
    let none = Tokenizer::open(&none).unwrap();
    assert_says(none.encode_id("rome").unwrap_err(), &["names no end token"]);
    let written = none.with_id_template("{id}<|im_end|>").unwrap();
    assert_eq!(
        written.encode_id("rome").unwrap(),
        tokenizer("v5/qwen2").encode_id("rome").unwrap()
    );
}

#[test]
fn a_faulty_template_is_named() {
    let cases = [
        ("{eos}", "has no {id}"),
        ("{id}{id}", "stray {id}"),
        ("{eos}{id}", "stray {eos}"),
        ("{id}{EOS}", "stray {EOS}"),
        (r"{id}\q", r"has a \"),
    ];
    for (template, message) in cases {
        assert_says(tokenizer("v5/qwen2").with_id_template(template).unwrap_err(), &[message]);
    }
}

#[test]
fn a_title_cannot_end_early_but_tags_keep_their_markers() {
    let qwen = tokenizer("v5/qwen3");
    let end = qwen.encode("<|im_end|>").unwrap()[0];
    let id = qwen.encode_id("a<|im_end|>b").unwrap();
    assert_eq!(id.iter().position(|&token| token == end), Some("a<|im_end|>b".len()));
    assert_eq!(qwen.encode_id("<|sid_begin|><a_1> <b_2><|sid_end|>").unwrap().len(), 5);
    assert_says(qwen.encode_id("<|sid_begin|><a_7>").unwrap_err(), &["<a_7> is not a token"]);
    assert_says(qwen.encode_id("<a_1><|im_end|>").unwrap_err(), &["control token among its tags"]);
}

#[test]
fn tags_stay_whole_under_the_normaliser_of_older_llamas() {
    let steps = json!([
        {"type": "Prepend", "prepend": "▁"},
        {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
    ]);
    let fields =
        json!({"normalizer": {"type": "Sequence", "normalizers": steps}, "pre_tokenizer": null});
    let older = Tokenizer::open(edited("v4/llama", "tokenizer.json", fields)).unwrap();
    let id = tokenizer("v4/llama").encode_id("<a_1><b_2><c_0>").unwrap();
    assert_eq!((older.encode_id("<a_1><b_2><c_0>").unwrap(), 4), (id.clone(), id.len()));
}

#[test]
fn a_token_that_only_the_settings_declare_is_one_token() {
    let next = tokenizer("v4/qwen3").encode("<d_2>").unwrap()[0] + 1;
    let declared = json!({"added_tokens_decoder": {next.to_string(): {"content": "</think>"}}});
    let folder = edited("v4/qwen3", "tokenizer_config.json", declared);
    assert_eq!(Tokenizer::open(&folder).unwrap().encode("</think>").unwrap(), [next]);
}
