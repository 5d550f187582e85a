//! The commands, their flags and their output, which scripts rely on.

use std::fs;

use burn_static::index::Index;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    common::burn_static,
    forge::Forgery,
    support::{index_of, small_index},
};

const HEADER: &str = "item_id,semantic_id,price,since\n";
const KETTLE: &str = "kettle,3 1 2,20.5,2011-06-01\n";
const MUG: &str = "mug,0 2 2,3,2010-12-01\n";
const JUG: &str = "jug,3 0 1,unknown,\n";
const VASE: &str = "vase,7 1 2,8,2012-01-31\n";

/// A folder in which commands run.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    /// Writes `NAME.csv`, builds `NAME` from it and returns its bytes.
    fn build(&self, name: &str, rows: &[&str]) -> Vec<u8> {
        self.write(&format!("{name}.csv"), [HEADER, &rows.concat()].concat());
        self.ok(&["build", &format!("{name}.csv"), "-o", name]);
        self.read(name)
    }

    fn run(&self, args: &[&str]) -> std::process::Output {
        burn_static().current_dir(self.0.path()).args(args).output().unwrap()
    }

    fn ok(&self, args: &[&str]) -> String {
        let output = self.run(args);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn fails(&self, args: &[&str], message: &str) {
        let output = self.run(args);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "{args:?}: {stderr}");
        assert!(stderr.contains(message), "{args:?}: {stderr}");
    }

    fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(args)).unwrap()
    }
}

#[test]
fn inspect_has_its_json_fields() {
    let (folder, index) = (Folder::new(), small_index().with_label("model", "m"));
    folder.write("a", index.to_bytes());
    let mut report = folder.json(&["inspect", "a", "--json"]);
    let level = json!({
        "nodes": 3, "ids": 2, "max_branch": 2, "mean_branch": 1.5, "tokens_used": 3,
        "codebook_use": 0.75, "dense": true, "device_bytes": 276,
    });
    assert_eq!(report["levels"].take()[1], level);
    let expected = json!({
        "version": index.version(), "items": 6, "distinct_ids": 5, "shared_ids": 1,
        "items_sharing_ids": 2, "max_items_per_id": 2, "min_length": 2, "max_length": 3,
        "vocab_size": 4, "dense_depth": 3, "nodes": 9, "max_branches": [2, 2, 2],
        "device_bytes": index.device_bytes(), "file_bytes": index.to_bytes().len(),
        "attributes": [], "labels": {"model": "m"}, "levels": null,
    });
    assert_eq!(report, expected);
    assert!(folder.ok(&["inspect", "a"]).contains("shared IDs    1, by 2 items"));
}

#[test]
fn inspect_against_shows_changes_and_chunks() {
    let folder = Folder::new();
    folder.build("old", &[KETTLE, MUG]);
    let size = folder.build("new", &[VASE, "mug,1 1 1,3,\n"]).len();
    let mut against =
        folder.json(&["inspect", "new", "--against", "old", "--json"])["against"].take();
    let chunks = json!({
        "total_bytes": size, "unique_bytes": size, "chunks": 1, "unique_chunks": 1,
        "ratio": 1.0, "factor": 1.0, "average_chunk_size": size as f64,
    });
    assert_eq!(against["version"].take(), folder.json(&["inspect", "old", "--json"])["version"]);
    let expected = json!({
        "version": null, "added": ["vase"], "removed": ["kettle"], "moved": ["mug"], "chunks": chunks,
    });
    assert_eq!(against, expected);
    assert!(
        folder.ok(&["inspect", "old", "--against", "old"]).contains("(0.0%), in 0 of 1 chunks")
    );
}

#[test]
fn list_prints_the_chosen_items_in_catalogue_order() {
    let folder = Folder::new();
    folder.build("a", &[KETTLE, MUG, "tray,3 0,4,\n"]);
    let list = |flags: &[&str]| folder.ok(&[&["list", "a"], flags].concat());
    assert_eq!(list(&[]), "kettle\t3 1 2\nmug\t0 2 2\ntray\t3 0\n");
    assert_eq!(list(&["--prefix", "3"]), "kettle\t3 1 2\ntray\t3 0\n");
    assert_eq!(list(&["--prefix", "3 1"]), "kettle\t3 1 2\n");
    assert_eq!(list(&["--prefix", "3 9"]), "");
    assert_eq!(list(&["--where", "price < 5"]), "mug\t0 2 2\ntray\t3 0\n");
    assert_eq!(list(&["--where", "price < 5", "--prefix", "3"]), "tray\t3 0\n");
    folder.fails(&["list", "a", "--prefix", "3 x"], "expected a code, got \"x\"");
    folder.fails(&["list", "a", "--where", "colour = red"], "colour");
}

