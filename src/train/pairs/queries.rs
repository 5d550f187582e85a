//! The file that has the text of each query of some qrels.

use std::{collections::HashMap, path::Path};

use super::{
    PairOptions, QueryLists,
    cells::{self, Asked},
    layout::QUERY_IDS,
};
use crate::table::{
    Collect, ColumnRole, Expected, Header, ReadError, ReadErrorKind, ReadReport, ReadWarning, Row,
    Sample, Source, Usual, excerpt,
};

const IDS: Usual = Usual("id (key)");
const TEXTS: Usual = Usual("text query question querytext input title (value)");

pub(super) struct Queries {
    pub by_id: HashMap<String, Vec<Asked>>,
    pub warnings: Vec<ReadWarning>,
    pub report: ReadReport,
}

pub(super) fn read(path: &Path, options: &PairOptions) -> Result<Queries, ReadError> {
    let source = Source::open(path)?;
    let file = source.name().to_owned();
    let is_column_name = &|name: &str| [QUERY_IDS, IDS, TEXTS].iter().any(|usual| usual.has(name));
    let expected = Expected {
        is_sure_name: Some(is_column_name),
        has_prose: true,
        ..Expected::names(is_column_name)
    };
    let read = source.collect(&options.reading.file.shared(), &expected, |sample| {
        Collector::start(sample, options)
    });
    let (Collector { id, text, by_id, .. }, mut table) =
        read.map_err(|error| error.in_file(&file))?;
    table.report.add_all(&table.header, 2, |column| match column {
        _ if column == id => ColumnRole::QueryId,
        _ if column == text => ColumnRole::Query,
        _ => ColumnRole::Unread,
    });
    table.report.counts.push(("queries", by_id.len()));
    let (warnings, report) = table.finish(&file);
    Ok(Queries { by_id, warnings, report })
}

struct Collector {
    id: usize,
    text: usize,
    lists: Option<QueryLists>,
    by_id: HashMap<String, Vec<Asked>>,
}

impl Collector {
    fn start(sample: &Sample, options: &PairOptions) -> Result<Self, ReadError> {
        let header = sample.header;
        let (id, text) = match (header.find(QUERY_IDS).or(header.find(IDS)), header.find(TEXTS)) {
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
        Ok(Self { id, text, lists: options.query_lists, by_id: HashMap::new() })
    }
}

impl Collect for Collector {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        header.check_width(row, 2)?;
        let id = row.filled(header, self.id, "a query's ID")?;
        let asked = cells::queries(header, row, self.text, self.lists)?;
        match self.by_id.insert(id.into(), asked.clone()) {
            Some(other) if other != asked => {
                let message = format!(
                    "query {} has two texts, {} and this one",
                    excerpt(id),
                    excerpt(&other[0].text)
                );
                Err(ReadError::new(ReadErrorKind::Conflict, message)
                    .at(row.place(header, self.text)))
            }
            _ => Ok(()),
        }
    }
}
