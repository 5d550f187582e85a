//! Weights as training saved them, and damaged ones. `record_weights.py` wrote `data/layouts`.

use std::{fs, path::Path, sync::Mutex};

use safetensors::{Dtype, tensor::TensorView};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    configs::{error, with_tensors},
    fixture::{Expected, assert_says, copy, data, device, edited},
    scores::assert_like_transformers,
};

const WEIGHTS: &str = "model.safetensors";
const QWEN: &str = "v5/qwen2";

/// A copy of `checkpoint` that has the weights of `layout` in place of its own.
pub fn laid_out(checkpoint: &str, layout: &str) -> TempDir {
    let folder = copy(checkpoint);
    swap_weights(folder.path(), layout);
    folder
}

fn swap_weights(folder: &Path, layout: &str) {
    fs::remove_file(folder.join(WEIGHTS)).unwrap();
    for file in fs::read_dir(data("layouts").join(layout)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.join(file.file_name())).unwrap();
    }
}

#[track_caller]
fn assert_scores_of(checkpoint: &str, model: impl AsRef<Path>) {
    let mut expected = Expected::of(checkpoint);
    expected.answers.truncate(2);
    assert_like_transformers(model.as_ref(), &expected, &device());
}

/// Writes `to` over the first `from` in a file.
fn overwrite(path: &Path, from: &[u8], to: &[u8]) {
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.windows(from.len()).position(|window| window == from).unwrap();
    bytes[at..][..to.len()].copy_from_slice(to);
    fs::write(path, bytes).unwrap();
}

#[test]
fn each_layout_has_the_scores_of_transformers() {
    let cases = [
        ("v4/mt5-tied", "bin"),
        ("v4/llama", "shards"),
        ("v5/bart", "legacy"),
        (QWEN, "script"),
        (QWEN, "lightning"),
        (QWEN, "views"),
    ];
    for (checkpoint, layout) in cases {
        println!("{layout}");
        assert_scores_of(checkpoint, laid_out(checkpoint, layout));
    }
    assert!(!Path::new("pickle-was-run").exists());
}

#[test]
fn a_prefix_is_found_whatever_the_model_has_of_its_own() {
    let cases = [
        ("v5/llama", "", "model."),
        ("v5/mt5", "", "module.model."),
        ("v5/bart", "", "model."),
        ("v5/bart", "model.", "bart."),
    ];
    for (checkpoint, own, prefix) in cases {
        let folder = with_tensors(checkpoint, |tensors| {
            for (name, tensor) in std::mem::take(tensors) {
                let name = name.strip_prefix(own).unwrap_or(&name);
                tensors.insert(format!("{prefix}{name}"), tensor);
            }
        });
        assert_scores_of(checkpoint, folder);
    }
}

