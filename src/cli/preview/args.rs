//! The flags that tell `inspect` how to read a file.

#[cfg(feature = "train")]
use burn_static::train::FileKind;

use crate::cli::reading::ReadArgs;
#[cfg(feature = "train")]
use crate::cli::{flags::one_of, model::DataArgs};

#[cfg(feature = "train")]
const KINDS: &[(&str, FileKind)] = &[
    ("catalog", FileKind::Catalog),
    ("log", FileKind::Log),
    #[cfg(feature = "checkpoints")]
    ("pairs", FileKind::Pairs),
];

#[derive(clap::Args)]
#[group(id = "preview")]
pub struct Args {
    /// The kind of file [default: found from its first rows]
    #[cfg(feature = "train")]
    #[arg(long = "as", value_name = "KIND", value_parser = one_of(KINDS))]
    pub(super) kind: Option<FileKind>,
    /// The catalogue or the index that a log or pairs go with
    #[cfg(feature = "train")]
    #[arg(long, value_name = "FILE")]
    pub(super) catalog: Option<std::path::PathBuf>,
    /// Read the catalogue as text with this tokenizer, as `build --tokenizer` does
    #[cfg(feature = "text")]
    #[arg(long, value_name = "NAME_OR_DIR")]
    pub(super) tokenizer: Option<std::path::PathBuf>,
    #[command(flatten)]
    pub(super) reading: ReadArgs,
    #[cfg(feature = "train")]
    #[command(flatten)]
    pub(super) data: DataArgs,
}
