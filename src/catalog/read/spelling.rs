//! The ways to write an ID: `12 7 99`, `12,7,99`, `12-7-99`, `[12, 7, 99]`, `<a_12><b_7><c_99>`,
//! `C12C7C99`.

use crate::{
    catalog::{MAX_ID_LENGTH, MAX_VOCAB_SIZE},
    table::{ReadError, ReadErrorKind, Result},
};

pub(super) const A_CODE: &str = "a code (a whole number from 0 to 16777215)";
const AN_ID: &str = "an ID such as 12 7 99";
const _: () = assert!(MAX_VOCAB_SIZE == 16_777_216);

pub(super) fn code_of(number: f64) -> Option<u32> {
    let code = number as u32;
    (f64::from(code) == number && (code as usize) < MAX_VOCAB_SIZE).then_some(code)
}

/// The one code in a level's own column, where a spreadsheet may have written 12 as `12,0`.
#[inline]
pub(super) fn parse_code(cell: &str) -> Result<u32> {
    match code(cell) {
        Some((code, rest)) if rest.is_empty() || is_zero_fraction(rest) => Ok(code),
        _ => Err(ReadError::expected(A_CODE, cell)),
    }
}

/// `1,000` may be a thousand, so three zeros are not a fraction.
fn is_zero_fraction(rest: &str) -> bool {
    matches!(rest, ",0" | ",00")
}

/// Whether a cell is a whole ID, and not one number.
pub(crate) fn is_id(cell: &str) -> bool {
    let mut id = Vec::new();
    let fault = parse_id(cell, &mut id).err().map(|error| error.kind());
    matches!(fault, None | Some(ReadErrorKind::Limit))
        && (id.len() > 1 || cell.starts_with('['))
        && parse_code(cell).is_err()
}

/// Replaces the content of `id` with the codes in `cell`.
#[inline]
pub(crate) fn parse_id(cell: &str, id: &mut Vec<u32>) -> Result<()> {
    id.clear();
    if parse_spaced(cell.as_bytes(), id) { Ok(()) } else { parse_any(cell, id) }
}

#[cold]
fn parse_any(cell: &str, id: &mut Vec<u32>) -> Result<()> {
    if parse_lettered(cell, id).is_some() {
        return Ok(());
    }
    id.clear();
    let mut rest = match cell.as_bytes() {
        [b'[', .., b']'] | [b'(', .., b')'] => cell[1..cell.len() - 1].trim(),
        [b'<', ..] => unwrapped(cell),
        [b'S' | b's', b'I' | b'i', b'D' | b'd', b'_', ..] => &cell[4..],
        _ => cell,
    };
    if rest.is_empty() {
        return Err(ReadError::expected(AN_ID, cell));
    }
    let (mut first_separator, mut last_letter) = (None, None);
    loop {
        let (value, after) = code(rest).ok_or_else(|| ReadError::expected(A_CODE, word(rest)))?;
        if id.len() == MAX_ID_LENGTH {
            return Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH));
        }
        id.push(value);
        let letter = level_letter(rest);
        if letter.zip(last_letter).is_some_and(|(now, last)| now != last && now != last + 1) {
            return Err(ReadError::expected("levels in order, as in <a_12><b_7><c_99>", cell));
        }
        last_letter = letter;
        let (separator, next) = separator(after);
        if next.is_empty() && matches!(separator, b'\0' | b' ' | b',') {
            // Python writes a tuple of one as `(12,)`. Elsewhere a code is missing.
            return match separator == b',' && !cell.starts_with('(') {
                true => Err(ReadError::expected(A_CODE, "")),
                false => Ok(()),
            };
        }
        if separator == b'\0' && !next.starts_with('<') {
            return Err(ReadError::expected(A_CODE, word(rest)));
        }
        // In `1,5 2,5` or `12 7-99` the marks mean different things.
        if *first_separator.get_or_insert(separator) != separator && code(next).is_some() {
            return Err(ReadError::expected("the same separator between all codes", cell));
        }
        rest = next;
    }
}

/// An ID without the tokens that open and close it, as in `<|sid_begin|><s_a_16><|sid_end|>`.
pub(crate) fn unwrapped(cell: &str) -> &str {
    let is_mark = |tag: &str| {
        let name = tag.trim_matches(['<', '>', '|', '/']).to_ascii_lowercase();
        name == "s"
            || ["begin", "start", "end", "bos", "eos"].iter().any(|word| name.ends_with(word))
    };
    let mut id = cell;
    if let Some((_, rest)) = id.split_once('>').filter(|(first, _)| is_mark(first)) {
        id = rest.trim_start();
    }
    if let Some((rest, _)) = id.rsplit_once('<').filter(|(_, last)| is_mark(last)) {
        id = rest.trim_end();
    }
    id
}

/// `C5C17`, `a_5 b_17` or `["C5", "C17"]`: two codes or more, after one letter or after letters in
/// order.
fn parse_lettered(cell: &str, id: &mut Vec<u32>) -> Option<()> {
    let is_gap = |c: char| " ,-'\"[]".contains(c);
    let (mut rest, mut letters) = (cell.trim_matches(is_gap), Vec::new());
    id.clear();
    while let Some(letter) = rest.bytes().next().filter(|_| id.len() < MAX_ID_LENGTH) {
        let digits = rest.strip_prefix(|c: char| c.is_ascii_alphabetic())?;
        let (code, after) = number(digits.strip_prefix('_').unwrap_or(digits))?;
        id.push(code);
        letters.push(letter);
        rest = after.trim_start_matches(is_gap);
    }
    let steps_by = |step| letters.windows(2).all(|pair| pair[1] == pair[0] + step);
    (rest.is_empty() && id.len() > 1 && (steps_by(0) || steps_by(1))).then_some(())
}

