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
    table::{ColumnRole, Expected, Header, ReadError, Row, Sample, Source, Table, plain_name},
};

/// The columns that say what a product is, in the order in which they are joined. Other text, such as
/// an address or a state of stock, would only blur an embedding.
const DESCRIBING_NAMES: [&str; 12] = [
    "title",
    "producttitle",
    "name",
    "productname",
    "itemname",
    "text",
    "brand",
    "category",
    "categories",
    "genres",
    "description",
    "productdescription",
];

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
            layout::is_column_name(name, options) || DESCRIBING_NAMES.contains(&&*plain_name(name))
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
        let earlier: Vec<_> = options.usual_text_columns.iter().map(String::as_str).collect();
        for names in [&earlier[..], &DESCRIBING_NAMES] {
            if columns.is_empty() {
                columns.extend(names.iter().filter_map(|name| header.find(&[name])));
            }
        }
        if columns.is_empty() {
            columns.push(text_ids::text_column(sample, "--text-column")?);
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
