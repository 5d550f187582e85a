//! Training every architecture, on pairs and on a log.

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use burn_static::{
    Catalog, Index,
    models::t5::T5,
    retrieve::{Checkpoint, ModelOptions},
    text::Tokenizer,
    train::{FineTuning, FineTuningStep, Interactions, Pairs},
};
use safetensors::SafeTensors;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    fixture::{Expected, assert_says, data, device, open, read},
    scores::assert_like_transformers,
};

const PROMPT: &str = "{% for item in history[-2:] %}{{ item.id }}{% endfor %}";

fn pairs(expected: &Expected, items: &[usize]) -> Pairs {
    let queries = expected.answers.iter().map(|answer| answer.query.text.clone().unwrap());
    queries.zip(items.iter().map(|&item| &expected.items[item].0)).collect()
}

fn steps(settings: &FineTuning, name: &str, items: &[usize], folder: &Path) -> Vec<FineTuningStep> {
    let (model, expected) = (open(name, ModelOptions::new()), Expected::of(name));
    let (pairs, index) = (pairs(&expected, items), expected.index(model.tokenizer()));
    let mut steps = Vec::new();
    settings.train(&model, &pairs, &index, folder, |step| steps.push(step)).unwrap();
    steps
}

#[test]
fn saving_for_both_versions_of_transformers_changes_no_score() {
    for version in ["v4", "v5"] {
        for entry in fs::read_dir(data(version)).unwrap() {
            let name = format!("{version}/{}", entry.unwrap().file_name().display());
            let folder = TempDir::new().unwrap();
            steps(&FineTuning::new().epochs(1).learning_rate(1e-12), &name, &[0], folder.path());
            assert_like_transformers(folder.path(), &Expected::of(&name), &device());
            let config: Value = read(folder.path().join("config.json"));
            assert!(config.get("rope_parameters").is_none(), "{name}");
        }
    }
}

#[test]
fn the_embedding_rate_moves_the_tables_of_tokens_and_no_other_weight() {
    let weights = |settings: FineTuning| {
        let folder = TempDir::new().unwrap();
        steps(&settings.max_steps(1), "v5/mt5", &[0], folder.path());
        fs::read(folder.path().join("model.safetensors")).unwrap()
    };
    let files = [weights(FineTuning::new()), weights(FineTuning::new().embedding_rate(9.0))];
    let [plain, fast] = files.each_ref().map(|bytes| SafeTensors::deserialize(bytes).unwrap());
    let mut moved = plain.names();
    moved.retain(|name| plain.tensor(name).unwrap() != fast.tensor(name).unwrap());
    moved.sort_unstable();
    assert_eq!(moved, ["lm_head.weight", "shared.weight"]);
}

#[test]
fn the_folder_keeps_the_epoch_that_validates_best() {
    let (expected, folder) = (Expected::of("v5/qwen2"), TempDir::new().unwrap());
    // Training teaches the opposite of what validation wants.
    let best = expected.answers[0].full.iter().copied().fold(f32::MIN, f32::max);
    let liked = expected.answers[0].full.iter().position(|&score| score == best).unwrap();
    let validation = pairs(&expected, &[liked]);
    let settings = FineTuning::new().epochs(20).learning_rate(0.03).validation(validation.clone());
    let steps = steps(&settings, "v5/qwen2", &[(liked + 1) % 12], folder.path());
    let ndcg = |step: &FineTuningStep| step.validation.unwrap().ndcg_at_10;
    let kept = steps.iter().rfind(|step| step.saved).unwrap();
    assert!(ndcg(kept) > ndcg(&steps[19]), "{steps:?}");
    let retriever = ModelOptions::new().open(&folder, None, &device()).unwrap();
    assert_eq!(validation.evaluate(&retriever, 10, |_| ()).unwrap(), kept.validation.unwrap());
}