#[test]
fn a_name_cannot_break_a_line() {
    let folder = Folder::new();
    folder.write("a", index_of(&[("é\tb\n\x1b[2J", &[1])]).to_bytes());
    assert_eq!(folder.ok(&["list", "a"]), "é\\tb\\n\\u{1b}[2J\t1\n");
}

#[test]
fn verify_fails_on_damage() {
    let (folder, mut bytes) = (Folder::new(), small_index().to_bytes());
    folder.write("good", &bytes);
    assert!(folder.ok(&["verify", "good"]).starts_with("good: ok, 6 items"));

    let mut forged = Forgery::of(&bytes);
    forged.arrays.get_mut("names.text").unwrap().1[0] = 0xff;
    folder.write("forged", forged.bytes());
    folder.fails(&["verify", "forged"], "forged: the index is damaged: item names");
    *bytes.last_mut().unwrap() ^= 1;
    folder.write("flipped", &bytes);
    folder.fails(&["verify", "flipped"], "flipped is damaged: expected the checksum");
    folder.write("empty", "");
    folder.fails(&["verify", "empty"], "empty is not a burn-static index");
}

#[test]
fn merge_gives_a_fresh_build_with_attributes() {
    let folder = Folder::new();
    folder.build("a", &[KETTLE, JUG]);
    folder.build("b", &[VASE, JUG, MUG]);
    folder.ok(&["merge", "a", "b", "-o", "out"]);
    assert!(folder.read("out") == folder.build("fresh", &[KETTLE, JUG, VASE, MUG]));
    for (op, row) in [("intersection", JUG), ("difference", KETTLE)] {
        folder.ok(&["merge", "a", "b", "--op", op, "-o", "out"]);
        assert!(folder.read("out") == folder.build("fresh", &[row]), "{op}");
    }
}

#[test]
fn update_gives_a_fresh_build_with_attributes() {
    let folder = Folder::new();
    let (before, new_kettle) = (folder.build("a", &[KETTLE, JUG, MUG]), "kettle,1 1 1,19,\n");
    folder.build("add", &[VASE, new_kettle]);
    folder.write("names", "\u{feff}jug\r\n\r\n");
    let fresh = folder.build("fresh", &[MUG, VASE, new_kettle]);

    let output = folder.run(&["update", "a", "--add", "add.csv", "--remove", "names", "-o", "out"]);
    let report = String::from_utf8(output.stderr).unwrap();
    assert!(report.contains("3 items (1 added, 1 replaced, 1 removed)"), "{report}");
    assert!(folder.read("out") == fresh && folder.read("a") == before);
    folder.ok(&["update", "a", "--add", "add", "--remove", "names"]);
    assert!(folder.read("a") == fresh);
    folder.ok(&["update", "a", "--remove", "names", "--ignore-unknown"]);
    assert!(folder.read("a") == fresh);
}

#[test]
fn a_failed_command_leaves_the_index_whole() {
    let folder = Folder::new();
    let before = folder.build("a", &[KETTLE, MUG]);
    folder.build("moved", &["mug,1 1 1,3,\n"]);
    folder.write("labelled", Index::from_bytes(&before).unwrap().with_label("k", "v").to_bytes());
    folder.write("bad.csv", [HEADER, VASE, "cup,1 -2 3,1,\n"].concat());
    folder.write("all", "mug\nkettle\n");
    folder.write("unknown", "mug\nspoon\n");
    let files = fs::read_dir(folder.0.path()).unwrap().count();

    folder.fails(&["build", "bad.csv", "-o", "a"], "line 3");
    folder.fails(&["build", "a.csv", "-o", "a", "--vocab-size", "2"], "outside the vocabulary");
    folder.fails(&["update", "a"], "--add");
    folder.fails(&["update", "a", "--add", "bad.csv"], "line 3");
    folder.fails(&["update", "a", "--add", "labelled"], "the label \"k\" is unset");
    folder.fails(&["update", "a", "--add", "-", "--remove", "-"], "standard input");
    folder.fails(&["update", "a", "--remove", "all"], "no item would be left");
    folder.fails(&["update", "a", "--remove", "unknown"], "no item is named \"spoon\"");
    folder.fails(&["merge", "a", "moved", "-o", "a"], "item \"mug\" has the ID");
    folder.fails(&["export", "a", "-o", "a"], "would replace the index");
    folder.fails(&["export", "a", "-o", "a.npz", "--dense-layers", "3"], "1 to 2 dense layers");
    assert!(folder.read("a") == before);
    assert_eq!(fs::read_dir(folder.0.path()).unwrap().count(), files);
}