/// The usual spelling, quickly: short numbers between single spaces. False for anything else.
#[inline]
fn parse_spaced(cell: &[u8], id: &mut Vec<u32>) -> bool {
    let mut at = 0;
    while id.len() < MAX_ID_LENGTH {
        let Some((value, digits)) = short_number(eight_bytes(cell, at)) else { return false };
        id.push(value);
        at += digits;
        match cell.get(at) {
            Some(b' ') if at + 1 < cell.len() => at += 1,
            other => return other.is_none(),
        }
    }
    false
}

/// The bytes from `at`, the first of them lowest, and zeros past the cell's end.
#[inline]
fn eight_bytes(cell: &[u8], at: usize) -> u64 {
    match cell.len().checked_sub(8) {
        Some(last) => {
            let start = at.min(last);
            bytemuck::pod_read_unaligned::<u64>(&cell[start..start + 8]) >> (8 * (at - start))
        }
        None => cell[at..].iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The value of the 1 to 7 digits that start a word, and their number. All are converted at once,
/// since a loop would be mispredicted at the end of every random code.
#[inline]
fn short_number(word: u64) -> Option<(u32, usize)> {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let values = word ^ (EACH_BYTE * u64::from(b'0'));
    let above_nine = (values | values.wrapping_add(EACH_BYTE * (0x80 - 10))) & (EACH_BYTE * 0x80);
    let digits = above_nine.trailing_zeros() as usize / 8;
    if !(1..=7).contains(&digits) {
        return None;
    }
    // As eight digits with leading zeros, which are then joined in twos, in fours and all together.
    let ones = values << (64 - 8 * digits);
    let twos = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (twos * 100 + (twos >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours as u32 * 10_000 + (fours >> 32) as u32, digits))
}

/// The code at the start of `text`, and what follows it.
#[inline]
fn code(text: &str) -> Option<(u32, &str)> {
    match *text.as_bytes().first()? {
        b'0'..=b'9' => number(text),
        b'<' => tag(text),
        quote @ (b'"' | b'\'') => {
            let inner = text[1..].trim_start();
            let (value, rest) = if inner.starts_with('<') { tag(inner) } else { number(inner) }?;
            Some((value, rest.trim_start().strip_prefix(char::from(quote))?))
        }
        _ => None,
    }
}

#[inline]
fn number(text: &str) -> Option<(u32, &str)> {
    let (mut value, mut end) = (0u32, 0);
    let bytes = text.as_bytes();
    while let Some(digit @ b'0'..=b'9') = bytes.get(end) {
        value = (value * 10 + u32::from(digit - b'0')).min(MAX_VOCAB_SIZE as u32);
        end += 1;
    }
    if matches!(bytes[end..], [b'.', ..] | [b'e' | b'E', b'+', ..]) {
        // `12.0`, or `1.2e+01` from NumPy's `savetxt`.
        let end = text.find(|c| !matches!(c, '0'..='9' | '.' | 'e' | 'E' | '+'));
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        return Some((code_of(word.parse().ok()?)?, rest));
    }
    (end > 0 && (value as usize) < MAX_VOCAB_SIZE).then(|| (value, &text[end..]))
}

/// `<a_12>`, `<A12>`, `<|a_12|>` or `<item_a_12>`.
fn tag(text: &str) -> Option<(u32, &str)> {
    let (inner, rest) = text[1..].split_once('>')?;
    let inner = inner.strip_prefix('|').and_then(|rest| rest.strip_suffix('|')).unwrap_or(inner);
    let label = inner.trim_end_matches(|c: char| c.is_ascii_digit());
    let is_label = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_label.then_some((number(&inner[label.len()..])?.0, rest))
}

#[inline]
fn level_letter(text: &str) -> Option<u8> {
    match text.as_bytes() {
        [b'<', letter, b'_', b'0'..=b'9', ..]
        | [b'"' | b'\'', b'<', letter, b'_', b'0'..=b'9', ..] => {
            letter.is_ascii_alphabetic().then(|| letter.to_ascii_lowercase())
        }
        _ => None,
    }
}

/// The mark after a code (a space for spaces alone, 0 for none), and the text after that.
#[inline]
fn separator(text: &str) -> (u8, &str) {
    if let [mark @ (b' ' | b',' | b'-'), b'0'..=b'9', ..] = text.as_bytes() {
        return (*mark, &text[1..]);
    }
    let trimmed = text.trim_start();
    let is_spaced = trimmed.len() < text.len();
    match trimmed.as_bytes() {
        // The sign of a negative number.
        [b'-', b'0'..=b'9', ..] if is_spaced => (b' ', trimmed),
        [mark @ (b',' | b'-' | b';' | b'_' | b'|'), ..] => (*mark, trimmed[1..].trim_start()),
        _ => (if is_spaced { b' ' } else { b'\0' }, trimmed),
    }
}

/// What stands where a code should.
fn word(text: &str) -> &str {
    text.split([' ', ',', '\n']).next().unwrap_or(text)
}
