//! CSV, TSV and plain lines.

use csv_core::ReadFieldResult;

use super::{
    Expected, FileOptions, Format, Header, Line, Place, ReadError, ReadErrorKind, Result, Row,
    RowSink, Table, cell, excerpt, grid,
    row::trim,
    sniff,
    text::{LineEnd, Text},
};

/// Each line is one cell, quotes and all. There is a header only if the options say so.
pub(super) fn read_lines(text: &mut Text, options: &FileOptions, sink: RowSink) -> Result<Table> {
    let (mut splitter, mut header, mut row) =
        (Splitter::new(None), Header::default(), Row::default());
    if options.header == Some(true) && splitter.next(text, &mut row)? {
        header.push(row.get(0))?;
    }
    while splitter.next(text, &mut row)? {
        sink(Line { header: &header, row: &row })?;
    }
    Ok(Table::new(Format::Lines, header))
}

pub(super) fn read_table(
    text: &mut Text,
    options: &FileOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Table> {
    let mut splitter = find_delimiter(text, options, expected)?;
    let delimiter = splitter.delimiter;
    let next = |row: &mut Row| splitter.next(text, row);
    let mut table = grid::read(Format::Table, delimiter, next, options, expected, sink)?;
    let mark = splitter.long.or(delimiter.map(|byte| char::from(byte).into()));
    if let Some(mark) = mark.filter(|mark| mark != "," && mark != "\t") {
        table.note(format!("cells between {}", excerpt(&mark)));
    }
    Ok(table)
}

fn find_delimiter(text: &mut Text, options: &FileOptions, expected: &Expected) -> Result<Splitter> {
    let mut given = options.delimiter.clone();
    // Excel reads and writes a first line such as `sep=;`.
    if let Some(line) = text.line_from(0)?
        && let [b's', b'e', b'p', b'=', declared] = text.pending().as_bytes()[..line.end]
    {
        given = given.or(Some(char::from(declared).into()));
        text.consume(line.next, 1);
    }
    let head = text.head()?;
    let sniffed = sniff::delimiter(head, expected);
    if given.is_none() {
        given = sniff::unusual_delimiter(head, options, expected)?.map(String::from);
    }
    let Some(given) = given else { return Ok(Splitter::new(sniffed)) };
    if given.is_empty() || given.contains(['"', '\n', '\r']) {
        return Err(ReadError::expected("a delimiter without quotes or line breaks", &given));
    }
    Ok(match *given.as_bytes() {
        [byte] => Splitter::new(sniffed.filter(|found| found.0 == byte).or(Some((byte, 0)))),
        // Such a table follows the rules of TSV in all else.
        _ => {
            let first = head.lines().next().filter(|_| expected.has_prose).unwrap_or_default();
            let splitter = Splitter::new(Some((b'\t', first.matches(&given).count())));
            Splitter { long: Some(given), ..splitter }
        }
    })
}

/// Cuts text into rows. `csv_core` reads quoted cells; it accepts any quote, and so would let a
/// stray one swallow the rows below, which is why each such cell is checked here.
struct Splitter {
    delimiter: Option<u8>,
    /// A delimiter of several bytes, such as `::`. No quote hides one.
    long: Option<String>,
    /// The delimiters in a usual line.
    usual_count: usize,
    csv: csv_core::Reader,
    unquoted: Vec<u8>,
}

impl Splitter {
    fn new(found: Option<(u8, usize)>) -> Self {
        let (delimiter, usual_count) =
            (found.map(|found| found.0), found.map_or(0, |found| found.1));
        let csv = csv_core::ReaderBuilder::new().delimiter(delimiter.unwrap_or(b',')).build();
        Self { delimiter, long: None, usual_count, csv, unquoted: Vec::new() }
    }

    /// Fills `row` with the next one that is not empty. False at the end of the file.
    fn next(&mut self, text: &mut Text, row: &mut Row) -> Result<bool> {
        while let Some(line) = text.line_from(0)? {
            row.reset(Place::line(text.line()));
            let content = &text.pending()[..line.end];
            let mut span = Span { last: line, lines: 1 };
            match self.delimiter {
                None => row.push(content),
                _ if let Some(long) = &self.long => {
                    // In `7::Fear :: Knossos`, only the first mark can follow the number.
                    let is_pair = self.usual_count == 1
                        && content.split(long.as_str()).next().is_some_and(cell::is_digits);
                    let cells = content.splitn(if is_pair { 2 } else { usize::MAX }, long.as_str());
                    cells.for_each(|cell| row.push(unquoted(cell)));
                }
                Some(b' ') => content.split_whitespace().for_each(|cell| row.push(cell)),
                Some(delimiter) if split_plain(content, delimiter, row) => {}
                Some(delimiter) => {
                    row.reset(Place::line(text.line()));
                    self.split_quoted(text, delimiter, &mut span, row)?;
                }
            }
            text.consume(span.last.next, span.lines);
            if !row.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn split_quoted(
        &mut self,
        text: &mut Text,
        delimiter: u8,
        span: &mut Span,
        row: &mut Row,
    ) -> Result<()> {
        let (mut start, mut column) = (0, 1);
        // After one stray quote the others are text too, or each would scan the line again.
        let mut trusts_quotes = true;
        while start <= span.last.end {
            let rest = &text.pending()[start..span.last.end];
            let plain = memchr::memchr(delimiter, rest.as_bytes()).unwrap_or(rest.len());
            let indent = plain - rest[..plain].trim_start().len();
            let mut end = None;
            if trusts_quotes && rest[indent..].starts_with('"') {
                let place = Place::line(text.line() + span.lines - 1).column(column);
                end = self.quoted_cell(text, start + indent, span, place)?;
                trusts_quotes = end.is_some();
            }
            match end {
                // Line breaks in a cell are spelled one way, whatever saved the file.
                Some(_) if self.unquoted.contains(&b'\r') => {
                    let cell = String::from_utf8_lossy(&self.unquoted);
                    row.push(&cell.replace("\r\n", "\n").replace('\r', "\n"));
                }
                Some(_) => row.push(&String::from_utf8_lossy(&self.unquoted)),
                None => row.push(&text.pending()[start..start + plain]),
            }
            start = end.unwrap_or(start + plain) + 1;
            column += 1;
        }
        Ok(())
    }

    /// Reads the cell whose quote is at `start` into `self.unquoted`, and returns its end. `None`
    /// if the quote is part of the text, as in `"Best" pens`.
    fn quoted_cell(
        &mut self,
        text: &mut Text,
        start: usize,
        span: &mut Span,
        place: Place,
    ) -> Result<Option<usize>> {
        let unclosed = || {
            let message = "expected a closing quote at the end of the cell that starts here";
            ReadError::new(ReadErrorKind::Syntax, message).at(place.clone())
        };
        self.csv.reset();
        self.unquoted.clear();
        let (mut at, first_lines, mut output) = (start, span.lines, [0; 256]);
        let end = loop {
            let is_last = span.last.next == span.last.end;
            let input = &text.pending().as_bytes()[at..span.last.next];
            if !input.is_empty() {
                let (result, read, written) = self.csv.read_field(input, &mut output);
                self.unquoted.extend_from_slice(&output[..written]);
                at += read;
                if let ReadFieldResult::Field { .. } = result {
                    break (at - 1).min(span.last.end);
                }
            } else if is_last {
                break at;
            } else {
                let next = text.line_from(at)?;
                if span.lines == 1 && self.is_plain_tsv(text.pending(), span.last, next) {
                    return Ok(None);
                }
                *span = Span { last: next.ok_or_else(unclosed)?, lines: span.lines + 1 };
            }
        };
        let inner = trim(&text.pending()[start + 1..end]).strip_suffix('"');
        let is_closed = inner.is_some_and(|inner| inner.split("\"\"").all(|s| !s.contains('"')));
        let is_cut_off =
            self.delimiter != Some(b'\t') && !text.pending()[start + 1..end].contains('"');
        match is_closed {
            true => Ok(Some(end)),
            false if span.lines == first_lines && !is_cut_off => Ok(None),
            false => Err(unclosed()),
        }
    }

    /// Most TSV is written without quoting: two full lines are two rows, whatever quotes they hold.
    fn is_plain_tsv(&self, pending: &str, first: LineEnd, second: Option<LineEnd>) -> bool {
        let is_full = |line: &str| line.matches('\t').count() >= self.usual_count;
        self.delimiter == Some(b'\t')
            && is_full(&pending[..first.end])
            && second.is_none_or(|second| is_full(&pending[first.next..second.end]))
    }
}

/// Gives up, with false, at a quote or at the first byte of a formula's guard.
#[inline]
fn split_plain(line: &str, delimiter: u8, row: &mut Row) -> bool {
    let mut start = 0;
    for end in memchr::memchr3_iter(delimiter, b'"', 0xe2, line.as_bytes()) {
        if line.as_bytes()[end] != delimiter {
            return false;
        }
        row.push_plain(trim(&line[start..end]));
        start = end + 1;
    }
    row.push_plain(trim(&line[start..]));
    true
}

fn unquoted(cell: &str) -> &str {
    let inner = trim(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}

/// The lines of one row.
struct Span {
    last: LineEnd,
    lines: u64,
}