#[test]
fn a_run_stops_when_its_patience_ends_and_more_patience_continues_it() {
    let (expected, folder) = (Expected::of("v5/qwen2"), TempDir::new().unwrap());
    // At this rate no ranking changes, so only the first epoch is better than those before it.
    let settings =
        FineTuning::new().epochs(9).learning_rate(1e-12).validation(pairs(&expected, &[0]));
    let run = |patience| {
        let steps = steps(&settings.clone().patience(patience), "v5/qwen2", &[1], folder.path());
        Vec::from_iter(steps.iter().map(|step| step.step))
    };
    assert_eq!([run(2), run(2), run(3)], [vec![1, 2, 3], vec![], vec![4]]);
    assert!(!folder.path().join(".unfinished").exists());
    let history = fs::read_to_string(folder.path().join("history.csv")).unwrap();
    let rows: Vec<Vec<_>> = history.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(rows[0], ["step", "epoch", "loss", "recall@10", "ndcg@10"]);
    assert_eq!(Vec::from_iter(rows[1..].iter().map(|row| row[0])), ["1", "2", "3", "4"]);
    assert!(rows[4][2..].iter().all(|cell| cell.parse::<f32>().is_ok()), "{history}");
}

#[test]
fn a_longer_run_validates_on_the_same_cases_and_so_keeps_its_best_model() {
    let (model, expected) = (open("v5/qwen2", ModelOptions::new()), Expected::of("v5/qwen2"));
    let (index, folder) = (expected.index(model.tokenizer()), TempDir::new().unwrap());
    let many = Pairs::from_iter((0..3000).map(|_| ("x", "rome")));
    let train = |settings: FineTuning, item| {
        let settings = settings.validation(Pairs::from_iter([("x", item)]));
        settings.train(&model, &many, &index, &folder, |_| ())
    };
    train(FineTuning::new().max_steps(1), "rome").unwrap();
    // A whole epoch alone would validate on 150. The run diverges after it has written its settings.
    train(FineTuning::new().learning_rate(1e300), "rome").unwrap_err();
    assert_eq!(read::<Value>(folder.path().join("training.json"))["validation_cases"], 100);

    for (item, message) in [("oslo", "other validation pairs"), ("?", "no validation pair")] {
        assert_says(train(FineTuning::new(), item).unwrap_err(), &[message]);
    }
}

/// Each of 12 items is followed by the next.
fn rounds() -> Vec<Vec<String>> {
    let round = |user: usize| (0..6).map(|step| format!("i{}", (user + step) % 12)).collect();
    (0..12).map(round).collect()
}

fn new_t5(seed: u64) -> (Checkpoint, Index) {
    let codes = Catalog::from_items((0..12).map(|at| (format!("i{at}"), [at / 4, at % 4])));
    let (tokenizer, catalog, _) = Tokenizer::for_tags().with_codes_of(codes.unwrap()).unwrap();
    let index = tokenizer.label(Index::build(&catalog).unwrap());
    let model = T5::small(tokenizer, seed, &device()).unwrap();
    (ModelOptions::new().prompt(PROMPT).apply_to(&model).unwrap(), index)
}

#[test]
fn a_run_that_is_cut_short_resumes_to_the_same_weights_and_no_other_run_does() {
    let ((model, index), log) = (new_t5(0), Interactions::from_sequences(rounds()));
    let settings = FineTuning::new().epochs(2).batch_size(18).dropout(0.2);
    let [whole, cut] = [(); 2].map(|()| TempDir::new().unwrap());
    let mut losses = Vec::new();
    settings.train(&model, &log, &index, &whole, |step| losses.push(step.loss)).unwrap();
    // The generator is one whose output no platform or release changes.
    assert!((losses[0] - 4.5954).abs() < 1e-3, "{losses:?}");

    let dies = |step: FineTuningStep| assert!(step.step < 3, "the process dies here");
    let run = AssertUnwindSafe(|| settings.train(&model, &log, &index, &cut, dies));
    assert!(catch_unwind(run).is_err());
    let unfinished = cut.path().join(".unfinished");
    assert!(unfinished.exists());
    let half_written = cut.path().join(".burn-static-x");
    fs::write(&half_written, "half").unwrap();

    let refusal = |settings: &FineTuning, model: &Checkpoint, log: &Interactions| {
        settings.train(model, log, &index, &cut, |_| ()).unwrap_err()
    };
    assert_says(refusal(&settings.clone().dropout(0.0), &model, &log), &["dropout 0.2, not 0"]);
    assert_says(refusal(&settings, &new_t5(1).0, &log), &["another model"]);
    let fewer = Interactions::from_sequences(&rounds()[1..]);
    assert_says(refusal(&settings, &model, &fewer), &["other data"]);

    let mut resumed = Vec::new();
    settings.train(&model, &log, &index, &cut, |step| resumed.push(step.loss)).unwrap();
    assert_eq!(resumed, losses[2..]);
    for file in ["model.safetensors", "checkpoint.safetensors"] {
        assert!(
            fs::read(whole.path().join(file)).unwrap() == fs::read(cut.path().join(file)).unwrap()
        );
    }
    assert!(!half_written.exists() && !unfinished.exists());

    let mut plain = Vec::new();
    let (settings, folder) = (settings.dropout(0.0).max_steps(1), TempDir::new().unwrap());
    settings.train(&model, &log, &index, &folder, |step| plain.push(step.loss)).unwrap();
    assert!((plain[0] - losses[0]).abs() > 0.01);
}

