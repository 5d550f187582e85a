//! A catalogue whose IDs are text, to be tokenised by the caller.

use std::path::Path;

use super::{
    collect::{self, Collected, IdReader},
    id_columns,
    layout::{IdColumns, Layout},
    name_column, spelling, usual,
};
use crate::{
    catalog::{
        Catalog, CatalogError, Items, ReadOptions,
        ids::IdsBuilder,
        texts::{Texts, TextsBuilder},
    },
    table::{
        Expected, Header, ReadError, ReadReport, ReadWarning, Readings, Row, Sample, Source, Table,
        Usual, cell, list, plainest,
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
        let is_column_name =
            &|name: &str| usual::is_column_name(name, options) || usual::TITLES.has(name);
        let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
        let expected =
            Expected { prefers_lines, has_prose: true, ..Expected::names(is_column_name) };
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
        // Tags and tokens are the IDs even beside titles, whereas numbers are not.
        let has_tokens = |at| {
            sample.mostly(at, |cell| {
                spelling::is_id(cell) && cell.contains(char::is_alphabetic)
                    || cell.starts_with('<') && spelling::parse_code(cell).is_ok()
            })
        };
        let is_spaced = sample.header.delimiter == Some(b' ') && !sample.has_header();
        let found = match IdColumns::chosen(sample, options)? {
            None if sample.columns().any(has_tokens) => {
                Some(id_columns::find(sample, options)?).filter(|id| has_tokens(id.first()))
            }
            None if is_spaced && !options.numbered => Some(IdColumns::From(1)),
            chosen => chosen,
        };
        let id =
            found.map_or_else(|| text_column(sample, "--id-column").map(IdColumns::Whole), Ok)?;
        let column = id.first();
        let has_lists =
            sample.has_lists(column) && sample.mostly(column, |cell| listed_words(cell).is_some());
        let is_title = matches!(id, IdColumns::Whole(_)) && !has_lists && !has_tokens(column);
        let layout = Layout::around(id, is_title.then_some(column), sample, options)?;
        Ok((Self { has_lists, ..Self::default() }, layout))
    }

    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        self.text.clear();
        match *columns {
            IdColumns::Whole(column) if self.has_lists || row.nested(column).is_some() => {
                let words = list::texts(row.get(column))
                    .ok_or_else(|| row.refusal(header, column, "a text or a list of words"))?;
                join(&mut self.text, words.iter().map(String::as_str));
            }
            IdColumns::Whole(column) => self.text.push_str(row.get(column)),
            IdColumns::Levels(ref all) => {
                let text = |&at: &usize| {
                    row.nested(at).map_or(row.get(at).into(), |it| list::joined(&it, " "))
                };
                join(
                    &mut self.text,
                    Vec::from_iter(all.iter().map(text)).iter().map(String::as_str),
                );
            }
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

    fn finish(self, _: &mut Table) -> Result<Texts, ReadError> {
        Ok(self.texts.finish())
    }

    fn spell(ids: &Texts, item: usize) -> String {
        ids.get(item).into()
    }

    fn keep(ids: &Texts, items: impl Iterator<Item = usize>) -> Result<Texts, ReadError> {
        Ok(items.map(|item| ids.get(item)).collect())
    }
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
    let has_words =
        |at| sample.mostly(at, |cell| cell.contains(char::is_alphabetic) && !cell::is_key(cell));
    if let (Some(key), Some(value)) =
        (header.find(Usual(Header::KEY)), header.find(Usual(Header::VALUE)))
    {
        // A map leads from a name to its title, or from a title to its name.
        let is_name = |cell: &str| cell::is_key(cell) && !cell.contains('"');
        let keys_hold = has_words(key) && sample.all(value, is_name);
        let is_plain =
            sample.counts_rows(value) || sample.cells(key).any(|cell| cell.contains(' '));
        return Readings::of("the titles")
            .or(keys_hold, key, "the keys", &sample.flag(flag, &[key]))
            .or(!keys_hold || !is_plain, value, "the values", &sample.flag(flag, &[value]))
            .settle();
    }
    let ending_in = |word| sample.select(|column| header.plain(column).ends_with(word));
    let key =
        [0, sample.width.saturating_sub(1)].into_iter().find(|&at| sample.all(at, cell::is_key));
    let titles = plainest([
        Vec::from_iter(header.find(usual::TITLES)),
        header.all(usual::IDS),
        sample.select(|_| sample.width == 1),
        ending_in("title"),
        ending_in("name"),
        Vec::from_iter(
            key.filter(|_| !sample.has_header())
                .and_then(|key| name_column::title_column(sample, key)),
        ),
    ]);
    sample.readings("the titles", flag, &titles).settle()?.ok_or_else(|| {
        let columns = header.describe(sample.width);
        ReadError::columns(format!("found no column of titles ({columns}): choose one with {flag}"))
    })
}
