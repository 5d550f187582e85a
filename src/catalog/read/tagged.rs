//! Numeric codes, spelled as the tags that a tokenizer can hold.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use super::{TextCatalog, id_columns, layout::IdColumns, spelling, usual};
use crate::{
    catalog::{Catalog, ReadOptions},
    table::{Expected, ReadError, ReadErrorKind, Sample, Source},
};

impl TextCatalog {
    /// Reads the file's numeric codes if it has any, and otherwise its texts.
    pub(crate) fn read_preferring_codes(
        path: &Path,
        options: &ReadOptions,
    ) -> Result<Self, ReadError> {
        // Codes and titles are split into cells differently, so the start is read twice.
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
        let mut piped = None;
        if is_stdin || !(path.is_file() || path.is_dir()) {
            let bytes = piped.insert(Vec::new());
            let read = match is_stdin {
                true => io::stdin().read_to_end(bytes),
                false => File::open(path).and_then(|mut pipe| pipe.read_to_end(bytes)),
            };
            read.map_err(|error| ReadError::from(error).in_file(&name))?;
        }
        let open = || match &piped {
            Some(bytes) => Source::new(&bytes[..], &name),
            None => Source::open(path),
        };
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

/// Looks at the first rows only. A fault in them is left for the reading that follows to report.
fn has_codes(source: Source, options: &ReadOptions) -> bool {
    if source.format(&options.file).is_ok_and(|format| format.is_some_and(|it| it.is_array())) {
        return true;
    }
    let is_column_name = &|name: &str| usual::is_column_name(name, options);
    let look = |sample: &Sample| !sample.rows.is_empty() && shows_codes(sample, options);
    source.peek(&options.file, &Expected::names(is_column_name), look) == Some(true)
}

fn shows_codes(sample: &Sample, options: &ReadOptions) -> bool {
    let columns = match id_columns::find(sample, options) {
        Ok(columns) => columns,
        Err(error) => {
            return error.kind() == ReadErrorKind::Ambiguous
                && !sample.rows[0].cells().any(|cell| cell.contains('<'));
        }
    };
    // A lone number beside a title is more likely the item's, unless something says otherwise.
    let may_be_one = !matches!(columns, IdColumns::Whole(_))
        || !options.id_columns.is_empty()
        || options.digits.is_some()
        || options.id_base.is_some()
        || sample.header.find(usual::IDS).is_some();
    let is_numeric = |cell: &str| {
        !cell.contains('<') && !cell.trim_matches(['[', '"', '\'']).starts_with(char::is_alphabetic)
    };
    sample.mostly(columns.first(), |cell| is_numeric(cell) && (may_be_one || spelling::is_id(cell)))
}
