//! Folders without a `tokenizer.json`, against the slow classes. `record_slow.py` wrote the data.

use std::{fs, path::Path};

use burn_static::{
    Catalog, Index,
    retrieve::{ModelOptions, Query, Servable},
    text::Tokenizer,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    fixture::{Expected, assert_says, copy, data, device, edited, index_of, read},
    scores::assert_like_transformers,
};

const SETTINGS: &str = "tokenizer_config.json";

#[derive(Deserialize)]
struct Recorded {
    texts: Vec<String>,
    variants: Vec<Variant>,
}

#[derive(Deserialize)]
struct Variant {
    folder: String,
    settings: Value,
    /// Saved as before `transformers` 4.34, with the added tokens in `added_tokens.json` alone.
    is_old: bool,
    whole: Vec<Vec<u32>>,
    trimmed: Vec<Vec<u32>>,
}

fn with_settings(folder: &str, settings: Value) -> TempDir {
    edited(&format!("slow/{folder}"), SETTINGS, settings)
}

fn remove_setting(folder: &TempDir, key: &str) {
    let mut settings: Value = read(folder.path().join(SETTINGS));
    settings.as_object_mut().unwrap().remove(key);
    fs::write(folder.path().join(SETTINGS), settings.to_string()).unwrap();
}

fn error(folder: impl AsRef<Path>) -> String {
    Tokenizer::open(folder).unwrap_err().to_string()
}

#[test]
fn each_layout_scores_as_in_transformers() {
    for name in ["t5", "llama", "bart", "gpt2", "qwen2"] {
        let name = format!("slow/{name}");
        assert_like_transformers(&data(&name), &Expected::of(&name), &device());
    }
}

#[test]
fn every_setting_gives_the_tokens_of_the_slow_class() {
    let Recorded { texts, variants } = read(data("slow/tokens.json"));
    for Variant { folder: name, settings, is_old, whole, trimmed } in variants {
        let case = format!("{name}, {settings}, old: {is_old}");
        let folder = with_settings(&name, settings);
        if is_old {
            remove_setting(&folder, "added_tokens_decoder");
        }
        let model =
            ModelOptions::new().trusted_prompts(true).open_checkpoint(&folder, &device()).unwrap();
        let index = index_of(model.tokenizer(), &[("rome", "rome")]);
        // T5 drops the space around a prompt.
        let prompts = if name == "t5" { &trimmed } else { &whole };
        for (at, text) in texts.iter().enumerate() {
            assert_eq!(model.tokenizer().encode(text).unwrap(), trimmed[at], "{case}: {text:?}");
            let query: Query = serde_json::from_value(json!({"text": text})).unwrap();
            assert_eq!(model.input(&query, &index).unwrap(), prompts[at], "{case}: {text:?}");
        }
    }
}

#[test]
fn a_model_saved_before_4_34_has_no_space_around_its_tags() {
    let old = edited("slow/llama", "config.json", json!({"transformers_version": "4.31.0"}));
    remove_setting(&old, "added_tokens_decoder");
    let (old, new) = (Tokenizer::open(&old).unwrap(), Tokenizer::open(data("slow/llama")).unwrap());
    let (spaced, tight) = ("seen <a_1>, <b_2> <c_0>\nrome", "seen<a_1>,<b_2><c_0>rome");
    assert_eq!(old.encode(spaced).unwrap(), new.encode(tight).unwrap());
    assert_ne!(new.encode(spaced).unwrap(), new.encode(tight).unwrap());
}

