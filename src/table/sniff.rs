//! Telling a text's format and delimiter from its first lines.

use super::{Expected, FileOptions, Format, cell, looks_like_data, row::trim};

const SAMPLE_LINES: usize = 200;

pub(super) fn format(head: &str, options: &FileOptions, expected: &Expected) -> Format {
    let lines = sample(head);
    if options.delimiter.is_some() {
        Format::Table
    } else if is_json(trim(head), &lines) {
        Format::Json
    } else if expected.prefers_lines && !has_columns(head, &lines, expected) {
        Format::Lines
    } else {
        Format::Table
    }
}

/// Whether lines that could be titles are rows. Titles have commas, bars and colons too, but not
/// all of them after a number or a code.
fn has_columns(head: &str, lines: &[&str], expected: &Expected) -> bool {
    if most(lines, |line| line.contains('\t')) {
        return true;
    }
    let is_key = |cell: &str| cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(' ');
    let long = long_delimiter(head);
    let marks =
        long.filter(|long| long.is_likely).map(|long| long.mark).into_iter().chain(["|", ";", ","]);
    marks
        .filter(|mark| !lines.is_empty() && whole(lines).iter().all(|line| line.contains(mark)))
        .any(|mark| {
            let names = lines[0].split(mark).filter(|cell| (expected.is_column_name)(cell));
            let is_row = |line: &&str| {
                let (key, rest) = line.split_once(mark).unwrap_or_default();
                // As in `10,000 Maniacs` and `2001, a Space Odyssey`.
                let is_prose =
                    mark == "," && rest.starts_with(|c: char| c == ' ' || c.is_ascii_digit());
                is_key(key) && rest.contains(char::is_alphabetic) && !is_prose
            };
            names.count() > 1 || whole(lines).iter().all(is_row)
        })
}

pub(super) struct LongDelimiter<'a> {
    pub(super) mark: &'a str,
    /// Whether it is more likely to stand between cells than inside each name.
    pub(super) is_likely: bool,
    /// Whether the other reading is likely enough for a warning.
    pub(super) is_doubtful: bool,
}

/// A delimiter other than the usual five, such as `::`, which every line must have.
pub(super) fn long_delimiter(head: &str) -> Option<LongDelimiter<'_>> {
    const USUAL: [char; 5] = [',', ';', '\t', '|', ' '];
    const WORDS: [&str; 4] = ["<SEP>", "<sep>", "[SEP]", "\u{1}"];
    let lines = uncommented(head);
    let (lines, first) = (whole(&lines), *lines.first()?);
    let is_mark = |c: char| ":|#@~^$*=!%+".contains(c);
    let run = first.split(|c| !is_mark(c)).find(|run| run.len() > 1);
    let mark = WORDS.into_iter().find(|word| first.contains(word)).or(run)?;

    let count = first.matches(mark).count();
    let is_row = |line: &&str| {
        let key = line.split_once(mark).map_or("", |(key, _)| key);
        // `a||b|c` has an empty cell.
        let has_lone_bar = mark.starts_with('|') && line.split(mark).any(|cell| cell.contains('|'));
        !key.is_empty() && !key.contains(USUAL) && !key.contains('"') && !has_lone_bar
    };
    if !lines.iter().all(is_row) || !most(lines, |line| line.matches(mark).count() == count) {
        return None;
    }
    // Otherwise the marks may all lie in the first cell of a usual table.
    let are_in_one_cell = |line: &str| {
        let (before, last) = line.rsplit_once(mark).unwrap_or_default();
        !before.replace(mark, "").contains(USUAL) && last.contains(USUAL)
    };
    if !lines.iter().all(|line| are_in_one_cell(line)) {
        return Some(LongDelimiter { mark, is_likely: true, is_doubtful: false });
    }
    let is_last_cell = |line: &str| {
        let (before, last) = line.rsplit_once(mark).unwrap_or_default();
        let has_one_kind = USUAL.iter().filter(|&&usual| last.contains(usual)).count() == 1;
        let is_title = cell::is_digits(before) && last.starts_with(char::is_alphabetic);
        let is_id = has_one_kind && looks_like_data(last) && !last.starts_with(USUAL);
        let is_id = is_id || last.starts_with('[') || cell::parse_date(last, None).is_some();
        !last.contains('\t') && (is_title || is_id)
    };
    let keys_differ =
        lines.len() == 1 || lines[0].split(mark).next() != lines[1].split(mark).next();
    let is_likely = most(lines, is_last_cell) && (keys_differ || count > 1);
    let last = first.rsplit(mark).next()?;
    let is_doubtful = match is_likely {
        true => count == 1 && looks_like_data(last),
        false => keys_differ && !last.starts_with(USUAL) && !last.contains([',', '\t']),
    };
    Some(LongDelimiter { mark, is_likely, is_doubtful })
}

