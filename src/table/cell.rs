//! Numbers and dates, as people and their programs spell them.

use chrono::{NaiveDate, NaiveTime};
use serde::{Deserialize, Serialize};

use super::Date;

/// Above this, an `f64` no longer holds every whole number.
pub(crate) const MAX_EXACT_INTEGER: f64 = ((1u64 << 53) - 1) as f64;

/// The mark between the whole and the fractional part of a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DecimalMark {
    /// A decimal point, as in `1,234.5`.
    Point,
    /// A decimal comma, as in `1.234,5`.
    Comma,
}

/// How to read a date that ends with its year, such as `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DateOrder {
    /// The day comes first, so `01/02/2024` is 1 February.
    DayFirst,
    /// The month comes first, so `01/02/2024` is 2 January.
    MonthFirst,
}

/// Whether `text` is empty, or what some program writes for a missing number or date.
pub(crate) fn is_missing(text: &str) -> bool {
    const MARKS: [&str; 15] = [
        "", "-", "--", "\u{2013}", "\u{2014}", "\u{2212}", "na", "n/a", "#n/a", "<na>", "nan",
        "nat", "null", "none", "\\n",
    ];
    MARKS.iter().any(|mark| mark.eq_ignore_ascii_case(text))
}

/// A finite number. What would lose something as a number is not one: `007`, `+4420`, the part
/// number `12E3`, or a whole number with more digits than an `f64` holds.
pub(crate) fn parse_number(text: &str, mark: DecimalMark) -> Option<f64> {
    plain_number(text, mark).or_else(|| any_number(text, mark))
}

/// The fast path for plain numbers. Up to 15 digits and their power of ten are exact in an `f64`,
/// so their quotient is rounded correctly.
fn plain_number(text: &str, mark: DecimalMark) -> Option<f64> {
    let decimal = if mark == DecimalMark::Point { b'.' } else { b',' };
    let bytes = text.as_bytes();
    if bytes.len() > 15 || matches!(bytes, [b'0', b'0'..=b'9', ..]) {
        return None;
    }
    let Some(at) = bytes.iter().position(|&byte| byte == decimal) else {
        return digits(bytes).map(|whole| whole as f64);
    };
    let scale = 10u64.pow((bytes.len() - at - 1) as u32);
    Some((digits(&bytes[..at])? * scale + digits(&bytes[at + 1..])?) as f64 / scale as f64)
}

/// The value of 1 to 19 digits.
fn digits(bytes: &[u8]) -> Option<u64> {
    let append = |sum, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0'));
    bytes.iter().try_fold(0, append).filter(|_| !bytes.is_empty())
}

fn any_number(text: &str, mark: DecimalMark) -> Option<f64> {
    let (decimal, group) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let unsigned = text.strip_prefix(['-', '\u{2212}']);
    let body = unsigned.unwrap_or(text);
    let (mantissa, exponent) = split_off(body, ['e', 'E']);
    let (whole, fraction) = split_off(mantissa, [decimal]);
    let is_group_mark = |c| c == group || matches!(c, '\'' | '\u{2019}' | '\u{a0}' | '\u{202f}');
    let is_grouped = !whole.bytes().all(|byte| byte.is_ascii_digit());
    if is_grouped {
        let mut groups = whole.split(is_group_mark);
        let starts_well = groups.next().is_some_and(|first| is_digits(first) && first.len() <= 3);
        if !starts_well || !groups.all(|group| is_digits(group) && group.len() == 3) {
            return None;
        }
    }
    if (whole.len() > 1 && whole.starts_with('0'))
        || !fraction.map_or(!whole.is_empty(), is_digits)
        || (fraction.is_none() && exponent.is_some_and(|power| !power.starts_with(['+', '-'])))
    {
        return None;
    }
    let value: f64 = if is_grouped || (fraction.is_some() && mark == DecimalMark::Comma) {
        let whole = whole.replace(is_group_mark, "");
        format!("{whole}.{}e{}", fraction.unwrap_or("0"), exponent.unwrap_or("0")).parse().ok()?
    } else {
        body.parse().ok()?
    };
    let limit = if exponent.is_some() { f64::MAX } else { MAX_EXACT_INTEGER };
    // Subtracting from zero turns -0 into 0, so that equal numbers have equal bytes.
    (value <= limit).then(|| if unsigned.is_some() { 0.0 - value } else { value })
}

