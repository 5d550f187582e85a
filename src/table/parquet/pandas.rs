//! The index of a data frame, which pandas describes in a file's footer.

use parquet::file::metadata::FileMetaData;
use serde::Deserialize;

use crate::table::{Place, Table, excerpt};

/// An index without a name gets none, as in a CSV file from pandas.
const UNNAMED: &str = "";

#[derive(Default)]
pub(super) struct FrameIndex {
    /// The column that has the index.
    pub(super) name: Option<String>,
    /// Set if that column is not stored in the file.
    pub(super) range: Option<RangeIndex>,
}

pub(super) struct RangeIndex {
    pub(super) name: String,
    start: i64,
    step: i64,
}

impl RangeIndex {
    pub(super) fn label(&self, row: u64) -> i128 {
        i128::from(self.start) + i128::from(row) * i128::from(self.step)
    }
}

#[derive(Deserialize)]
struct Footer {
    index_columns: Vec<Described>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Described {
    Stored(String),
    Range { name: Option<String>, start: i64, stop: i64, step: i64 },
}

pub(super) fn index(metadata: &FileMetaData, is_part: bool, table: &mut Table) -> FrameIndex {
    let mut entries = metadata.key_value_metadata().into_iter().flatten();
    let json = entries.find(|entry| entry.key == "pandas").and_then(|entry| entry.value.as_ref());
    let footer = json.and_then(|json| serde_json::from_str::<Footer>(json).ok());
    let Some([only]) = footer.as_ref().map(|footer| &footer.index_columns[..]) else {
        return FrameIndex::default();
    };
    match *only {
        Described::Stored(ref name) => FrameIndex { name: Some(name.trim().into()), range: None },
        // These only count the rows, of the file or of each part.
        Described::Range { name: None, start, step, .. } if is_part || (start, step) == (0, 1) => {
            FrameIndex::default()
        }
        Described::Range { ref name, start, stop, step } => {
            let name = name.as_deref().unwrap_or(UNNAMED).trim().to_owned();
            let range = RangeIndex { name: name.clone(), start, step };
            // Rows that were filtered or partitioned after the footer was made no longer fit it.
            let past_end = range.label(metadata.num_rows() as u64) - i128::from(stop);
            if (0..i128::from(step).abs()).contains(&(past_end * i128::from(step.signum()))) {
                return FrameIndex { name: Some(name), range: Some(range) };
            }
            let message =
                format!("pandas' index {} does not fit the rows, and is not read", excerpt(&name));
            if !table.warnings.iter().any(|warning| warning.to_string().ends_with(&message)) {
                table.warn(Place::default(), message);
            }
            FrameIndex::default()
        }
    }
}
