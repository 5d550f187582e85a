//! A catalogue whose IDs are text, to be tokenised by the caller.

use std::path::Path;

use super::{
    collect::{self, Collected, IdReader},
    layout::{self, ID_NAMES, IdColumns, Layout},
    name_column::{self, ITEM_NAMES, TEXT_NAMES},
    spelling,
};
use crate::{
    catalog::{
        Catalog, CatalogError, Items, ReadOptions,
        ids::IdsBuilder,
        texts::{Texts, TextsBuilder},
    },
    table::{
        Expected, Header, ReadError, ReadReport, ReadWarning, Row, Sample, Source, Table, list,
        plain_name,
    },
};

/// Items with a text each: a title, or codes spelled as `<a_12><b_7>`.
pub(crate) struct TextCatalog {
    pub(super) texts: Texts,
    pub(super) items: Items,
    pub(super) warnings: Vec<ReadWarning>,
    pub(super) report: Option<ReadReport>,
}

impl TextCatalog {
    pub(crate) fn read(path: &Path, options: &ReadOptions) -> Result<Self, ReadError> {
        Self::read_source(Source::open(path)?, options)
    }

    pub(super) fn read_source(source: Source, options: &ReadOptions) -> Result<Self, ReadError> {
        let is_column_name = &|name: &str| {
            layout::is_column_name(name, options) || TEXT_NAMES.contains(&&*plain_name(name))
        };
        let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
        let expected = Expected { prefers_lines, ..Expected::names(is_column_name) };
        let file = source.name().to_owned();
        let read = collect::read::<TextIds>(source, options, &expected);
        let Collected { ids, items, table, .. } = read.map_err(|error| error.in_file(&file))?;
        let (warnings, report) = table.finish(&file);
        Ok(Self { texts: ids, items, warnings, report: Some(report) })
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
        Ok(Catalog { warnings: self.warnings, report: self.report, ..catalog })
    }
}

#[derive(Default)]
struct TextIds {
    texts: TextsBuilder,
    text: String,
    codes: Vec<u32>,
    /// Whether each ID is a list of words, such as `["tall", "blue"]`.
    has_lists: bool,
}

impl IdReader for TextIds {
    type Ids = Texts;

    fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout), ReadError> {
        let is_tags = |column| sample.mostly(column, |cell| are_tags(cell, &mut Vec::new()));
        let id = match layout::chosen_id(sample, options)? {
            Some(chosen) => chosen,
            None => match Layout::find(sample, options) {
                Ok(layout) if is_tags(layout.id.first()) => return Ok((Self::default(), layout)),
                _ => IdColumns::Whole(text_column(sample, "--id-column")?),
            },
        };
        let mut layout = Layout::around(id, sample, options)?;
        let mut has_lists = false;
        if let IdColumns::Whole(column) = layout.id
            && !is_tags(column)
        {
            name_by_title(&mut layout, column, sample, options);
            let is_list = |cell: &str| listed_words(cell).is_some();
            has_lists =
                sample.all(column, |cell| cell.starts_with('[')) && sample.mostly(column, is_list);
            if let Some(unused) = layout.unused.get_mut(column) {
                *unused = has_lists;
            }
        }
        Ok((Self { has_lists, ..Self::default() }, layout))
    }

    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        self.text.clear();
        match *columns {
            IdColumns::Whole(column) if self.has_lists => {
                let refuse = || ReadError::expected("a list of words", row.get(column));
                let words = list::texts(row.get(column))
                    .ok_or_else(|| refuse().at(row.place(header, column)))?;
                join(&mut self.text, words.iter().map(String::as_str));
            }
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

    fn finish(self, table: &mut Table) -> Result<Texts, ReadError> {
        if self.has_lists {
            table.report.notes.push("the words of each list, with spaces between them".into());
        }
        Ok(self.texts.finish())
    }

    fn spell(ids: &Texts, item: usize) -> String {
        ids.get(item).into()
    }

    fn keep(ids: &Texts, items: impl Iterator<Item = usize>) -> Result<Texts, ReadError> {
        Ok(items.map(|item| ids.get(item)).collect())
    }
}

/// The title in `column` is the item's name, unless another column is meant to be. Then it is an
/// attribute.
pub(super) fn name_by_title(
    layout: &mut Layout,
    column: usize,
    sample: &Sample,
    options: &ReadOptions,
) {
    let is_meant = |&name: &usize| {
        let header = sample.header.names.get(name).map(|header| plain_name(header));
        options.name_column.is_some()
            || sample.header.index == Some(name) && !name_column::is_index_name(sample.header, name)
            || header.is_none_or(|it| ITEM_NAMES.contains(&&*it) || it.ends_with("id"))
    };
    layout.name = layout.name.filter(is_meant).or(Some(column).filter(|_| !options.numbered));
    let is_found = options.id_columns.is_empty();
    layout.title = (is_found && !sample.has_header() && sample.width > 1).then_some(column);
}

/// The words of a cell that is a list. A title may have brackets too, but no quotes or commas in them.
pub(super) fn listed_words(cell: &str) -> Option<Vec<String>> {
    list::texts(cell).filter(|_| cell.contains(['"', '\'', ',']))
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
        && !text.contains("<|")
        && spelling::parse_id(text, codes).is_ok()
        && text.matches('<').count() == codes.len()
}

/// `flag` is what chooses the column, where none is found.
pub(super) fn text_column(sample: &Sample, flag: &str) -> Result<usize, ReadError> {
    let header = sample.header;
    let ending_in = |word| sample.columns().find(|&column| header.plain(column).ends_with(word));
    let named = header.find(&TEXT_NAMES).or_else(|| header.find(&ID_NAMES));
    let is_key = |cell: &str| cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(' ');
    let beside_key = || {
        let key = [0, sample.width.saturating_sub(1)]
            .into_iter()
            .find(|&column| sample.all(column, is_key))?;
        name_column::title_column(sample, key).filter(|_| !sample.has_header())
    };
    let found = named.or((sample.width == 1).then_some(0)).or_else(|| ending_in("title"));
    found.or_else(|| ending_in("name")).or_else(beside_key).ok_or_else(|| {
        let columns = header.describe(sample.width);
        ReadError::columns(format!("found no column of titles ({columns}): choose one with {flag}"))
    })
}