#[test]
fn a_program_with_only_a_log_logger_is_warned_of_a_prefix() {
    struct Warnings(Mutex<Vec<String>>);
    impl log::Log for Warnings {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }
        fn log(&self, record: &log::Record) {
            self.0.lock().unwrap().push(record.args().to_string());
        }
        fn flush(&self) {}
    }
    static WARNINGS: Warnings = Warnings(Mutex::new(Vec::new()));
    log::set_logger(&WARNINGS).unwrap();
    log::set_max_level(log::LevelFilter::Warn);

    let folder = with_tensors("v5/llama", |tensors| {
        for (name, tensor) in std::mem::take(tensors) {
            tensors.insert(format!("logged.{name}"), tensor);
        }
    });
    assert_scores_of("v5/llama", folder);
    assert_says(WARNINGS.0.lock().unwrap().join("\n"), &[r#"the prefix "logged.""#]);
}

#[test]
fn a_wrapper_whose_model_is_not_plain_is_refused() {
    assert_says(error(laid_out(QWEN, "two")), &["best.pt", "2 models", r#"["ema.", "model."]"#]);
    for (extra, message) in [
        ("lm_head.weight", "outside the model"),
        ("llm.model.layers.0.mlp.up_proj.lora_A.default.weight", "of an adapter"),
    ] {
        let folder = with_tensors(QWEN, |tensors| {
            for (name, tensor) in std::mem::take(tensors) {
                tensors.insert(format!("llm.{name}"), tensor);
            }
            tensors.insert(extra.into(), TensorView::new(Dtype::F32, vec![1], &[0; 4]).unwrap());
        });
        assert_says(error(folder), &[WEIGHTS, extra, message]);
    }
}

#[test]
fn one_file_of_weights_is_chosen_and_several_are_listed() {
    let folder = laid_out(QWEN, "script");
    let file = |name: &str| folder.path().join(name);
    for name in ["training_args.bin", "optimizer.pt", "scheduler.pt", "rng_state_0.pth"] {
        fs::write(file(name), "no weights").unwrap();
    }
    fs::copy(data("layouts/other/best.pt"), file("items.pt")).unwrap();
    assert_scores_of(QWEN, &folder);

    fs::write(file("last.pth"), "damaged").unwrap();
    assert_says(error(&folder), &["several files of weights: best.pt, last.pth."]);
    assert_scores_of(QWEN, file("best.pt"));
    assert_says(error(file("last.pth")), &["last.pth", "not a file from `torch.save`"]);
    assert_says(error(file("items.pt")), &["items.pt", "no tensor model.embed_tokens.weight"]);
}

#[test]
fn a_mismatched_tensor_is_named_with_its_file() {
    let (wide, deep) = (json!({"intermediate_size": 32}), json!({"num_hidden_layers": 3}));
    let shallow = json!({"num_hidden_layers": 1, "layer_types": null});
    let cases = [
        (QWEN, None, &wide, [WEIGHTS, "tensor model.layers.0.mlp.", "calls for [32, 16]"]),
        (QWEN, None, &shallow, [WEIGHTS, "tensor model.layers.1.", "no part of"]),
        (QWEN, Some("lightning"), &wide, [".ckpt", "state_dict.model.model.layers.0.", "[24, 16]"]),
        ("v4/llama", Some("shards"), &wide, ["-of-00002.bin", "model.layers.0.mlp.", "[24, 16]"]),
        ("v4/llama", Some("shards"), &deep, ["bin.index.json", "no tensor", "model.layers.2."]),
    ];
    for (checkpoint, layout, fields, parts) in cases {
        let folder = edited(checkpoint, "config.json", fields.clone());
        if let Some(layout) = layout {
            swap_weights(folder.path(), layout);
        }
        assert_says(error(folder), &parts);
    }
}

#[test]
fn a_damaged_or_huge_pytorch_file_is_named() {
    assert_says(error(laid_out(QWEN, "huge")), &["best.pt", "model.norm.weight", "8589934592"]);

    for (checkpoint, layout) in [(QWEN, "script"), ("v5/bart", "legacy")] {
        let folder = laid_out(checkpoint, layout);
        let path = folder.path().join("best.pt");
        let whole = fs::read(&path).unwrap();
        for length in [0, 3, 100, whole.len() / 2, whole.len() - 30] {
            fs::write(&path, &whole[..length]).unwrap();
            assert_says(error(&folder), &["best.pt: it is"]);
        }
        fs::write(&path, "version https://git-lfs.github.com/spec/v1\n").unwrap();
        assert_says(error(&folder), &["best.pt", "Git LFS pointer"]);
    }

    let source = fs::read(data(QWEN).join(WEIGHTS)).unwrap();
    let source = safetensors::SafeTensors::deserialize(&source).unwrap();
    let name = "model.layers.1.mlp.up_proj.weight";
    let folder = laid_out(QWEN, "script");
    overwrite(&folder.path().join("best.pt"), source.tensor(name).unwrap().data(), &[0; 8]);
    assert_says(error(&folder), &["best.pt", name, "checksum"]);

    let folder = laid_out("v4/llama", "shards");
    fs::remove_file(folder.path().join("pytorch_model-00002-of-00002.bin")).unwrap();
    assert_says(error(&folder), &["has no pytorch_model-00002-of-00002.bin"]);
}

#[test]
fn a_damaged_or_huge_safetensors_file_is_named_with_the_tensor() {
    let folder = copy(QWEN);
    let path = folder.path().join(WEIGHTS);
    let whole = fs::read(&path).unwrap();
    fs::write(&path, &whole[..whole.len() - 2]).unwrap();
    assert_says(error(&folder), &[WEIGHTS, "ends before tensor model.norm.weight"]);

    for (dtype, size, message) in [("F32", 1u64 << 62, "do not make a shape"), ("F99", 1, "F99")] {
        let header = json!({"norm": {"dtype": dtype, "shape": [size], "data_offsets": [0, 4]}});
        let header = header.to_string().into_bytes();
        let length = (header.len() as u64).to_le_bytes();
        fs::write(&path, [&length[..], &header, &[0; 4]].concat()).unwrap();
        assert_says(error(&folder), &[WEIGHTS, "tensor norm", message]);
    }
}

/// A trainer's output folder, with the Qwen in its first checkpoint.
fn trainers_folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    for name in ["checkpoint-1000", "checkpoint-90", "checkpoint-best", "runs"] {
        fs::create_dir(folder.path().join(name)).unwrap();
    }
    fs::rename(copy(QWEN).keep(), folder.path().join("checkpoint-5")).unwrap();
    folder
}

const LISTED: &str = "checkpoints: checkpoint-5, checkpoint-90, checkpoint-1000. Name one";

#[test]
fn a_trainers_folder_lists_its_checkpoints_until_it_has_a_model() {
    let folder = trainers_folder();
    let settings = "tokenizer_config.json";
    fs::copy(data(QWEN).join(settings), folder.path().join(settings)).unwrap();
    fs::write(folder.path().join("item_embeddings.pt"), "no model").unwrap();
    // Scripts save the tokenizer and the configuration before they train.
    for file in ["config.json", "tokenizer.json", WEIGHTS] {
        assert_says(error(&folder), &[LISTED, file]);
        fs::copy(data(QWEN).join(file), folder.path().join(file)).unwrap();
    }
    assert_scores_of(QWEN, &folder);
}

#[cfg(all(feature = "cli", feature = "train", feature = "checkpoints"))]
#[test]
fn the_commands_list_checkpoints_and_report_a_prefix() {
    let (trainers, model) = (trainers_folder(), laid_out(QWEN, "script"));
    fs::write(model.path().join("titles.txt"), "rome\noslo\n").unwrap();
    fs::write(model.path().join("pairs.tsv"), "where\trome\n").unwrap();
    let run = |line: &str, name: &Path| {
        let mut command = crate::common::burn_static();
        let output = command.args(line.split(' ')).arg(name).current_dir(&model).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let lines = [
        "build titles.txt -o t.bsi --tokenizer",
        "eval --index t.bsi --pairs pairs.tsv --model",
        "retrieve --index t.bsi --model",
    ];
    for line in lines {
        let (worked, said) = run(line, Path::new("best.pt"));
        assert!(worked, "{said}");
        let reports = said.matches(r#"prefix "model.module._orig_mod.""#).count();
        assert_eq!(reports, usize::from(!line.starts_with("build")), "{said}");

        let (worked, said) = run(line, trainers.path());
        assert!(!worked && said.contains(LISTED), "{said}");
    }
    assert!(!model.path().join("pickle-was-run").exists());
}
