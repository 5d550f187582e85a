//! Parquet's values as a text table would spell them. A list, map or struct is kept as JSON.

use std::fmt::Write;

use parquet::{
    basic::{ConvertedType, LogicalType, Repetition, TimeUnit},
    record::Field,
    schema::types::Type,
};

use super::guarded;
use crate::table::{Date, Value};

/// The type, in a column or below it, for which the `parquet` crate has no reader.
pub(super) fn unusable_type(field: &Type) -> Option<String> {
    if field.is_primitive() {
        let kind = field.get_basic_info().converted_type();
        return (kind == ConvertedType::INTERVAL).then(|| kind.to_string());
    }
    match field.get_fields() {
        [] => Some("STRUCT without fields".into()),
        fields => fields.iter().find_map(|field| unusable_type(field)),
    }
}

pub(super) fn is_nested(value: &Field) -> bool {
    matches!(value, Field::ListInternal(_) | Field::Group(_) | Field::MapInternal(_))
}

pub(super) fn write(out: &mut String, value: &Field, field: &Type) {
    match (value, field.get_basic_info().logical_type_ref()) {
        (Field::Null, _) => {}
        (Field::Str(text), _) => out.push_str(text),
        (Field::Bytes(bytes), Some(LogicalType::Uuid)) => {
            for (at, byte) in bytes.data().iter().enumerate() {
                let hyphen = if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" };
                append(out, format_args!("{hyphen}{byte:02x}"));
            }
        }
        (Field::Bytes(bytes), _) => match str::from_utf8(bytes.data()) {
            Ok(text) if !text.contains('\0') => out.push_str(text),
            _ => bytes.data().iter().for_each(|byte| append(out, format_args!("{byte:02x}"))),
        },
        (Field::Float16(number), _) => append(out, number),
        (Field::Float(number), _) => append(out, number),
        (Field::Double(number), _) => append(out, Value::Number(*number)),
        (Field::Date(days), _) => write_date(out, i64::from(*days).saturating_mul(86_400_000_000)),
        (Field::TimestampMillis(millis), _) => write_date(out, millis.saturating_mul(1000)),
        (Field::TimestampMicros(micros), _) => write_date(out, *micros),
        // pandas' usual timestamps, which the record reader leaves as plain numbers.
        (Field::Long(nanos), Some(LogicalType::Timestamp(stamp)))
            if stamp.unit == TimeUnit::NANOS =>
        {
            write_moment(out, nanos.div_euclid(1_000_000), nanos.rem_euclid(1_000_000) as u32);
        }
        (Field::Long(nanos @ 0..86_400_000_000_000), Some(LogicalType::Time(_))) => {
            append(out, chrono::DateTime::from_timestamp_nanos(*nanos).time());
        }
        (Field::Decimal(_) | Field::TimeMillis(_) | Field::TimeMicros(_), _) => {
            let text = guarded(|| Ok(value.to_string())).unwrap_or_else(|_| "invalid".into());
            // BigQuery gives every number nine decimal places, and the name `1` is not
            // `1.000000000`.
            let whole = text.trim_end_matches('0').strip_suffix('.');
            out.push_str(whole.unwrap_or(&text));
        }
        (Field::ListInternal(list), _) => {
            let (element, is_doubled) = list_element(field);
            let elements = match list.elements() {
                [Field::ListInternal(inner)] if is_doubled => inner.elements(),
                elements => elements,
            };
            write_all(out, "[]", elements, |out, value| write_nested(out, value, element));
        }
        (Field::Group(group), _) => {
            write_all(
                out,
                "{}",
                group.get_column_iter().enumerate(),
                |out, (at, (name, value))| {
                    append(out, format_args!("{}:", serde_json::Value::from(name.as_str())));
                    write_nested(out, value, child(field, at));
                },
            );
        }
        (Field::MapInternal(map), _) => write_all(out, "{}", map.entries(), |out, (key, value)| {
            write_quoted(out, key, child(child(field, 0), 0));
            out.push(':');
            write_nested(out, value, child(child(field, 0), 1));
        }),
        (other, _) => append(out, other),
    }
}

/// The type of a list's elements, and whether the `parquet` crate puts a second list around them.
/// It does so for the two-level lists of the format's rules for backward compatibility.
fn list_element(list: &Type) -> (&Type, bool) {
    if list.get_basic_info().converted_type() != ConvertedType::LIST {
        // A repeated field is its own element.
        return (list, false);
    }
    let repeated = child(list, 0);
    let is_repeated = |field: &Type| field.get_basic_info().repetition() == Repetition::REPEATED;
    let is_element = repeated.is_primitive()
        || match repeated.get_fields() {
            [only] if is_repeated(only) => false,
            [_] => repeated.name() == "array" || repeated.name().ends_with("_tuple"),
            _ => true,
        };
    if is_element { (repeated, true) } else { (child(repeated, 0), false) }
}

/// A group's field, or the type itself where a damaged schema has none.
fn child(group: &Type, at: usize) -> &Type {
    let fields = if group.is_group() { group.get_fields() } else { &[] };
    fields.get(at).map_or(group, |field| field)
}

fn write_nested(out: &mut String, value: &Field, field: &Type) {
    let start = out.len();
    match value {
        Field::Null => return out.push_str("null"),
        Field::Str(_) | Field::Bytes(_) => return write_quoted(out, value, field),
        other => write(out, other, field),
    }
    // JSON has no dates, and no NaN.
    if !is_nested(value) && serde_json::from_str::<serde::de::IgnoredAny>(&out[start..]).is_err() {
        out.truncate(start);
        write_quoted(out, value, field);
    }
}

fn write_quoted(out: &mut String, value: &Field, field: &Type) {
    let mut text = String::new();
    write(&mut text, value, field);
    append(out, serde_json::Value::from(text));
}

fn write_all<T>(
    out: &mut String,
    brackets: &str,
    values: impl IntoIterator<Item = T>,
    write: impl Fn(&mut String, T),
) {
    out.push_str(&brackets[..1]);
    for (position, value) in values.into_iter().enumerate() {
        out.push_str(if position == 0 { "" } else { "," });
        write(out, value);
    }
    out.push_str(&brackets[1..]);
}

/// A timestamp with the nanoseconds past its millisecond.
pub(super) fn write_moment(out: &mut String, millis: i64, nanos: u32) {
    let micros = millis.saturating_mul(1000).saturating_add((nanos / 1000).into());
    match chrono::DateTime::from_timestamp_micros(micros).filter(|_| !nanos.is_multiple_of(1000)) {
        Some(moment) => append(
            out,
            format_args!("{}{:03}Z", moment.naive_utc().format("%FT%T%.6f"), nanos % 1000),
        ),
        None => write_date(out, micros),
    }
}

fn write_date(out: &mut String, micros: i64) {
    match Date::from_unix_micros(micros) {
        Some(date) => append(out, date),
        None => append(out, format_args!("{micros} microseconds from 1970")),
    }
}

fn append(out: &mut String, value: impl std::fmt::Display) {
    // Writing to a `String` cannot fail.
    let _ = write!(out, "{value}");
}
