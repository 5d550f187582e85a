//! A catalogue whose IDs are text, to be tokenised by the caller.

use serde_json::Value;

use super::{
    collect::{self, Collected, IdReader},
    find_id,
    id_columns::IdColumns,
    layout::Layout,
    name_column, spelling, usual,
};
use crate::{
    Error,
    catalog::{
        Catalog, Items, ReadOptions,
        ids::IdsBuilder,
        texts::{Texts, TextsBuilder},
    },
    table::{
        ColumnRole, Line, ReadReport, ReadWarning, Readings, Result, Sample, Source, Table, cell,
        list, plainest,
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
    pub(crate) fn read_source(source: Source, options: &ReadOptions) -> Result<Self> {
        let expected = usual::expected_text(options, &[usual::TITLES]);
        let Collected { ids, items, table, .. } =
            collect::read(source, options, &expected, ColumnRole::Id, |it| start(it, options))?;
        let (warnings, report) = table.finish();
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
    ) -> Result<Catalog, Error> {
        let mut builder = IdsBuilder::default();
        ids.into_iter().try_for_each(|id| builder.push(id.as_ref()))?;
        let catalog = Catalog::from_parts(builder.finish()?, self.items)?;
        Ok(Catalog { warnings: self.warnings, report: self.report, ..catalog })
    }
}

fn start(sample: &Sample, options: &ReadOptions) -> Result<(TextIds, Layout)> {
    // Tags and tokens are the IDs even beside titles, whereas numbers are not.
    let is_spelled = |cell: &str| {
        spelling::is_id(cell) || cell.starts_with('<') && spelling::parse_code(cell).is_ok()
    };
    let has_tokens =
        |at| sample.mostly(at, |cell| is_spelled(cell) && cell.contains(char::is_alphabetic));
    let is_spaced = sample.header.delimiter == Some(b' ') && !sample.has_header();
    let found = match IdColumns::chosen(sample, options)? {
        None if sample.columns().any(has_tokens) => {
            Some(find_id::find(sample, options)?).filter(|id| has_tokens(id.first()))
        }
        None if is_spaced && !options.numbered => Some(IdColumns::from(1)),
        chosen => chosen,
    };
    let id = found.map_or_else(|| text_column(sample, "--id-column").map(IdColumns::whole), Ok)?;
    let has_lists = sample.mostly(id.first(), |cell| list::spelled(cell).is_some());
    let titles = (id.is_whole() && !has_lists && !has_tokens(id.first())).then(|| id.first());
    Ok((TextIds::default(), Layout::around(id, titles, sample, options)?))
}

#[derive(Default)]
pub(super) struct TextIds {
    texts: TextsBuilder,
    text: String,
    codes: Vec<u32>,
}

impl IdReader for TextIds {
    type Ids = Texts;

    fn push(&mut self, columns: &IdColumns, row: Line) -> Result<()> {
        self.text.clear();
        for column in columns.of(row) {
            match row.nested(column).or_else(|| list::spelled(row.get(column))) {
                Some(Value::Array(words)) if !words.iter().any(Value::is_object) => {
                    append(&mut self.text, &list::joined(&words.into(), " "))
                }
                Some(_) => return Err(row.refusal(column, "text or a list of words")),
                None => append(&mut self.text, row.get(column)),
            }
        }
        if self.text.is_empty() {
            return Err(row.refusal(columns.first(), "text"));
        }
        if are_tags(&self.text, &mut self.codes) {
            self.text.retain(|c| c.is_ascii_alphanumeric() || matches!(c, '<' | '_' | '>'));
        }
        self.texts.push(&self.text);
        Ok(())
    }

    fn finish(self, _: &mut Table) -> Result<Texts> {
        Ok(self.texts.finish())
    }

    fn spell(ids: &Texts, item: usize) -> String {
        ids.get(item).into()
    }

    fn keep(ids: &Texts, items: impl Iterator<Item = usize>) -> Result<Texts> {
        Ok(items.map(|item| ids.get(item)).collect())
    }
}

/// Words get a space between them, and tags none.
fn append(text: &mut String, word: &str) {
    let continues_tags = text.ends_with('>') && word.starts_with('<');
    if !text.is_empty() && !word.is_empty() && !continues_tags {
        text.push(' ');
    }
    text.push_str(word);
}

/// Whether `text` is an ID in tags, joined or as a list.
fn are_tags(text: &str, codes: &mut Vec<u32>) -> bool {
    text.contains('<')
        && !text.contains("<|")
        && spelling::parse_id(text, codes).is_ok()
        && text.matches('<').count() == codes.len()
}

/// Finds the column of text. The error suggests `flag` if none is found.
pub(super) fn text_column(sample: &Sample, flag: &str) -> Result<usize> {
    let header = sample.header;
    let has_words =
        |at| sample.mostly(at, |cell| cell.contains(char::is_alphabetic) && !cell::is_key(cell));
    if let Some((key, value)) = header.map() {
        // A map leads from a name to its title, or from a title to its name.
        let is_name = |cell: &str| {
            cell::is_key(cell) && !cell.contains('"') || !cell.contains(char::is_alphabetic)
        };
        let keys_hold = has_words(key) && sample.all(value, is_name);
        let is_plain =
            sample.counts_rows(value) || sample.cells(key).any(|cell| cell.contains(' '));
        return Readings::of("the titles")
            .or(keys_hold, key, "the keys", &sample.flag(flag, &[key]))
            .or(!keys_hold || !is_plain, value, "the values", &sample.flag(flag, &[value]))
            .settle();
    }
    let ending_in =
        |word| sample.select(|at| header.plain(at).ends_with(word) && sample.varies(at, 50));
    let mut keys = [0, sample.width.max(1) - 1].into_iter().filter(|_| !sample.has_header());
    let key = keys.find(|&at| sample.all(at, cell::is_key));
    let titles = plainest([
        Vec::from_iter(header.find(usual::TITLES)),
        header.all(usual::IDS),
        sample.select(|_| sample.width == 1),
        ending_in("title"),
        ending_in("name"),
        Vec::from_iter(key.and_then(|key| name_column::title_column(sample, key))),
    ]);
    let missing = || sample.missing("column of titles", &format!("choose one with {flag}"));
    sample.readings("the titles", flag, &titles).settle()?.ok_or_else(missing)
}