#[test]
fn export_writes_two_dense_layers_unless_told_otherwise() {
    let folder = Folder::new();
    let index = Index::from_bytes(&folder.build("a", &[KETTLE, MUG])).unwrap();
    for (layers, flags) in [(2, &[][..]), (1, &["--dense-layers", "1"])] {
        folder.ok(&[&["export", "a", "-o", "a.npz"], flags].concat());
        index.export_npz(folder.0.path().join("expected.npz"), layers).unwrap();
        assert!(folder.read("a.npz") == folder.read("expected.npz"));
    }
}

#[test]
fn bench_has_its_flags_and_json_fields() {
    let flags = "bench --items 500 --length 3 --vocab 16 --batch 3 --beam 4 --json";
    let report = Folder::new().json(&Vec::from_iter(flags.split(' ')));
    let setting = ["items", "length", "vocab", "batch", "beam"].map(|name| &report[name]);
    assert_eq!(setting, [500, 3, 16, 3, 4]);
    let figures = "build_s sort_s device_bytes decode_ms tensor_decode_ms floor_ms \
        filtered_decode_ms filter_prepare_ms model_calls threads";
    for name in figures.split(' ') {
        assert!(report[name].as_f64().unwrap() > 0.0, "{name}");
    }
    assert_eq!(report["device"], burn_static::Backend::default().to_string());
}

#[test]
fn bench_names_what_it_refuses() {
    let folder = Folder::new();
    folder.fails(&["bench", "--beam", "0"], "beam must be from 1 to");
    folder.fails(&["bench", "--device", "tpu"], "tpu");
    if !cfg!(feature = "cuda") {
        folder.fails(&["bench", "--device", "cuda"], "feature `cuda`");
    }
}

#[test]
fn completions_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = Folder::new().ok(&["completions", shell]);
        assert!(script.contains("inspect") && script.contains("vocab-size"), "{shell}");
    }
}

#[test]
fn a_merge_may_replace_its_second_input_and_an_update_may_not() {
    let folder = Folder::new();
    let both = folder.build("both", &[KETTLE, MUG, VASE]);
    folder.build("a", &[KETTLE, MUG]);
    let second = folder.build("b", &[VASE]);
    folder.fails(&["update", "a", "--add", "b", "-o", "b"], "would replace");
    assert_eq!(folder.read("b"), second);
    folder.ok(&["merge", "a", "b", "-o", "b"]);
    assert_eq!(folder.read("b"), both);
}

#[test]
fn an_update_does_not_guess_at_a_number_that_was_kept_as_text() {
    let folder = Folder::new();
    folder.write("a.csv", "item_id;semantic_id;price\nmug;0 2;1,234\njug;3 0;ask\n");
    folder.write("gone", "jug\n");
    folder.ok(&["build", "a.csv", "-o", "a", "--decimal-mark", "comma"]);
    folder.ok(&["update", "a", "--remove", "gone"]);
    let index = Index::from_bytes(&folder.read("a")).unwrap();
    assert_eq!(index.items().attribute(0, "price").unwrap().to_string(), "1,234");
}

#[test]
fn no_output_replaces_a_file_of_another_kind() {
    let folder = Folder::new();
    let index = folder.build("a", &[KETTLE, MUG]);
    folder.write("model.safetensors", "weights");
    folder.write("catalog.bsi", &index);
    for command in ["build a.csv", "merge a a", "update a --add a.csv", "export a"] {
        for (output, content) in [("model.safetensors", &b"weights"[..]), ("catalog.bsi", &index)] {
            let args = Vec::from_iter(command.split(' ').chain(["-o", output]));
            let said = String::from_utf8(folder.run(&args).stderr).unwrap();
            assert!(said.contains("it exists and is not") || said.contains("trained on"), "{said}");
            assert_eq!(folder.read(output), content);
        }
        folder.write("out", "");
        let args = Vec::from_iter(command.split(' ').chain(["-o", "out"]));
        folder.ok(&args);
        folder.ok(&args);
    }
}

#[test]
fn an_open_index_outlives_whatever_happens_to_its_file() {
    let folder = Folder::new();
    let bytes = folder.build("a", &[KETTLE, MUG]);
    let path = folder.0.path().join("a");
    // SAFETY: the file does not change while this index lives.
    assert_eq!(unsafe { Index::map(&path) }.unwrap().to_bytes(), bytes);
    let index = Index::open(&path).unwrap();
    folder.write("a", "");
    assert_eq!(index.to_bytes(), bytes);
}
