//! Numeric codes, spelled as the tags that a tokenizer can hold.

use std::path::Path;

use super::{TextCatalog, find_id, spelling, usual};
use crate::{
    catalog::{Catalog, ReadOptions},
    table::{ReadErrorKind, Result, Sample, Source},
};

impl TextCatalog {
    /// Reads the file's numeric codes if it has any, and otherwise its texts.
    pub(crate) fn read_preferring_codes(path: &Path, options: &ReadOptions) -> Result<Self> {
        // Codes and titles are split into cells differently, so the start is read twice.
        let (mut piped, mut name) = (None, String::new());
        if !(path.is_file() || path.is_dir()) {
            let source = Source::open(path)?;
            name = source.name().into();
            piped = Some(source.into_bytes().map_err(|error| error.in_file(&name))?);
        }
        let open =
            || piped.as_ref().map_or_else(|| Source::open(path), |it| Source::new(&it[..], &name));
        if has_codes(open()?, options) {
            Ok(Self::of_codes(options.read_source(open()?)?))
        } else {
            Self::read_source(open()?, options)
        }
    }

    pub(crate) fn of_codes(codes: Catalog) -> Self {
        let Catalog { ids, items, warnings, report } = codes;
        let texts = (0..ids.len()).map(|item| tags(ids.get(item))).collect();
        Self { texts, items, warnings, report }
    }
}

/// `[12, 7]` is `<a_12><b_7>`.
fn tags(codes: &[u32]) -> String {
    let tag = |(level, code)| format!("<{}_{code}>", letters(level));
    codes.iter().enumerate().map(tag).collect()
}

/// As a spreadsheet names its columns: `a` to `z`, and then `aa`.
fn letters(level: usize) -> String {
    let mut name = if level < 26 { String::new() } else { letters(level / 26 - 1) };
    name.push(char::from(b'a' + (level % 26) as u8));
    name
}

/// Whether the file has numeric codes, judged by its first rows. The full read reports any fault.
fn has_codes(source: Source, options: &ReadOptions) -> bool {
    if source.format(&options.file).is_ok_and(|format| format.is_some_and(|it| it.is_array())) {
        return true;
    }
    source.peek(&options.file, &usual::expected(options, &[]), |it| shows_codes(it, options))
        == Some(true)
}

fn shows_codes(sample: &Sample, options: &ReadOptions) -> bool {
    let columns = match find_id::find(sample, options) {
        Ok(columns) => columns,
        Err(error) => {
            return error.kind() == ReadErrorKind::Ambiguous
                && !sample.rows[0].cells().any(|cell| cell.contains('<'));
        }
    };
    // A lone number beside a title is more likely the item's, unless something says otherwise.
    let may_be_one = !columns.is_whole()
        || !options.id_columns.is_empty()
        || options.digits.is_some()
        || options.id_base.is_some()
        || sample.header.find(usual::IDS).is_some();
    let is_numeric = |cell: &str| {
        !cell.contains('<') && !cell.trim_matches(['[', '"', '\'']).starts_with(char::is_alphabetic)
    };
    sample.mostly(columns.first(), |cell| is_numeric(cell) && (may_be_one || spelling::is_id(cell)))
}
