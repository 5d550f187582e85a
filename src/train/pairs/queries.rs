//! The file that has the text of each query of some qrels.

use std::{collections::HashMap, path::Path};

use super::{
    PairOptions, QueryLists,
    cells::{self, Asked},
};
use crate::{
    table::{
        Collect, ColumnRole, Expected, Line, ReadError, ReadErrorKind, Result, Source, Table,
        Usual, excerpt,
    },
    train::known::QUERY_IDS,
};

const IDS: Usual = Usual("id (key)");
const TEXTS: Usual = Usual("text query question querytext input title (value)");

pub(super) struct Queries {
    pub by_id: HashMap<String, Vec<Asked>>,
    id: usize,
    text: usize,
    lists: Option<QueryLists>,
}

pub(super) fn read(path: &Path, options: &PairOptions) -> Result<(Queries, Table)> {
    let (names, words) = (vec![QUERY_IDS, IDS, TEXTS], Some(Usual("")));
    let expected = Expected { names, words, has_prose: true, ..Expected::default() };
    Source::open(path)?.collect(&options.reading.file.shared(), &expected, |sample| {
        let header = sample.header;
        let named = header.find(QUERY_IDS).or(header.find(IDS)).zip(header.find(TEXTS));
        let found = named.or((!sample.has_header() && sample.width == 2).then_some((0, 1)));
        let (id, text) =
            found.ok_or_else(|| sample.missing("columns id and text", "rename them"))?;
        Ok(Queries { by_id: HashMap::new(), id, text, lists: options.query_lists })
    })
}

impl Collect for Queries {
    type Output = (Self, Table);

    fn push(&mut self, row: Line) -> Result<()> {
        row.check_width(2)?;
        let id = row.filled(self.id, "a query's ID")?;
        let asked = cells::queries(row, self.text, self.lists)?;
        match self.by_id.insert(id.into(), asked.clone()) {
            Some(other) if other != asked => {
                let (id, other) = (excerpt(id), excerpt(&other[0].text));
                let message = format!("query {id} has two texts, {other} and this one");
                Err(ReadError::new(ReadErrorKind::Conflict, message).at(row.place(self.text)))
            }
            _ => Ok(()),
        }
    }

    fn finish(self, mut table: Table) -> Result<(Self, Table)> {
        table.report.add_all(&table.header, 2, |column| match column {
            _ if column == self.id => ColumnRole::QueryId,
            _ if column == self.text => ColumnRole::Query,
            _ => ColumnRole::Unread,
        });
        table.report.counts.push(("queries", self.by_id.len()));
        Ok((self, table))
    }
}