/// With tags that it lacks, for the items of [`rounds`].
fn with_new_tags(name: &str) -> (Checkpoint, Index) {
    let model = open(name, ModelOptions::new().prompt(PROMPT));
    let codes = Catalog::from_items((0..12).map(|at| (format!("i{at}"), [at / 4, at % 4 + 2])));
    let (tokenizer, catalog, _) = model.tokenizer().with_codes_of(codes.unwrap()).unwrap();
    let index = tokenizer.label(Index::build(&catalog).unwrap());
    (model.with_tokenizer(tokenizer, 0).unwrap(), index)
}

#[test]
fn an_adapters_folder_scores_as_the_run_that_wrote_it() {
    let log = Interactions::from_sequences(&rounds()[..1]);
    for entry in fs::read_dir(data("v4")).unwrap().chain(fs::read_dir(data("v5")).unwrap()) {
        let name = entry.unwrap().path().display().to_string();
        let ((model, index), folder) = (with_new_tags(&name), TempDir::new().unwrap());
        let settings = FineTuning::new().lora(2).learning_rate(0.03);
        let trained =
            settings.clone().epochs(1).train(&model, &log, &index, &folder, |_| ()).unwrap();
        // A step's loss is that of the weights before it.
        let (mut resumed, mut opened) = (0.0, 0.0);
        settings
            .epochs(2)
            .train(&model, &log, &index, &folder, |step| resumed = step.loss)
            .unwrap();
        let (one_step, other) = (FineTuning::new().epochs(1), TempDir::new().unwrap());
        one_step.train(&trained, &log, &index, &other, |step| opened = step.loss).unwrap();
        assert!(
            resumed > 0.0 && (resumed - opened).abs() < 1e-4,
            "{name}: {opened}, not {resumed}"
        );
    }
}

#[test]
fn lora_keeps_no_state_of_its_base_and_resumes_to_the_same_adapter() {
    let ((model, index), log) = (with_new_tags("v5/qwen2"), Interactions::from_sequences(rounds()));
    let settings = FineTuning::new().lora(1).epochs(2).batch_size(18).dropout(0.2);
    let [whole, cut] = [(); 2].map(|()| TempDir::new().unwrap());
    settings.train(&model, &log, &index, &whole, |_| ()).unwrap();
    let dies = |step: FineTuningStep| assert!(step.step < 3, "the process dies here");
    assert!(
        catch_unwind(AssertUnwindSafe(|| settings.train(&model, &log, &index, &cut, dies)))
            .is_err()
    );
    let other_rank = settings.clone().lora(2).train(&model, &log, &index, &cut, |_| ());
    assert_says(other_rank.unwrap_err(), &["lora 1, not 2"]);
    let trained = settings.train(&model, &log, &index, &cut, |_| ()).unwrap();

    let [adapter, state] = ["adapter_model.safetensors", "checkpoint.safetensors"].map(|file| {
        let bytes = fs::read(cut.path().join(file)).unwrap();
        assert!(bytes == fs::read(whole.path().join(file)).unwrap());
        SafeTensors::deserialize(&bytes)
            .unwrap()
            .iter()
            .map(|(_, it)| it.data().len())
            .sum::<usize>()
    });
    assert!(state <= 3 * adapter && !cut.path().join("model.safetensors").exists());

    for unfit in [trained, new_t5(0).0] {
        let refusal = settings.train(&unfit, &log, &index, TempDir::new().unwrap(), |_| ());
        assert_says(refusal.unwrap_err(), &["LoRA needs a whole, saved model"]);
    }
}

