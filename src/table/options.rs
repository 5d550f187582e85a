//! The options for reading a file of any kind.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A file format. A file in any format may be compressed with gzip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Format {
    /// CSV, TSV, or cells between spaces or other marks.
    Table,
    /// Plain text in which each line is one cell.
    Lines,
    /// JSON or JSON Lines.
    Json,
    /// A NumPy array.
    Npy,
    /// A Parquet file or a folder of them, which needs the `parquet` feature.
    Parquet,
    /// A NumPy archive of arrays.
    Npz,
    /// Tensors from `torch.save`, which need the `pytorch` feature.
    Pytorch,
    /// An Excel workbook, which needs the `xlsx` feature.
    Xlsx,
    /// Tensors in a safetensors file, for embeddings only.
    Safetensors,
}

impl Format {
    pub(crate) fn is_array(self) -> bool {
        matches!(self, Self::Npy | Self::Npz | Self::Pytorch | Self::Safetensors)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Table => "table",
            Self::Lines => "lines",
            Self::Json => "JSON",
            Self::Npy => "NumPy array",
            Self::Parquet => "Parquet",
            Self::Npz => "NumPy archive",
            Self::Pytorch => "PyTorch file",
            Self::Xlsx => "Excel workbook",
            Self::Safetensors => "safetensors file",
        })
    }
}

/// How to read a file. Any option that is `None` is detected from the file.
#[derive(Clone, Debug, Default)]
pub(crate) struct FileOptions {
    pub(crate) format: Option<Format>,
    pub(crate) encoding: Option<String>,
    pub(crate) delimiter: Option<String>,
    pub(crate) header: Option<bool>,
    pub(crate) sheet: Option<String>,
    /// How the flags for this file begin, such as `data-` in `--data-sheet`.
    pub(crate) flag_prefix: &'static str,
}

impl FileOptions {
    /// The options that also hold for a second file, which is joined to this one.
    pub(crate) fn shared(&self) -> Self {
        Self { encoding: self.encoding.clone(), ..Self::default() }
    }

    /// A flag as this file has it, for a message.
    pub(super) fn flag(&self, name: &str, value: &str) -> String {
        format!("--{}{name} {}", self.flag_prefix, quoted(value))
    }

    pub(super) fn header_flag(&self, has_header: bool) -> String {
        match self.flag_prefix {
            "" => if has_header { "--header" } else { "--no-header" }.into(),
            _ => self.flag("header", &has_header.to_string()),
        }
    }
}

/// A flag's value as one word of a shell.
pub(super) fn quoted(value: &str) -> String {
    match value.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c)) {
        true => value.into(),
        false => format!("'{}'", value.replace(char::is_control, "?").replace('\'', r"'\''")),
    }
}
