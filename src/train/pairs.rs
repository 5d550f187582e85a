//! Queries in text, each with the item that answers it.

use std::path::Path;

use super::Metrics;
use crate::{
    catalog::{
        ReadError, ReadErrorKind, ReadOptions, ReadWarning,
        input::{Expected, Header, Row, Source, excerpt, plain_name},
    },
    retrieve::{Query, QueryError, Retriever},
};

const QUERY_NAMES: [&str; 4] = ["query", "question", "text", "input"];
const ITEM_NAMES: [&str; 6] = ["item", "itemid", "docid", "title", "target", "answer"];
const SPLIT_NAME: &str = "split";
const SPLITS: [&str; 3] = ["train", "validation", "test"];
/// The queries that are searched between two calls of an evaluation's `progress`.
const CHUNK: usize = 64;

/// Pairs of a query and the name of an item. A query with two right items is two pairs.
#[derive(Clone, Debug, Default)]
pub struct Pairs {
    pairs: Vec<(String, String)>,
    warnings: Vec<ReadWarning>,
}

impl<Q: Into<String>, I: Into<String>> FromIterator<(Q, I)> for Pairs {
    fn from_iter<T: IntoIterator<Item = (Q, I)>>(pairs: T) -> Self {
        let pairs = pairs.into_iter().map(|(query, item)| (query.into(), item.into())).collect();
        Self { pairs, warnings: Vec::new() }
    }
}

impl Pairs {
    /// Reads a table, JSON records or Parquet with the columns `query` and `item`, or two columns
    /// without a header. If there is a column `split`, it takes the rows that have `split` in it.
    /// Of `options`, those about the file count, and not those about a catalogue's columns.
    pub fn read(
        path: impl AsRef<Path>,
        split: &str,
        options: &ReadOptions,
    ) -> Result<Self, ReadError> {
        let is_column_name = &|name: &str| {
            let name = plain_name(name);
            QUERY_NAMES.iter().chain(&ITEM_NAMES).chain(&[SPLIT_NAME]).any(|known| *known == name)
        };
        let source = Source::open(path.as_ref())?;
        let (file, mut pairs, mut other_split) = (source.name().to_owned(), Vec::new(), None);
        // A title may be a number.
        let expected = Expected { guesses_header: false, ..Expected::names(is_column_name) };
        let mut stray = None;
        let mut warnings = source.read_rows(options, &expected, &mut |header, row| {
            header.check_width(row)?;
            let [query, item] = columns(header, row)?;
            let cell = |column, what| match row.get(column) {
                "" => Err(ReadError::expected(what, "").at(row.place(header, column))),
                cell => Ok(cell.to_owned()),
            };
            let own = header.find(&[SPLIT_NAME]).map(|column| cell(column, "a split"));
            match own.transpose()? {
                Some(own) if split_name(&own) != split_name(split) => {
                    if stray.is_none() && !SPLITS.contains(&&*split_name(&own)) {
                        let message = format!(
                            "rows of an unknown split are skipped, such as {}",
                            excerpt(&own)
                        );
                        stray = Some(ReadWarning::new(row.start.clone(), message).in_file(&file));
                    }
                    other_split = Some(own);
                }
                _ => pairs.push((cell(query, "a query")?, cell(item, "an item")?)),
            }
            Ok(())
        })?;
        if pairs.is_empty() {
            let message = other_split.map_or("there are no pairs".into(), |other| {
                format!("no row has the split {}; one has {}", excerpt(split), excerpt(&other))
            });
            return Err(ReadError::new(ReadErrorKind::Columns, message).in_file(&file));
        }
        warnings.extend(stray);
        Ok(Self { pairs, warnings })
    }

    /// Each query and its item.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(query, item)| (query.as_str(), item.as_str()))
    }

    /// What the file's owner may not have intended.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// Ranks each pair's item among the best 10 for its query, at a `beam` of at least 10. An item
    /// that is not in the index is a miss. `progress` gets the number of pairs that are done.
    pub fn evaluate(
        &self,
        retriever: &Retriever,
        beam: usize,
        mut progress: impl FnMut(usize),
    ) -> Result<Metrics, QueryError> {
        let mut ranks = Vec::with_capacity(self.pairs.len());
        for pairs in self.pairs.chunks(CHUNK) {
            let query = |(text, _): &(String, _)| Query::from_text(text).top_k(10).beam(beam);
            let answers = retriever.retrieve(&pairs.iter().map(query).collect::<Vec<_>>());
            for ((text, item), answer) in pairs.iter().zip(answers) {
                let answer = answer.map_err(|error| match error.field() {
                    Some("text") => QueryError::malformed(format!("{}: {error}", excerpt(text))),
                    _ => error,
                })?;
                ranks.push(answer.hits.iter().position(|hit| hit.item == *item));
            }
            progress(ranks.len());
        }
        Ok(Metrics::of(ranks))
    }
}

fn split_name(spelling: &str) -> String {
    match plain_name(spelling) {
        name if ["dev", "val", "valid"].contains(&&*name) => "validation".into(),
        name => name,
    }
}

fn columns(header: &Header, row: &Row) -> Result<[usize; 2], ReadError> {
    match (header.find(&QUERY_NAMES), header.find(&ITEM_NAMES)) {
        (Some(query), Some(item)) => Ok([query, item]),
        _ if header.names.is_empty() && row.len() == 2 => Ok([0, 1]),
        _ => {
            let message =
                format!("expected the columns query and item; {}", header.describe(row.len()));
            Err(ReadError::new(ReadErrorKind::Columns, message).at(row.start.clone()))
        }
    }
}