/// The last line of a long file's head may be cut short.
fn whole<'a, 'b>(lines: &'a [&'b str]) -> &'a [&'b str] {
    if lines.len() > 8 { &lines[..lines.len() - 1] } else { lines }
}

fn is_json(head: &str, lines: &[&str]) -> bool {
    let second = head.get(1..).and_then(|rest| rest.trim_start().chars().next());
    match (head.chars().next(), second) {
        (Some('{'), Some('"' | '\'' | '}')) | (Some('['), Some('[' | '{' | ']')) => true,
        // A flat list on each line is also how Python and NumPy print IDs, which JSON refuses.
        (Some('['), Some('"' | '0'..='9')) => {
            !lines[0].contains(']') || (lines.len() == 1 && second == Some('"'))
        }
        _ => false,
    }
}

/// The delimiter, and the usual number of them in a line. `None` if each line is one cell.
pub(super) fn delimiter(head: &str, expected: &Expected) -> Option<(u8, usize)> {
    let lines = uncommented(head);
    let is_list =
        |line: &str| line.starts_with(['[', '(']) && line.find([']', ')']) == Some(line.len() - 1);
    let is_one_name = |pair: &[&str]| {
        let is_whole = !pair[0].contains([',', ';', '\t', '|']);
        is_whole && (expected.is_column_name)(pair[0]) && looks_like_data(pair[1])
    };
    let is_quoted = |line: &str| line.starts_with('"');
    let has_one_column = most(&lines, is_list) || lines.windows(2).take(5).any(is_one_name);
    if has_one_column {
        // With a delimiter, the quotes of a one-column CSV are still removed.
        return lines.iter().any(|line| is_quoted(line)).then_some((b'\t', 0));
    }
    let blanked = blank_quoted_cells(head);
    let lines = uncommented(&blanked);
    // A tab is never part of a cell, so it need not be regular.
    if most(&lines, |line| line.contains('\t')) {
        return Some((b'\t', usual_count(&lines, b'\t').0));
    }
    let candidates = [b',', b'|', b';', b'\t'].into_iter().filter_map(|delimiter| {
        let (count, agreeing) = usual_count(&lines, delimiter);
        let holding = lines.iter().filter(|line| line.as_bytes().contains(&delimiter)).count();
        (holding > 0 && holding * 3 >= lines.len()).then_some((agreeing, delimiter, count))
    });
    match candidates.max_by_key(|&(agreeing, ..)| agreeing) {
        Some((_, delimiter, count)) => Some((delimiter, count)),
        None if most(&lines, is_quoted) => Some((b',', 0)),
        None if expected.prefers_lines => Some((b',', 0)),
        None => Some((b' ', 0)),
    }
}

fn sample(head: &str) -> Vec<&str> {
    let lines = head.split(['\n', '\r']).map(trim).filter(|line| !line.is_empty());
    lines.take(SAMPLE_LINES).collect()
}

fn uncommented(head: &str) -> Vec<&str> {
    let mut lines = sample(head);
    if lines.iter().any(|line| !line.starts_with("# ")) {
        lines.retain(|line| !line.starts_with("# "));
    }
    lines
}

fn most(lines: &[&str], test: impl Fn(&str) -> bool) -> bool {
    lines.iter().filter(|line| test(line)).count() * 2 > lines.len()
}

/// The commonest number of delimiters in a line that has any, and how many lines have it.
fn usual_count(lines: &[&str], delimiter: u8) -> (usize, usize) {
    let mut counts: Vec<_> =
        lines.iter().map(|line| line.matches(char::from(delimiter)).count()).collect();
    counts.retain(|&count| count > 0);
    counts.sort_unstable();
    let runs = counts.chunk_by(|a, b| a == b);
    runs.max_by_key(|run| run.len()).map_or((0, 0), |run| (run[0], run.len()))
}

/// Empties each quoted cell, whose marks and line breaks say nothing of the table. A quote that
/// stands inside a cell, as in `12" tray`, opens none.
fn blank_quoted_cells(head: &str) -> String {
    let is_edge = |c: Option<char>| c.is_none_or(|c| ",;|\t\r\n".contains(c));
    let (mut blanked, mut rest) = (String::new(), head);
    while let Some((before, after)) = rest.split_once('"') {
        blanked.push_str(before);
        let opens = is_edge(blanked.trim_end_matches(' ').chars().next_back());
        blanked.push('"');
        let closed = opens.then(|| after_closing_quote(after)).flatten();
        rest = closed.filter(|rest| is_edge(rest.chars().find(|&c| c != ' '))).unwrap_or(after);
    }
    blanked + rest
}

fn after_closing_quote(mut text: &str) -> Option<&str> {
    loop {
        let after = text.split_once('"')?.1;
        let Some(after_doubled) = after.strip_prefix('"') else { return Some(after) };
        text = after_doubled;
    }
}
