//! Telling a text's format and delimiter from its first lines.

use super::{
    Expected, FileOptions, Format, Readings, Result, cell, excerpt, looks_like_data, row::trim,
};

const SAMPLE_LINES: usize = 200;

pub(super) fn format(head: &str, options: &FileOptions, expected: &Expected) -> Result<Format> {
    let lines = sample(head);
    if options.delimiter.is_none() && is_json(trim(head), &lines) {
        return Ok(Format::Json);
    }
    if options.delimiter.is_some()
        || !expected.prefers_lines
        || most(&lines, |line| line.contains('\t'))
    {
        return Ok(Format::Table);
    }
    // Titles have commas, bars and colons too, but not all of them after a number or a code.
    let has_columns = |mark: &str| {
        let is_row = |line: &&str| {
            let (key, rest) = line.split_once(mark).unwrap_or_default();
            // As in `10,000 Maniacs` and `2001, a Space Odyssey`.
            let is_prose =
                mark == "," && rest.starts_with(|c: char| c == ' ' || c.is_ascii_digit());
            cell::is_key(key) && !key.contains(',') && !is_prose
        };
        let has_words =
            |line: &str| line.split(mark).skip(1).any(|rest| rest.contains(char::is_alphabetic));
        whole(&lines).iter().all(is_row) && most(&lines, has_words)
    };
    let has_header = |mark: &str| {
        let names = lines.iter().take(1).flat_map(|line| line.split(mark));
        whole(&lines).iter().all(|line| line.contains(mark))
            && names.filter(|name| expected.is_name(name)).count() > 1
    };
    let mut marks = unusual_delimiter(head, options, expected)?.into_iter().chain(["|", ";", ","]);
    if marks.any(|mark| has_columns(mark) || has_header(mark)) {
        return Ok(Format::Table);
    }
    let has_names = lines.len() > 1 && has_columns(" ") && !lines[0].starts_with(['<', '[', '(']);
    Readings::of("each line")
        .or(true, (), "one title", "--format lines")
        .or(has_names, (), "a name and then words", "--delimiter space")
        .settle()?;
    Ok(Format::Lines)
}

/// A delimiter that [`delimiter`] would not find, such as `::`, which every line must have.
pub(super) fn unusual_delimiter<'a>(
    head: &'a str,
    options: &FileOptions,
    expected: &Expected,
) -> Result<Option<&'a str>> {
    const USUAL: [char; 5] = ['\t', ',', ';', '|', ' '];
    const WORDS: [&str; 4] = ["<SEP>", "<sep>", "[SEP]", "\u{1}"];
    let lines = uncommented(head);
    let (lines, Some(first)) = (whole(&lines), lines.first()) else { return Ok(None) };
    let is_judgement = |line: &&str| {
        let words: Vec<_> = line.split_whitespace().collect();
        words.len() == 4 && (words[1] == "Q0" || words[1].parse::<f64>().is_ok())
    };
    if expected.is_qrels && lines.iter().all(is_judgement) {
        return Ok(Some(" "));
    }
    let run = first.split(|c| !":|#@~^$*=!%+".contains(c)).find(|run| run.len() > 1);
    let Some(mark) = WORDS.into_iter().find(|word| first.contains(word)).or(run) else {
        return Ok(None);
    };
    let is_row = |line: &&str| {
        let key = line.split_once(mark).map_or("", |(key, _)| key);
        // `a||b|c` has an empty cell.
        let has_lone_bar = mark.starts_with('|') && line.split(mark).any(|cell| cell.contains('|'));
        !key.is_empty() && !key.contains(USUAL) && !key.contains('"') && !has_lone_bar
    };
    let count = first.matches(mark).count();
    if !lines.iter().all(is_row) || !most(lines, |line| line.matches(mark).count() == count) {
        return Ok(None);
    }
    // The marks may instead all lie in the first cell of a usual table, as in `shop::mug,1 2`.
    let in_first_cell = USUAL.into_iter().find(|&usual| {
        lines.iter().all(|line| {
            let (before, last) = line.rsplit_once(mark).unwrap_or_default();
            let is_title = usual == ' ' && expected.has_prose
                || cell::is_digits(before)
                    && last.starts_with(char::is_alphabetic)
                    && usual != '\t';
            let is_one_cell =
                is_title || last.starts_with(['[', '<']) || cell::parse_date(last, None).is_some();
            !before.replace(mark, "").contains(USUAL) && last.contains(usual) && !is_one_cell
        })
    });
    let Some(usual) = in_first_cell else { return Ok(Some(mark)) };
    let keys_differ = lines.len() == 1
        || lines.iter().any(|line| line.split(mark).next() != first.split(mark).next());
    let is_between = keys_differ && usual != '\t' && !first.contains(&format!("{mark}{usual}"));
    let usual = if usual == ' ' { "space".into() } else { usual.to_string() };
    Readings::of(excerpt(mark))
        .or(is_between, Some(mark), "the delimiter", &options.flag("delimiter", mark))
        .or(true, None, "a part of the first cell", &options.flag("delimiter", &usual))
        .settle()
}

/// Drops the last line of a long file's head, since that line may be cut short.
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
        is_whole && expected.is_name(pair[0]) && looks_like_data(pair[1])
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
