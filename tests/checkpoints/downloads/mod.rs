//! The hub client, against hubs, storages and proxies of the tests' own on the loopback address.

mod cache;
mod mock;
mod revisions;
mod routes;
mod transfers;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::common::burn_static;
use mock::{COMMIT, Server};

const TOKENIZER: &str = "tokenizer.json";
const SHARD: &str = "model-00001-of-00002.safetensors";
const BUILD: &str = "build titles.txt -o t.bsi --tokenizer";
const EVAL: &str = "eval --index t.bsi --pairs pairs.tsv --json --model";

/// The standard error of a run that succeeded, or of one that failed.
type Outcome = Result<String, String>;

/// Someone with an empty cache.
struct User {
    home: TempDir,
    variables: Vec<(&'static str, String)>,
}

impl User {
    fn of(hub: &Server) -> Self {
        let home = TempDir::new().unwrap();
        fs::write(home.path().join("titles.txt"), "rome\noslo\n").unwrap();
        fs::write(home.path().join("pairs.tsv"), "where\trome\n").unwrap();
        let path = home.path().to_str().unwrap().to_owned();
        Self { home, variables: vec![("HF_ENDPOINT", hub.address.clone()), ("HOME", path)] }
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.variables.push((name, value.into()));
        self
    }

    fn command(&self, line: &str, model: &str) -> Command {
        let mut command = burn_static();
        command.args(line.split(' ')).arg(model).current_dir(&self.home);
        command.env_clear().envs(self.variables.clone());
        command
    }

    fn run(&self, line: &str, model: &str) -> Outcome {
        let output = self.command(line, model).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!said.contains("panicked"), "{said}");
        if output.status.success() { Ok(said) } else { Err(said) }
    }

    /// Needs only the tokenizer.
    fn build(&self) -> Outcome {
        self.run(BUILD, "tiny/t5")
    }

    /// Needs the whole model.
    fn eval(&self) -> Outcome {
        self.run(EVAL, "tiny/t5")
    }

    fn cache(&self, path: &str) -> PathBuf {
        self.home.path().join(".cache/huggingface/hub/models--tiny--t5").join(path)
    }

    fn cached(&self, file: &str) -> PathBuf {
        self.cache(&format!("snapshots/{COMMIT}/{file}"))
    }

    fn blob(&self, file: &str) -> PathBuf {
        self.cache("blobs").join(mock::etag(file))
    }

    #[track_caller]
    fn assert_has(&self, file: &str) {
        assert!(fs::read(self.cached(file)).unwrap() == mock::content(file).unwrap(), "{file}");
    }

    #[track_caller]
    fn assert_lacks(&self, file: &str) {
        assert!(!self.cached(file).exists() && !self.blob(file).exists(), "{file}");
    }
}

fn write(path: &Path, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}
