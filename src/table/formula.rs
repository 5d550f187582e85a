//! Keeping a spreadsheet from running a cell of CSV as a formula.
//!
//! Such text gets a zero-width space before it. The readers drop that, whereas the usual apostrophe
//! could not be told from one that belongs to the text.

const GUARD: char = '\u{200b}';
/// Where a spreadsheet that does not split at commas begins a cell. It then ignores the quotes
/// around ours, which are not at the start of its own.
const SEPARATORS: [char; 4] = [';', '\t', '\n', '\r'];

#[cfg(feature = "train")]
pub(crate) fn guarded(cell: &str) -> String {
    if cell.starts_with('-') && cell.parse().is_ok_and(f64::is_finite) {
        return cell.into();
    }
    let mut guarded = String::new();
    for part in cell.split_inclusive(SEPARATORS) {
        guarded.extend(is_formula(part).then_some(GUARD));
        guarded.push_str(part);
    }
    guarded
}

/// Whether a spreadsheet could split `cell` if it had no quotes.
#[cfg(feature = "train")]
pub(crate) fn has_separator(cell: &str) -> bool {
    cell.contains(SEPARATORS)
}

/// `cell` without its guards.
#[inline]
pub(super) fn unguarded(cell: &str) -> std::borrow::Cow<'_, str> {
    if cell.is_ascii() || !cell.contains(GUARD) {
        return cell.into();
    }
    let parts = cell.split_inclusive(SEPARATORS);
    parts.map(|it| it.strip_prefix(GUARD).filter(|rest| is_formula(rest)).unwrap_or(it)).collect()
}

fn is_formula(part: &str) -> bool {
    let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
    start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}
