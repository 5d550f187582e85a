//! A list of products that have no IDs yet, and the text that describes each.

use super::{
    collect::{self, Collected, IdReader},
    layout::{IdColumns, Layout},
    text_ids, usual,
};
use crate::{
    catalog::{
        Items, ReadOptions,
        names::Names,
        texts::{Texts, TextsBuilder},
    },
    table::{
        ColumnRole, Expected, Header, ReadError, Row, Sample, Source, Table, Usual, cell, list,
        plain_name,
    },
};

/// The columns that say what a product is. Other text, such as an address or a state of stock, would
/// only blur an embedding.
const TITLES: Usual = Usual("title producttitle name productname itemname text");
/// These do not tell one product from another, so they only go with a title or a description.
const KINDS: Usual = Usual("brand category categories genres");
const DESCRIPTIONS: Usual = Usual("description productdescription");

pub(crate) struct Descriptions {
    texts: Texts,
    pub items: Items,
    /// The names of the columns that were joined, if the file has names.
    pub columns: Vec<String>,
    pub is_numbered: bool,
    pub table: Table,
}

impl Descriptions {
    /// The ID columns of `options` are those of the text. Without any, the usual ones are taken.
    pub fn read(source: Source, options: &ReadOptions) -> Result<Self, ReadError> {
        let is_column_name = &|name: &str| {
            usual::is_column_name(name, options)
                || [TITLES, KINDS, DESCRIPTIONS].iter().any(|it| it.has(name))
        };
        let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
        let expected =
            Expected { prefers_lines, has_prose: true, ..Expected::names(is_column_name) };
        let Collected { ids: (texts, columns), items, table, .. } =
            collect::read::<Reader>(source, options, &expected)?;
        let is_numbered = matches!(items.names, Names::Numbered(_));
        Ok(Self { texts, items, columns, is_numbered, table })
    }

    /// Each item's text, which is never empty.
    pub fn texts(&self) -> Vec<&str> {
        self.texts.iter().collect()
    }
}

struct Reader {
    texts: TextsBuilder,
    columns: Vec<usize>,
    names: Vec<String>,
}

impl IdReader for Reader {
    /// With the names of their columns.
    type Ids = (Texts, Vec<String>);
    const ROLE: ColumnRole = ColumnRole::Text;

    fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout), ReadError> {
        let header = sample.header;
        let chosen = options.id_columns.iter().map(|name| header.choose(name, sample.width));
        let mut columns = chosen.collect::<Result<Vec<_>, _>>()?;
        if columns.is_empty() {
            columns = usual_columns(sample, &options.usual_text_columns)?;
        }
        let id = IdColumns::Levels(columns.clone());
        // A first column such as `code` names the products, as it will in the catalogue.
        let mut layout = match Layout::around(id.clone(), None, sample, options) {
            Ok(layout) if layout.name.is_some_and(|at| !header.name(at).is_empty()) => layout,
            _ => Layout::around(id, Some(columns[0]), sample, options)?,
        };
        for &column in &columns {
            layout.unused[column] = false;
        }
        let names = columns.iter().filter_map(|&at| header.names.get(at)).map(|it| plain_name(it));
        Ok((Self { texts: TextsBuilder::default(), names: names.collect(), columns }, layout))
    }

    fn push(&mut self, _: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        let mut parts = Vec::new();
        for &column in self.columns.iter().filter(|&&column| row.get(column) != "[]") {
            let nested = row.nested(column).map(|value| vec![list::joined(&value, " ")]);
            let cell = row.get(column);
            parts.extend(
                nested.or_else(|| text_ids::listed_words(cell)).unwrap_or(vec![cell.into()]),
            );
        }
        parts.retain(|part| !part.is_empty());
        if parts.is_empty() {
            return Err(ReadError::expected("text", "").at(row.place(header, self.columns[0])));
        }
        self.texts.push(&parts.join(" "));
        Ok(())
    }

    fn finish(self, _: &mut Table) -> Result<Self::Ids, ReadError> {
        Ok((self.texts.finish(), self.names))
    }

    fn spell((texts, _): &Self::Ids, item: usize) -> String {
        texts.get(item).into()
    }

    fn keep(
        (texts, names): &Self::Ids,
        items: impl Iterator<Item = usize>,
    ) -> Result<Self::Ids, ReadError> {
        Ok((items.map(|item| texts.get(item)).collect(), names.clone()))
    }
}

/// The `earlier` columns that the file has, if it has the first of them, and otherwise those with usual
/// names.
fn usual_columns(sample: &Sample, earlier: &[String]) -> Result<Vec<usize>, ReadError> {
    let find = |name: &String| sample.header.names.iter().position(|own| plain_name(own) == *name);
    if earlier.first().and_then(find).is_some() {
        return Ok(earlier.iter().filter_map(find).collect());
    }
    let (mut titles, descriptions) = (sample.header.all(TITLES), sample.header.all(DESCRIPTIONS));
    let ending_in =
        |word| sample.columns().find(|&column| sample.header.plain(column).ends_with(word));
    if titles.is_empty() {
        titles.extend(ending_in("title").or_else(|| ending_in("name")));
    }
    if titles.is_empty() && descriptions.is_empty() {
        titles.push(text_ids::text_column(sample, "--text-column")?);
    }
    let mut kinds = sample.header.all(KINDS);
    kinds.retain(|column| !titles.contains(column) && !sample.mostly(*column, cell::is_digits));
    Ok(if titles.is_empty() {
        [descriptions, kinds].concat()
    } else {
        [titles, kinds, descriptions].concat()
    })
}
