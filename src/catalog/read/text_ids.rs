//! A catalogue whose IDs are text, to be tokenised by the caller.

use std::path::Path;

use super::{
    collect::{self, IdReader},
    layout::{self, ID_NAMES, ITEM_NAMES, IdColumns, Layout},
    sample::Sample,
    spelling,
};
use crate::catalog::{
    Catalog, CatalogError, Items, ReadError, ReadErrorKind, ReadOptions, ReadWarning,
    ids::IdsBuilder,
    input::{Expected, Header, Row, Source, plain_name},
    texts::{Texts, TextsBuilder},
};

const TEXT_NAMES: [&str; 4] = ["title", "text", "name", "itemname"];

/// Items with a text each: a title, or codes spelled as `<a_12><b_7>`.
pub(crate) struct TextCatalog {
    texts: Texts,
    items: Items,
    warnings: Vec<ReadWarning>,
}

impl TextCatalog {
    pub(crate) fn read(path: &Path, options: &ReadOptions) -> Result<Self, ReadError> {
        let is_column_name = &|name: &str| {
            layout::is_column_name(name, options) || TEXT_NAMES.contains(&&*plain_name(name))
        };
        let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
        let expected = Expected { prefers_lines, ..Expected::names(is_column_name) };
        let read = collect::read::<TextIds>(Source::open(path)?, options, &expected)?;
        Ok(Self { texts: read.ids, items: read.items, warnings: read.warnings })
    }

    /// Each item's text, which is never empty.
    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> + Clone {
        self.texts.iter()
    }

    pub(crate) fn items(&self) -> &Items {
        &self.items
    }

    /// The catalogue in which each text, in order, has become one of `ids`.
    pub(crate) fn into_catalog(
        self,
        ids: impl IntoIterator<Item = impl AsRef<[u32]>>,
    ) -> Result<Catalog, CatalogError> {
        let mut builder = IdsBuilder::default();
        ids.into_iter().try_for_each(|id| builder.push(id.as_ref()))?;
        let catalog = Catalog::from_parts(builder.finish()?, self.items)?;
        Ok(Catalog { warnings: self.warnings, ..catalog })
    }
}

#[derive(Default)]
struct TextIds {
    texts: TextsBuilder,
    text: String,
    codes: Vec<u32>,
}

impl IdReader for TextIds {
    type Ids = Texts;

    fn layout(sample: &Sample, options: &ReadOptions) -> Result<Layout, ReadError> {
        let is_tags = |column| sample.mostly(column, |cell| are_tags(cell, &mut Vec::new()));
        let id = match layout::chosen_id(sample, options)? {
            Some(chosen) => chosen,
            None => match Layout::find(sample, options) {
                Ok(layout) if is_tags(layout.id.first()) => return Ok(layout),
                _ => IdColumns::Whole(text_column(sample)?),
            },
        };
        let mut layout = Layout::around(id, sample, options)?;
        if let IdColumns::Whole(column) = layout.id
            && !is_tags(column)
        {
            // The title is the item's name, unless a column is meant to be. Then it is an attribute.
            let is_meant = |&name: &usize| {
                let header = sample.header.names.get(name).map(|header| plain_name(header));
                options.name_column.is_some()
                    || header.is_none_or(|it| ITEM_NAMES.contains(&&*it) || it.ends_with("id"))
            };
            layout.name =
                layout.name.filter(is_meant).or(Some(column).filter(|_| !options.numbered));
            layout.unused.iter_mut().skip(column).take(1).for_each(|unused| *unused = false);
        }
        Ok(layout)
    }

    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        self.text.clear();
        match *columns {
            IdColumns::Whole(column) => self.text.push_str(row.get(column)),
            IdColumns::Levels(ref all) => join(&mut self.text, all.iter().map(|&at| row.get(at))),
            IdColumns::From(first) => join(&mut self.text, row.cells().skip(first)),
        }
        if self.text.is_empty() {
            return Err(ReadError::expected("text", "").at(row.place(header, columns.first())));
        }
        if are_tags(&self.text, &mut self.codes) {
            self.text.retain(|c| c.is_ascii_alphanumeric() || matches!(c, '<' | '_' | '>'));
        }
        self.texts.push(&self.text);
        Ok(())
    }

    fn finish(self, _: &mut Vec<ReadWarning>) -> Result<Texts, ReadError> {
        Ok(self.texts.finish())
    }

    fn spell(ids: &Texts, item: usize) -> String {
        ids.get(item).into()
    }

    fn keep(ids: &Texts, items: impl Iterator<Item = usize>) -> Result<Texts, ReadError> {
        Ok(items.map(|item| ids.get(item)).collect())
    }
}

/// Words get a space between them, and tags none.
fn join<'a>(text: &mut String, cells: impl Iterator<Item = &'a str>) {
    for cell in cells.filter(|cell| !cell.is_empty()) {
        let continues_tags = text.ends_with('>') && cell.starts_with('<');
        if !text.is_empty() && !continues_tags {
            text.push(' ');
        }
        text.push_str(cell);
    }
}

/// Whether `text` is an ID in tags, joined or as a list.
fn are_tags(text: &str, codes: &mut Vec<u32>) -> bool {
    text.contains('<')
        && spelling::parse_id(text, codes).is_ok()
        && text.matches('<').count() == codes.len()
}

fn text_column(sample: &Sample) -> Result<usize, ReadError> {
    let named = sample.header.find(&TEXT_NAMES).or_else(|| sample.header.find(&ID_NAMES));
    named.or((sample.width == 1).then_some(0)).ok_or_else(|| {
        let columns = sample.header.describe(sample.width);
        let message = format!("found no column of titles ({columns}): choose one with --id-column");
        ReadError::new(ReadErrorKind::Columns, message)
    })
}
