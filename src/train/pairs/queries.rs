//! The file that has the text of each query of some qrels.

use std::{collections::HashMap, path::Path};

use super::layout::QUERY_ID_NAMES;
use crate::table::{
    Collect, ColumnRole, Expected, FileOptions, Header, ReadError, ReadErrorKind, ReadReport,
    ReadWarning, Row, Sample, Source, excerpt, plain_name,
};

const ID_NAMES: [&str; 2] = ["id", Header::KEY];
const TEXT_NAMES: [&str; 7] =
    ["text", "query", "question", "querytext", "input", "title", Header::VALUE];

pub(super) struct Queries {
    /// By ID.
    pub texts: HashMap<String, String>,
    pub warnings: Vec<ReadWarning>,
    pub report: ReadReport,
}

pub(super) fn read(path: &Path, options: &FileOptions) -> Result<Queries, ReadError> {
    let source = Source::open(path)?;
    let file = source.name().to_owned();
    let is_column_name = &|name: &str| {
        [&QUERY_ID_NAMES[..], &ID_NAMES, &TEXT_NAMES]
            .iter()
            .any(|names| names.contains(&&*plain_name(name)))
    };
    let expected =
        Expected { is_sure_name: Some(is_column_name), ..Expected::names(is_column_name) };
    let read = source.collect(options, &expected, Collector::start);
    let (Collector { id, text, texts }, mut table) = read.map_err(|error| error.in_file(&file))?;
    table.report.add_all(&table.header, 2, |column| match column {
        _ if column == id => ColumnRole::QueryId,
        _ if column == text => ColumnRole::Query,
        _ => ColumnRole::Unread,
    });
    table.report.counts.push(("queries", texts.len()));
    let (warnings, report) = table.finish(&file);
    Ok(Queries { texts, warnings, report })
}

struct Collector {
    id: usize,
    text: usize,
    texts: HashMap<String, String>,
}

impl Collector {
    fn start(sample: &Sample) -> Result<Self, ReadError> {
        let header = sample.header;
        let (id, text) = match (
            header.find(&QUERY_ID_NAMES).or(header.find(&ID_NAMES)),
            header.find(&TEXT_NAMES),
        ) {
            _ if sample.rows.is_empty() => {
                return Err(ReadError::new(ReadErrorKind::Empty, "the file has no queries"));
            }
            (Some(id), Some(text)) => (id, text),
            _ if !sample.has_header() && sample.width == 2 => (0, 1),
            _ => {
                let columns = header.describe(sample.width);
                return Err(ReadError::columns(format!(
                    "expected the columns id and text; {columns}"
                )));
            }
        };
        Ok(Self { id, text, texts: HashMap::new() })
    }
}

impl Collect for Collector {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        header.check_width(row)?;
        if header.names.is_empty() && row.len() > 2 {
            return Err(ReadError::syntax("expected an ID and a text, got more cells")
                .at(row.place(header, 2)));
        }
        let (id, text) = (
            row.filled(header, self.id, "a query's ID")?,
            row.filled(header, self.text, "a query")?,
        );
        match self.texts.insert(id.into(), text.into()) {
            Some(other) if other != text => {
                let message = format!(
                    "query {} has two texts, {} and this one",
                    excerpt(id),
                    excerpt(&other)
                );
                Err(ReadError::new(ReadErrorKind::Conflict, message)
                    .at(row.place(header, self.text)))
            }
            _ => Ok(()),
        }
    }
}
