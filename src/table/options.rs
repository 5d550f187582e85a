//! What a user can say of any file, where the guess is wrong.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The kind of a file. Any of them may be compressed with gzip.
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

/// Whatever is `None` is found from the file.
#[derive(Clone, Debug, Default)]
pub(crate) struct FileOptions {
    pub(crate) format: Option<Format>,
    pub(crate) encoding: Option<String>,
    pub(crate) delimiter: Option<String>,
    pub(crate) header: Option<bool>,
    pub(crate) sheet: Option<String>,
}

impl FileOptions {
    /// The options that also hold for a second file, which is joined to this one.
    pub(crate) fn shared(&self) -> Self {
        Self { encoding: self.encoding.clone(), ..Self::default() }
    }
}
