//! A list of products that have no IDs yet, and the text that describes each.

use super::{
    collect::{self, Collected, IdReader},
    layout::{self, IdColumns, Layout},
    name_column, text_ids,
};
use crate::{
    catalog::{
        Items, ReadOptions,
        names::Names,
        texts::{Texts, TextsBuilder},
    },
    table::{
        ColumnRole, Expected, Header, ReadError, Row, Sample, Source, Table, cell, plain_name,
    },
};

/// The columns that say what a product is. Other text, such as an address or a state of stock, would
/// only blur an embedding.
const TITLE_NAMES: [&str; 6] = ["title", "producttitle", "name", "productname", "itemname", "text"];
/// These do not tell one product from another, so they only go with a title or a description.
const KIND_NAMES: [&str; 4] = ["brand", "category", "categories", "genres"];
const DESCRIPTION_NAMES: [&str; 2] = ["description", "productdescription"];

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
            layout::is_column_name(name, options)
                || [&TITLE_NAMES[..], &KIND_NAMES, &DESCRIPTION_NAMES]
                    .concat()
                    .contains(&&*plain_name(name))
        };
        let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
        let expected = Expected { prefers_lines, ..Expected::names(is_column_name) };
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
        let mut layout = Layout::around(IdColumns::Levels(columns.clone()), sample, options)?;
        // A first column such as `code` names the products, as it will in the catalogue.
        if layout.name.is_none_or(|name| name_column::is_index_name(header, name))
            || !sample.has_header()
        {
            text_ids::name_by_title(&mut layout, columns[0], sample, options);
        }
        for &column in &columns {
            layout.unused[column] = false;
        }
        let names = columns.iter().filter_map(|&at| header.names.get(at)).map(|it| plain_name(it));
        Ok((Self { texts: TextsBuilder::default(), names: names.collect(), columns }, layout))
    }

    fn push(&mut self, _: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        let mut parts = Vec::new();
        for cell in self.columns.iter().map(|&column| row.get(column)).filter(|&cell| cell != "[]")
        {
            parts.extend(text_ids::listed_words(cell).unwrap_or_else(|| vec![cell.into()]));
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
    let find = |name: &str| sample.header.find(&[name]);
    if earlier.first().is_some_and(|name| find(name).is_some()) {
        return Ok(earlier.iter().filter_map(|name| find(name)).collect());
    }
    let named = |names: &[&str]| Vec::from_iter(names.iter().filter_map(|name| find(name)));
    let (mut titles, descriptions) = (named(&TITLE_NAMES), named(&DESCRIPTION_NAMES));
    let ending_in =
        |word| sample.columns().find(|&column| sample.header.plain(column).ends_with(word));
    if titles.is_empty() {
        titles.extend(ending_in("title").or_else(|| ending_in("name")));
    }
    if titles.is_empty() && descriptions.is_empty() {
        titles.push(text_ids::text_column(sample, "--text-column")?);
    }
    let mut kinds = named(&KIND_NAMES);
    kinds.retain(|column| !titles.contains(column) && !sample.mostly(*column, cell::is_digits));
    Ok(if titles.is_empty() {
        [descriptions, kinds].concat()
    } else {
        [titles, kinds, descriptions].concat()
    })
}
