//! `--subfolder` and `--base`, for every command that names a checkpoint.

use std::path::{Path, PathBuf};

use burn_static::text::{TextError, Tokenizer};

#[derive(clap::Args)]
pub struct SourceArgs {
    /// The checkpoint is in this folder of the repository, such as checkpoint-500
    #[arg(long, value_name = "FOLDER")]
    subfolder: Option<String>,
    /// The model that a PEFT adapter is merged into [default: the one that the adapter names]
    #[arg(long, value_name = "NAME_OR_DIR")]
    pub base: Option<PathBuf>,
}

impl SourceArgs {
    #[cfg(feature = "t5")]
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

    pub fn tokenizer(&self, name: &Path) -> Result<Tokenizer, TextError> {
        match &self.base {
            Some(base) => Tokenizer::open_adapter(self.locate(name), base),
            None => Tokenizer::open(self.locate(name)),
        }
    }
}