/// A date, with a time and an offset if it has them. With no `order`, a date that ends with its
/// year must name its month.
pub(crate) fn parse_date(text: &str, order: Option<DateOrder>) -> Option<Date> {
    let (day, micros) = match text.find(':') {
        None => (text, 0),
        Some(colon) => {
            let (day, _) = text[..colon].rsplit_once(['T', ' '])?;
            (day.trim_end_matches([',', ' ']), parse_time(&text[day.len() + 1..])?)
        }
    };
    let midnight = parse_day(day, order)?.and_time(NaiveTime::MIN).and_utc();
    Date::from_unix_micros(midnight.timestamp_micros() + micros)
}

fn parse_day(text: &str, order: Option<DateOrder>) -> Option<NaiveDate> {
    // The usual date, quickly.
    if let [a, b, c, d, b'-', e, f, b'-', g, h] = *text.as_bytes() {
        let (year, month, day) = (digits(&[a, b, c, d])?, digits(&[e, f])?, digits(&[g, h])?);
        return NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32);
    }
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (a, b, c) = (parts.next()?, parts.next()?, parts.next()?);
    if parts.next().is_some() {
        return None;
    }
    let named = |part: &str| part.parse::<chrono::Month>().ok().map(|m| m.number_from_month());
    let small = |part: &str| (is_digits(part) && part.len() <= 2).then(|| part.parse().ok())?;
    let (year, month, day) = if let Some(month) = named(a) {
        (c, month, b)
    } else if let Some(month) = named(b) {
        if a.len() == 4 { (a, month, c) } else { (c, month, a) }
    } else if text.contains(',') || (text.contains(' ') && !text.contains('.')) {
        return None;
    } else if a.len() == 4 {
        (a, small(b)?, c)
    } else {
        match order? {
            DateOrder::DayFirst => (c, small(b)?, a),
            DateOrder::MonthFirst => (c, small(a)?, b),
        }
    };
    let year = (is_digits(year) && year.len() == 4).then(|| year.parse().ok())??;
    NaiveDate::from_ymd_opt(year, month, small(day)?)
}

/// Microseconds from midnight UTC to a time of day, which an offset can make negative.
pub(crate) fn parse_time(text: &str) -> Option<i64> {
    let text = text.strip_suffix("UTC").or(text.strip_suffix(['Z', 'z'])).unwrap_or(text);
    // The usual time, quickly.
    if let [a, b, b':', c, d, b':', e @ b'0'..=b'5', f] = *text.as_bytes() {
        let (hour, minute, second) = (digits(&[a, b])?, digits(&[c, d])?, digits(&[e, f])?);
        return (hour < 24 && minute < 60)
            .then_some((hour * 3600 + minute * 60 + second) as i64 * 1_000_000);
    }
    let (clock, offset) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let clock = clock.trim_end();
    let time = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
        .iter()
        .find_map(|format| NaiveTime::parse_from_str(clock, format).ok())?;
    let east_seconds = match offset.len() {
        0 => 0,
        3 => format!("{offset}:00").parse::<chrono::FixedOffset>().ok()?.local_minus_utc(),
        5 | 6 => offset.parse::<chrono::FixedOffset>().ok()?.local_minus_utc(),
        _ => return None,
    };
    Some((time - NaiveTime::MIN).num_microseconds()? - i64::from(east_seconds) * 1_000_000)
}

/// A number, or one of the words of the ESCI and WANDS datasets with the gain that ESCI gives it.
#[cfg(feature = "train")]
pub(crate) fn parse_grade(text: &str) -> Option<f64> {
    match &*text.to_lowercase() {
        "true" | "yes" | "relevant" | "exact" | "e" => Some(1.0),
        "substitute" | "s" | "partial" => Some(0.1),
        "complement" | "c" => Some(0.01),
        "false" | "no" | "irrelevant" | "not relevant" | "i" => Some(0.0),
        number => number.replacen(',', ".", 1).parse().ok().filter(|grade: &f64| grade.is_finite()),
    }
}

/// Whether a text is a number or a code, such as `B07`, and so hardly a title.
pub(crate) fn is_key(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit()) && !text.contains(' ')
}

pub(crate) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn split_off<const N: usize>(text: &str, marks: [char; N]) -> (&str, Option<&str>) {
    text.split_once(marks).map_or((text, None), |(before, after)| (before, Some(after)))
}
