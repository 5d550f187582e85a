//! `--subfolder`, `--base` and `--use-fast`, for every command that names a checkpoint.

use std::path::{Path, PathBuf};

use burn_static::{Error, text::Tokenizer};

#[derive(clap::Args)]
pub struct SourceArgs {
    /// The subfolder of the repository that holds the checkpoint, such as checkpoint-500
    #[arg(long, value_name = "FOLDER")]
    subfolder: Option<String>,
    /// The model that a PEFT adapter is merged into [default: the one that the adapter names]
    #[arg(long, value_name = "NAME_OR_DIR")]
    pub base: Option<PathBuf>,
    /// For a checkpoint that has both kinds of tokenizer, read its tokenizer.json, or with false
    /// its slow tokenizer
    #[arg(long, value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub use_fast: Option<bool>,
}

impl SourceArgs {
    #[cfg(all(feature = "train", feature = "checkpoints"))]
    pub fn is_given(&self) -> bool {
        self.subfolder.is_some() || self.base.is_some()
    }

    /// `name` with the subfolder, as the library takes it.
    pub fn locate(&self, name: &Path) -> PathBuf {
        match &self.subfolder {
            None => name.into(),
            Some(folder) if name.exists() => name.join(folder),
            Some(folder) => format!("{}:{}", name.display(), folder.trim_matches('/')).into(),
        }
    }

    pub fn tokenizer(&self, name: &Path) -> Result<Tokenizer, Error> {
        let tokenizer = match &self.base {
            Some(base) => Tokenizer::open_adapter(self.locate(name), base),
            None => Tokenizer::open(self.locate(name)),
        }?;
        match self.use_fast {
            Some(use_fast) => tokenizer.use_fast(use_fast),
            None => Ok(tokenizer),
        }
    }
}
