//! Parquet as rows. A list, map or struct is one cell of JSON text.

mod sizes;
mod thrift;

use std::{
    fmt::Write,
    io::Read,
    panic::{AssertUnwindSafe, catch_unwind},
};

use bytes::Bytes;
use parquet::{
    basic::{LogicalType, TimeUnit},
    errors::ParquetError,
    file::reader::{FileReader, SerializedFileReader},
    record::Field,
    schema::types::Type,
};

use super::{Header, MAX_ROW_BYTES, Place, ReadError, ReadErrorKind, Row, RowSink, Source};
use crate::catalog::{Date, Value};

pub(super) fn read(mut source: Source, sink: RowSink) -> Result<(), ReadError> {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes)?;
    let bytes = Bytes::from(bytes);
    sizes::check_schema(&bytes)?;
    let file = guarded(|| SerializedFileReader::new(bytes.clone()))?;
    sizes::check_groups(&bytes, file.metadata())?;
    let fields = file.metadata().file_metadata().schema().get_fields();
    let mut header = Header::default();
    fields.iter().try_for_each(|field| header.push(field.name().trim()).map(drop))?;

    let mut records = guarded(|| file.get_row_iter(None))?;
    let (mut row, mut cell) = (Row::default(), String::new());
    for number in 0.. {
        let record = guarded(|| records.next().transpose());
        let Some(record) = record.map_err(|error| error.at(Place::row(number)))? else { break };
        row.reset(Place::row(number));
        for (column, ((_, value), field)) in record.get_column_iter().zip(fields).enumerate() {
            cell.clear();
            write_cell(&mut cell, value, field);
            if cell.len() > MAX_ROW_BYTES {
                let error = ReadError::limit("bytes in a cell", MAX_ROW_BYTES);
                return Err(error.at(row.place(&header, column)));
            }
            row.push(&cell);
        }
        sink(&header, &row)?;
    }
    Ok(())
}

/// The `parquet` crate panics on some damaged files and on types that it has no reader for.
fn guarded<T>(call: impl FnOnce() -> Result<T, ParquetError>) -> Result<T, ReadError> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(result) => result.map_err(|error| unreadable(&error.to_string())),
        Err(_) => Err(unreadable("it is damaged, or has a column of an unsupported type")),
    }
}

fn unreadable(cause: &str) -> ReadError {
    ReadError::new(ReadErrorKind::Syntax, format!("not readable as Parquet: {cause:.200}"))
}

fn write_cell(out: &mut String, value: &Field, field: &Type) {
    match (value, field.get_basic_info().logical_type_ref()) {
        // pandas' usual timestamps, which the record reader leaves as plain numbers.
        (Field::Long(nanos), Some(LogicalType::Timestamp(stamp)))
            if stamp.unit == TimeUnit::NANOS =>
        {
            write_date(out, nanos.div_euclid(1000));
        }
        _ => write_value(out, value),
    }
}

fn write_value(out: &mut String, value: &Field) {
    match value {
        Field::Null => {}
        Field::Str(text) => out.push_str(text),
        Field::Bytes(bytes) => match str::from_utf8(bytes.data()) {
            Ok(text) if !text.contains('\0') => out.push_str(text),
            _ => bytes.data().iter().for_each(|byte| append(out, format_args!("{byte:02x}"))),
        },
        Field::Float16(number) => append(out, number),
        Field::Float(number) => append(out, number),
        Field::Double(number) => append(out, Value::Number(*number)),
        Field::Date(days) => write_date(out, i64::from(*days).saturating_mul(86_400_000_000)),
        Field::TimestampMillis(millis) => write_date(out, millis.saturating_mul(1000)),
        Field::TimestampMicros(micros) => write_date(out, *micros),
        Field::ListInternal(list) => write_all(out, "[]", list.elements(), write_nested),
        Field::Group(group) => {
            write_all(out, "{}", group.get_column_iter(), |out, (name, value)| {
                append(out, format_args!("{}:", serde_json::Value::from(name.as_str())));
                write_nested(out, value);
            })
        }
        Field::MapInternal(map) => write_all(out, "{}", map.entries(), |out, (key, value)| {
            write_nested(out, key);
            out.push(':');
            write_nested(out, value);
        }),
        Field::Decimal(_) | Field::TimeMillis(_) | Field::TimeMicros(_) => {
            let text = guarded(|| Ok(value.to_string())).unwrap_or_else(|_| "invalid".into());
            // The crate ends a decimal that has no fraction with a point.
            out.push_str(text.trim_end_matches('.'));
        }
        other => append(out, other),
    }
}

fn write_nested(out: &mut String, value: &Field) {
    match value {
        Field::Null => out.push_str("null"),
        Field::Str(text) => append(out, serde_json::Value::from(text.as_str())),
        other => write_value(out, other),
    }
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

#[cfg(test)]
mod tests {
    use parquet::data_type::Decimal;

    use super::*;

    #[test]
    fn a_decimal_has_a_point_only_before_a_fraction() {
        for (scale, expected) in [(0, "1250"), (2, "12.50")] {
            let mut cell = String::new();
            write_value(&mut cell, &Field::Decimal(Decimal::from_i32(1250, 9, scale)));
            assert_eq!(cell, expected);
        }
    }
}
