//! The rows of a text table or a sheet, among which are its header, titles and comments.

use super::{
    Expected, FileOptions, Format, Header, Line, Place, Readings, Result, Row, RowSink, Table,
    header::{self, is_comment},
};

/// A header is looked for in this many rows.
const TOP_ROWS: usize = 32;

/// `next` fills a row with the next one that is not empty, and gives false at the end.
pub(super) fn read(
    format: Format,
    delimiter: Option<u8>,
    mut next: impl FnMut(&mut Row) -> Result<bool>,
    options: &FileOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Table> {
    let (mut top, mut row) = (Vec::new(), Row::default());
    while top.len() < TOP_ROWS && next(&mut row)? {
        top.push(row.clone());
    }
    let located = match (options.header, header::locate(&top, delimiter, expected)) {
        (Some(false), _) => None,
        (Some(true), found) => top.first().map(|_| found.unwrap_or(0)),
        (None, found) => found,
    };
    // pandas writes `0,1,2` above columns without names. A short file is as likely written by hand.
    if let (None, None, TOP_ROWS, Some(b',' | b'\t')) =
        (options.header, located, top.len(), delimiter)
    {
        let counts =
            top[0].len() > 1 && top[0].cells().zip(0..).all(|(cell, n)| cell == format!("{n}"));
        Readings::of("the first row")
            .or(counts, (), "the numbers of the columns", &options.header_flag(true))
            .or(true, (), "a row like the others", &options.header_flag(false))
            .settle()?;
    }

    let is_sheet = format == Format::Xlsx;
    let mut table = Table::new(format, Header { delimiter, is_sheet, ..Header::default() });
    if let Some(at) = located {
        // NumPy writes its header as a comment.
        let is_marked = is_comment(&top[at]);
        let is_mark_a_cell = is_marked && delimiter == Some(b' ');
        for name in top[at].cells().skip(usize::from(is_mark_a_cell)) {
            let name = name.strip_prefix("# ").filter(|_| is_marked).unwrap_or(name);
            table.header.push(name).map_err(|error| error.at(top[at].start.clone()))?;
        }
        if at > 0 {
            table.warn(top[at].start.clone(), "skipped the title above this header");
        }
    }

    let (mut skipped, mut first_skipped) = (0u64, Place::default());
    let header = &table.header;
    let mut emit = |row: &Row| {
        let names = header.names.iter().map(String::as_str);
        let is_note = is_comment(row)
            && (delimiter == Some(b' ') || !row.cells().any(header::looks_like_data));
        if !is_note && (row.get(0) != header.name(0) || !row.cells().eq(names)) {
            return sink(Line { header, row });
        }
        if skipped == 0 {
            first_skipped = row.start.clone();
        }
        skipped += 1;
        Ok(())
    };
    top[located.map_or(0, |at| at + 1)..].iter().try_for_each(&mut emit)?;
    while next(&mut row)? {
        emit(&row)?;
    }
    if skipped > 0 {
        let message = format!("skipped a comment or a repeated header ({skipped} in all)");
        table.warn(first_skipped, message);
    }
    Ok(table)
}