#[test]
fn an_id_of_tags_has_no_space_before_it() {
    let added: Value = read(data("slow/llama/added_tokens.json"));
    let tags = ["<a_1>", "<b_2>"].map(|tag| added[tag].as_u64().unwrap() as u32);
    for legacy in [true, false] {
        let llama = Tokenizer::open(with_settings("llama", json!({"legacy": legacy}))).unwrap();
        assert_eq!(llama.encode_id("<a_1> <b_2>").unwrap(), [tags[0], tags[1], 2]);
    }
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
#[test]
fn new_tags_behave_as_the_old_ones_do() {
    let cases = [
        ("t5", json!({})),
        ("t5", json!({"legacy": false})),
        ("llama", json!({})),
        ("llama", json!({"legacy": false})),
        ("gpt2", json!({"add_prefix_space": true})),
        ("qwen2", json!({})),
    ];
    for (name, settings) in cases {
        let folder = with_settings(name, settings.clone());
        let old = Tokenizer::open(&folder).unwrap();
        let old = if name == "t5" { old } else { old.with_id_template("{id}{eos}").unwrap() };
        let (new, catalog, _) = old.with_codes_of(Catalog::from_ids([[9, 1]]).unwrap()).unwrap();
        let (known, added) = (old.encode_id("<a_1>").unwrap()[0], catalog.id(0).unwrap()[0]);
        let text = "<a_1> rome<a_1>\n<b_1> <a_1>, oslo";
        let mut expected = old.encode(text).unwrap();
        assert_eq!(new.encode(text).unwrap(), expected, "{name}, {settings}");
        expected.iter_mut().filter(|token| **token == known).for_each(|token| *token = added);
        assert_eq!(
            new.encode(&text.replace("a_1", "a_9")).unwrap(),
            expected,
            "{name}, {settings}"
        );
    }
}

#[test]
fn a_tokenizer_json_wins() {
    let both = copy("v4/mt5");
    fs::copy(data("slow/t5/spiece.model"), both.path().join("spiece.model")).unwrap();
    let bare = Index::build(&Catalog::from_ids([[4, 1]]).unwrap()).unwrap();
    let index = Tokenizer::open(data("v4/mt5")).unwrap().label(bare);
    Tokenizer::open(&both).unwrap().check(&index).unwrap();
}

#[test]
fn without_a_class_the_model_or_the_file_tells_it() {
    for name in ["t5", "llama", "bart", "qwen2"] {
        let folder = copy(&format!("slow/{name}"));
        let tokens = || Tokenizer::open(&folder).unwrap().encode("it's 1984 <a_1> rome").unwrap();
        let expected = tokens();
        remove_setting(&folder, "tokenizer_class");
        assert_eq!(tokens(), expected, "{name}");
        fs::remove_file(folder.path().join("config.json")).unwrap();
        match name {
            "t5" | "llama" => assert_eq!(tokens(), expected, "{name}"),
            _ => assert_says(error(&folder), &["vocab.json", "tokenizer_class"]),
        }
    }
}

#[test]
fn a_setting_that_cannot_be_followed_is_named() {
    let declare = |id: &str, token| json!({"added_tokens_decoder": {id: token}});
    let cases = [
        ("t5", json!({"tokenizer_class": "PegasusTokenizer"}), "PegasusTokenizer"),
        ("t5", json!({"tokenizer_class": "LlamaTokenizer"}), "has no tokenizer.model"),
        ("t5", json!({"do_lower_case": true}), "do_lower_case"),
        ("t5", json!({"sp_model_kwargs": {"enable_sampling": true}}), "sp_model_kwargs"),
        ("t5", json!({"extra_ids": 4_000_000_000u64}), "expected 0 to 100000 for `extra_ids`"),
        ("t5", json!({"extra_ids": 4}), "lists 3"),
        ("t5", json!({"legacy": "no"}), "true or false for `legacy`"),
        ("llama", json!({"bos_token": ""}), "needs a `bos_token`"),
        ("llama", json!({"auto_map": {"AutoTokenizer": ["own.Own", null]}}), "auto_map"),
        ("llama", declare("340", json!({"content": "x1", "single_word": true})), "single_word"),
        ("llama", declare("345", json!({"content": "<a_1>"})), "\"<a_1>\" has the number 345"),
        ("llama", declare("7", json!({"content": "<a_1>"})), "not of one tokenizer"),
        ("qwen2", json!({"split_special_tokens": true}), "split_special_tokens"),
        ("qwen2", declare("x", json!({"content": "<a_1>"})), "added_tokens_decoder"),
    ];
    for (name, settings, message) in cases {
        assert_says(error(with_settings(name, settings)), &[message]);
    }
}

#[test]
fn a_damaged_or_huge_file_is_named() {
    let files = [
        ("t5", "spiece.model"),
        ("t5", "added_tokens.json"),
        ("llama", "tokenizer.model"),
        ("bart", "vocab.json"),
        ("bart", "merges.txt"),
    ];
    for (name, file) in files {
        let folder = copy(&format!("slow/{name}"));
        remove_setting(&folder, "added_tokens_decoder");
        let path = folder.path().join(file);
        let whole = fs::read(&path).unwrap();
        // Any whole lines of merges.txt are a valid file.
        let lengths = if file == "merges.txt" { 0..1 } else { 0..whole.len() - 1 };
        for length in lengths.step_by(37) {
            fs::write(&path, &whole[..length]).unwrap();
            assert_says(error(&folder), &[file]);
        }
        fs::write(&path, "version https://git-lfs.github.com/spec/v1\n").unwrap();
        assert_says(error(&folder), &[file, "Git LFS pointer"]);
        fs::File::create(&path).unwrap().set_len(65 << 20).unwrap();
        assert_says(error(&folder), &[file, "the limit is"]);
    }
}

#[test]
fn merges_must_be_those_of_the_vocabulary() {
    let folder = copy("slow/gpt2");
    let merges = folder.path().join("merges.txt");
    for (line, message) in [("q q", "line 2 needs \"qq\""), ("a b c", "not two tokens")] {
        fs::write(&merges, format!("#version: 0.2\n{line}\n")).unwrap();
        assert_says(error(&folder), &["merges.txt", message]);
    }
    fs::remove_file(merges).unwrap();
    assert_says(error(&folder), &["has no merges.txt"]);

    let more: serde_json::Map<_, _> = (320..620).map(|id| (format!("w{id}"), id.into())).collect();
    let longer = edited("slow/gpt2", "vocab.json", more.into());
    fs::write(longer.path().join(SETTINGS), r#"{"tokenizer_class": "GPT2Tokenizer"}"#).unwrap();
    fs::remove_file(longer.path().join("added_tokens.json")).unwrap();
    assert_says(error(&longer), &["merges.txt", "cut short", "300"]);
    assert_says(error(edited("slow/gpt2", "vocab.json", json!({"zz": 400}))), &["320 is next"]);
}

#[test]
fn a_damaged_table_of_replacements_is_refused_or_harmless() {
    let folder = copy("slow/t5");
    let path = folder.path().join("spiece.model");
    let (whole, mut refused) = (fs::read(&path).unwrap(), 0);
    // The table is the second half of this file.
    for at in (whole.len() / 3..whole.len()).step_by(7) {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x55;
        fs::write(&path, bytes).unwrap();
        match Tokenizer::open(&folder) {
            Ok(t5) => drop(t5.encode("\u{fb01}\te\u{301}\u{a0}\u{2581}\n\u{ff}z").unwrap()),
            Err(error) => refused += usize::from(error.to_string().contains("charsmap")),
        }
    }
    assert!(refused > 0);
}

#[test]
fn an_adapters_tokenizer_is_as_old_as_the_adapter_and_not_as_its_base() {
    let versions = ["4.31.0", "4.57.0"].map(|version| {
        let folder = edited("slow/llama", "config.json", json!({"transformers_version": version}));
        remove_setting(&folder, "added_tokens_decoder");
        folder
    });
    let tokens = |folder: &TempDir| Tokenizer::open(folder).unwrap().encode("a <a_1> b").unwrap();
    let [old, new] = &versions;
    let wanted = tokens(old);
    assert_ne!(wanted, tokens(new));
    fs::remove_file(old.path().join("model.safetensors")).unwrap();
    let adapter = json!({"base_model_name_or_path": new.path()});
    fs::write(old.path().join("adapter_config.json"), adapter.to_string()).unwrap();
    assert_eq!(tokens(old), wanted);
    fs::remove_file(old.path().join("config.json")).unwrap();
    assert_eq!(tokens(old), wanted);
}

#[test]
fn merges_may_end_their_lines_in_any_way() {
    for line_end in ["\r\n", "\r"] {
        let (folder, merges) = (copy("slow/gpt2"), data("slow/gpt2/merges.txt"));
        let text = fs::read_to_string(merges).unwrap().replace('\n', line_end);
        fs::write(folder.path().join("merges.txt"), text).unwrap();
        Expected::of("slow/gpt2").index(&Tokenizer::open(&folder).unwrap());
    }
}