#[test]
fn an_adapter_refuses_a_base_that_has_been_trained_further() {
    let ((model, index), log) = (with_new_tags("v5/qwen2"), Interactions::from_sequences(rounds()));
    let [base, adapter] = [(); 2].map(|()| TempDir::new().unwrap());
    let train_base = |steps| {
        FineTuning::new().max_steps(steps).train(&model, &log, &index, &base, |_| ()).unwrap()
    };
    FineTuning::new()
        .lora(1)
        .max_steps(1)
        .train(&train_base(1), &log, &index, &adapter, |_| ())
        .unwrap();
    train_base(2);
    assert_says(
        Checkpoint::open(&adapter, &device()).unwrap_err(),
        &["not the one that it was trained on"],
    );
}

/// A folder with a catalogue of numeric codes, a log and a prompt.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(TempDir::new().unwrap());
        let items = (0..12).map(|at| format!("i{at},{} {},thing {at}\n", at / 4, at % 4));
        desk.write("items.csv", format!("item_id,semantic_id,title\n{}", String::from_iter(items)));
        let users =
            rounds().into_iter().zip(0..).map(|(it, at)| format!("u{at} {}\n", it.join(" ")));
        // These two have no history for validation, or none at all.
        desk.write("log.txt", users.collect::<String>() + "short i0 i1\nnew i5\n");
        desk.write("prompt", PROMPT.into());
        desk.write("query", json!({"history": ["i2", "i3"], "top_k": 1}).to_string());
        desk
    }

    fn write(&self, file: &str, text: String) {
        fs::write(self.0.path().join(file), text).unwrap();
    }

    /// All that it prints. A word such as `v5/qwen2` is that checkpoint.
    fn run(&self, line: &str) -> Result<String, String> {
        let words =
            line.split(' ').map(|it| if it.starts_with("v5/") { data(it) } else { it.into() });
        let query = fs::File::open(self.0.path().join("query")).unwrap();
        let mut command = burn_static();
        command.env("HF_HUB_CACHE", self.0.path().join("hub")).env("HF_HUB_OFFLINE", "1");
        let output = command.args(words).current_dir(&self.0).stdin(query).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    fn train(&self, flags: &str) -> Result<String, String> {
        self.run(&format!("train --catalog items.csv --interactions log.txt {flags}"))
    }

    fn index(&self, file: &str) -> Index {
        Index::open(self.0.path().join(file)).unwrap()
    }
}

#[test]
fn a_checkpoint_gets_its_tags_learns_a_log_and_serves_with_no_flags() {
    let desk = Desk::new();
    let flags = r"--prompt-file prompt --id-template {id}\n{eos} --learning-rate 0.02 --epochs 40";
    let line = format!("--from v5/qwen2 {flags} -o m");
    assert_says(desk.train(&line).unwrap(), &["step 80/80", "validation recall@10"]);
    let report = desk.run("eval --model m --interactions log.txt --json").unwrap();
    let report: Value = serde_json::from_str(&report[..=report.rfind('}').unwrap()]).unwrap();
    assert!(report["recall@1"].as_f64().unwrap() > 0.5, "{report}");
    assert_says(desk.run("retrieve --model m").unwrap(), &["hits", "thing"]);
    assert_says(desk.train(&line).unwrap(), &["the run is complete"]);

    // The fixture has the tags up to <b_2>.
    let tokenizer = Tokenizer::open(desk.0.path().join("m")).unwrap();
    let id = tokenizer.encode_id("<a_0><b_3>").unwrap();
    assert_eq!((id.len(), Some(&id)), (4, desk.index("m/index.bsi").id(3).as_ref()));
    desk.run("build items.csv --tokenizer m -o again.bsi").unwrap();
    assert_eq!(desk.index("again.bsi").id(3), Some(id.clone()));

    fs::rename(desk.0.path().join("m"), desk.0.path().join("moved")).unwrap();
    desk.write("new.csv", "item_id,semantic_id,title\nnew,0 3,x\n".into());
    desk.run("update moved/index.bsi --add new.csv").unwrap();
    assert_eq!(desk.index("moved/index.bsi").id(12), Some(id));

    // It has learned which ID each item has, so it refuses an index with others, even as its own.
    let moved = (0..12).map(|at| format!("i{at},{} {}\n", at / 4, (at + usize::from(at < 4)) % 4));
    desk.write("other.csv", format!("item_id,semantic_id\n{}", String::from_iter(moved)));
    desk.run("build other.csv --tokenizer moved -o moved/index.bsi").unwrap();
    assert_says(desk.run("retrieve --model moved").unwrap_err(), &["4 of 12 items"]);

    // In the hub's cache it finds its prompt and its spelling too.
    let (root, commit) = (desk.0.path(), "a".repeat(40));
    crate::fixture::into_cache(&root.join("moved"), &root.join("hub/models--me--m"), &commit);
    desk.run(&format!("build items.csv --tokenizer me/m@{commit} -o hub.bsi")).unwrap();
    assert_eq!(desk.index("hub.bsi").id(3), desk.index("again.bsi").id(3));
    let answer = desk.run(&format!("retrieve --model me/m@{commit} --index again.bsi"));
    assert_says(answer.unwrap(), &["hits"]);
}

