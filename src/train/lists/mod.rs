//! A list of recommendations for every user of a log.

#[cfg(feature = "parquet")]
mod parquet;

use std::{
    io::{self, Write},
    path::Path,
};

use super::Interactions;
use crate::{
    Error, atomic_file,
    retrieve::{Answer, MAX_HISTORY, Query},
    table::formula,
};

impl Interactions {
    /// Makes a query for each user: a copy of `common` with the user's name as its `id` and the
    /// user's items as its `history`.
    pub fn queries(&self, common: &Query) -> impl ExactSizeIterator<Item = Query> {
        self.user_names().zip(self.sequences()).map(|(user, items)| {
            let mut query = common.clone().id(user);
            query.older_history = items.map(String::from).collect();
            let start = query.older_history.len().saturating_sub(MAX_HISTORY);
            query.history = Some(query.older_history.split_off(start));
            query
        })
    }
}

/// One hit of one user.
struct ListRow {
    user: String,
    /// From 1.
    rank: i32,
    item: String,
    score: f32,
    model_version: String,
}

const COLUMNS: [&str; 5] = ["user", "rank", "item", "score", "model_version"];

/// Writes a row for each hit of `answers`, with the columns `user` (the answer's `id`), `rank`,
/// `item`, `score` and `model_version`. `path` must end in `.csv` or `.parquet`.
///
/// An existing file of lists is replaced only once every row is written. After an error it is
/// unchanged.
pub fn save_lists(
    path: impl AsRef<Path>,
    answers: impl IntoIterator<Item = io::Result<Answer>>,
) -> Result<(), Error> {
    let path = path.as_ref();
    let rows = answers.into_iter().map(|answer| answer.map(rows_of));
    let saved = Format::of(path).and_then(|format| {
        atomic_file::write(path, |out| match format {
            Format::Csv => write_csv(out, rows),
            #[cfg(feature = "parquet")]
            Format::Parquet => parquet::write(out, rows),
        })
    });
    saved.map_err(Error::writing(path))
}

/// Fails if [`save_lists`] would refuse `path`.
#[doc(hidden)]
pub fn check_lists_file(path: &Path) -> Result<(), Error> {
    Format::of(path).map(drop).map_err(Error::writing(path))
}

enum Format {
    Csv,
    #[cfg(feature = "parquet")]
    Parquet,
}

impl Format {
    /// Chooses the format by the extension. Fails if `path` holds something other than lists, such
    /// as the log itself.
    fn of(path: &Path) -> io::Result<Self> {
        const KIND: &str = "a file of lists";

        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("csv") => {
                let header = COLUMNS.map(|name| format!("\"{name}\"")).join(",");
                let is_ours = |start: &[u8]| start.starts_with(header.as_bytes());
                atomic_file::check_replaceable(path, KIND, is_ours).map(|()| Self::Csv)
            }
            #[cfg(feature = "parquet")]
            Some("parquet") => {
                atomic_file::check_replaceable(path, KIND, |_| parquet::has_lists(path))?;
                Ok(Self::Parquet)
            }
            #[cfg(not(feature = "parquet"))]
            Some("parquet") => Err(io::Error::other("this build lacks the feature `parquet`")),
            _ => Err(io::Error::other("its name must end in .csv or .parquet")),
        }
    }
}

fn rows_of(Answer { id, hits, model_version, .. }: Answer) -> Vec<ListRow> {
    let user = match id {
        Some(serde_json::Value::String(name)) => name,
        id => id.map(|number| number.to_string()).unwrap_or_default(),
    };
    let mut rows = Vec::with_capacity(hits.len());
    for (hit, rank) in hits.into_iter().zip(1..) {
        let (user, model_version) = (user.clone(), model_version.clone());
        rows.push(ListRow { user, rank, item: hit.item, score: hit.score, model_version });
    }
    rows
}

fn write_csv(
    out: impl Write,
    lists: impl Iterator<Item = io::Result<Vec<ListRow>>>,
) -> io::Result<()> {
    // A name may have a `;` or a tab, at which some spreadsheets split a cell that has no quotes.
    let mut csv =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(out);
    csv.write_record(COLUMNS)?;
    for list in lists {
        for ListRow { user, rank, item, score, model_version } in list? {
            let cells = [user, rank.to_string(), item, score.to_string(), model_version];
            csv.write_record(cells.iter().map(|cell| formula::guarded(cell)))?;
        }
    }
    csv.flush()
}