#[test]
fn lora_learns_a_log_and_its_folder_serves_with_no_flags() {
    let desk = Desk::new();
    let line =
        "--from v5/qwen2 --prompt-file prompt --lora 8 --learning-rate 0.03 --epochs 40 -o m";
    assert_says(desk.train(line).unwrap(), &["step 80/80"]);
    let report = desk.run("eval --model m --interactions log.txt --json").unwrap();
    let report: Value = serde_json::from_str(&report[..=report.rfind('}').unwrap()]).unwrap();
    assert!(report["recall@1"].as_f64().unwrap() > 0.5, "{report}");
}

#[test]
fn tiger_needs_only_a_catalogue_and_a_log() {
    let desk = Desk::new();
    desk.run("build items.csv -o codes.bsi").unwrap();
    let line =
        "train --catalog codes.bsi --interactions log.txt --tiger --history 1 --batch-size 4";
    assert_says(desk.run(&format!("{line} --max-steps 1 -o m")).unwrap(), &["step 1/1"]);
    assert_says(desk.run(&format!("{line} --max-steps 2 -o m")).unwrap(), &["after step 1 of 2"]);
    let config: Value = read(desk.0.path().join("m/config.json"));
    assert_eq!([&config["num_layers"], &config["num_heads"], &config["vocab_size"]], [4, 6, 10]);
    let settings: Value = read(desk.0.path().join("m/burn-static.json"));
    assert_eq!(settings, json!({"prompt": PROMPT.replace('2', "1"), "codes_as_tags": true}));
    assert_says(desk.run("retrieve --model m").unwrap(), &["thing"]);
}

#[test]
fn flags_that_cannot_work_together_are_named_and_leave_no_folder_in_use() {
    let desk = Desk::new();
    let cases = [
        ("--from v5/qwen2", "needs a prompt that reads `history`"),
        ("--from v5/qwen2 --prompt-file prompt --history 3", "--history"),
        ("--from v5/qwen2 --prompt {{history[0].colour}}", "colour"),
        ("--from v5/qwen2 --prompt {{history[0].title}} --max-tokens 6", r#"item "i10""#),
        ("--tiger --prompt {{history[0].title}}", "<unk>"),
        ("--tiger --subfolder x", "are for --from"),
        ("--prompt-file prompt", "--from"),
        ("--tiger --width 8", "--width"),
        ("--tiger --dropout 1", "the dropout"),
        ("--tiger --lora 4", "--lora"),
        ("--tiger --precision bf16 --device flex", "need a GPU"),
        ("--tiger --patience 0", "the patience"),
        ("--from v5/qwen2 --prompt-file prompt --lora 0", "LoRA's rank"),
    ];
    for (flags, message) in cases {
        assert_says(desk.train(&format!("{flags} -o m")).unwrap_err(), &[message]);
        assert_eq!(fs::read_dir(desk.0.path().join("m")).into_iter().flatten().count(), 0);
    }
    desk.write("items.csv", "item_id,title\ni0,a lamp\ni1,a rug\n".into());
    assert_says(desk.train("--tiger -o m").unwrap_err(), &["needs Semantic IDs"]);
}
