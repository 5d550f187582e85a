//! A Parquet file, or a folder of them, as rows.

mod cells;
mod folder;
mod int96;
mod pandas;
mod sizes;
mod thrift;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use bytes::Bytes;
use parquet::{
    errors::ParquetError,
    file::reader::{FileReader, SerializedFileReader},
    record::Field,
    schema::types::{Type, TypePtr},
};

use super::{
    ColumnRole, Format, Header, Line, MAX_ROW_BYTES, Place, ReadError, Result, Row, RowSink,
    Source, Table, excerpt,
};
use int96::LostNanos;
use pandas::RangeIndex;

pub(super) fn read(source: Source, sink: RowSink) -> Result<Table> {
    let mut table = Table::new(Format::Parquet, Header::default());
    let Some(path) = &source.folder else {
        read_part(source.into_bytes()?, &Part::default(), &mut table, sink)?;
        return Ok(table);
    };
    let files = folder::files(path, &mut table)?;
    table.note(format!("{} parts", files.len()));
    for (path, part) in files {
        let bytes = std::fs::read(path).map_err(ReadError::from);
        let read = bytes.and_then(|bytes| read_part(bytes.into(), &part, &mut table, sink));
        read.map_err(|error| error.in_part(part.name))?;
    }
    Ok(table)
}

/// What a file's place in a folder says of it.
#[derive(Clone, Default)]
struct Part {
    name: Option<Arc<str>>,
    /// A column and its value for each `key=value` folder above it.
    partitions: Vec<(String, String)>,
}

/// Where a part has the cells of one of the table's columns.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Absent,
    Field(usize),
    Partition(&'a str),
    Range(&'a RangeIndex),
}

fn read_part(bytes: Bytes, part: &Part, table: &mut Table, sink: RowSink) -> Result<()> {
    sizes::check_schema(&bytes)?;
    let file = guarded(|| SerializedFileReader::new(bytes.clone()))?;
    sizes::check_groups(&bytes, file.metadata())?;
    let metadata = file.metadata().file_metadata();
    let fields = usable_fields(metadata.schema(), table)?;
    let index = pandas::index(metadata, part.name.is_some(), table);

    let mut named: Vec<_> = fields
        .iter()
        .enumerate()
        .map(|(at, field)| (field.name().trim(), Origin::Field(at)))
        .collect();
    named.extend(part.partitions.iter().map(|(key, value)| (&**key, Origin::Partition(value))));
    named.extend(index.range.iter().map(|range| (&*range.name, Origin::Range(range))));
    let origins = add_columns(&mut table.header, &named)?;
    let header = &mut table.header;
    header.index =
        header.index.or(header.names.iter().position(|name| Some(name) == index.name.as_ref()));

    let schema = Type::group_type_builder(metadata.schema().name()).with_fields(fields.clone());
    let mut records = guarded(|| file.get_row_iter(Some(schema.build()?)))?;
    let mut lost: Vec<_> = fields.iter().map(|field| LostNanos::of(&file, field.name())).collect();
    let (mut row, mut cell) = (Row::default(), String::new());
    for number in 0.. {
        let place = Place { part: part.name.clone(), ..Place::row(number) };
        let record = guarded(|| records.next().transpose());
        let Some(record) = record.map_err(|error| error.at(place.clone()))? else { break };
        let values = record.into_columns();
        row.reset(place);
        for (column, origin) in origins.iter().enumerate() {
            cell.clear();
            match *origin {
                Origin::Absent => {}
                Origin::Field(at) => {
                    let nanos =
                        lost[at].as_mut().map(|lost| guarded(|| lost.next())).transpose()?;
                    match (&values[at].1, nanos) {
                        (&Field::TimestampMillis(millis), Some(nanos)) => {
                            cells::write_moment(&mut cell, millis, nanos)
                        }
                        (value, _) => {
                            if cells::is_nested(value) {
                                row.nest();
                            }
                            cells::write(&mut cell, value, &fields[at]);
                        }
                    }
                }
                Origin::Partition(value) => cell.push_str(value),
                Origin::Range(range) => cell = range.label(number).to_string(),
            }
            if cell.len() > MAX_ROW_BYTES {
                let error = ReadError::limit("bytes in a cell", MAX_ROW_BYTES);
                return Err(error.at(header.place(row.start.clone(), column)));
            }
            row.push(&cell);
        }
        sink(Line { header, row: &row })?;
    }
    Ok(())
}

/// Leaves out, with a warning, the columns on whose values the `parquet` crate would panic.
fn usable_fields(schema: &Type, table: &mut Table) -> Result<Vec<TypePtr>> {
    let mut fields = Vec::new();
    for field in schema.get_fields() {
        let Some(kind) = cells::unusable_type(field) else {
            fields.push(field.clone());
            continue;
        };
        if table.report.columns.iter().all(|known| known.column != field.name()) {
            let name = excerpt(field.name());
            table.warn(
                Place::default(),
                format!("skipped {name}, whose type {kind} cannot be read"),
            );
            table.report.add(field.name(), ColumnRole::Unread);
        }
    }
    if fields.is_empty() {
        return Err(unreadable("it has no column of a type that can be read"));
    }
    Ok(fields)
}

/// Parts may differ in their columns and in the order of them, so columns are matched by name.
fn add_columns<'a>(header: &mut Header, named: &[(&str, Origin<'a>)]) -> Result<Vec<Origin<'a>>> {
    let mut origins = vec![Origin::Absent; header.names.len()];
    for &(name, origin) in named {
        let mut same = (0..origins.len()).filter(|&column| header.names[column] == name).peekable();
        let is_known = same.peek().is_some();
        match same.find(|&column| matches!(origins[column], Origin::Absent)) {
            Some(column) => origins[column] = origin,
            // Some writers keep a partition's column in the files too.
            None if is_known && !matches!(origin, Origin::Field(_)) => {}
            None => {
                header.push(name)?;
                origins.push(origin);
            }
        }
    }
    Ok(origins)
}

/// Runs `call` and turns a panic into an error: the `parquet` crate panics on some damaged files.
fn guarded<T>(call: impl FnOnce() -> Result<T, ParquetError>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(result) => result.map_err(|error| unreadable(&error.to_string())),
        Err(_) => Err(unreadable("it is damaged")),
    }
}

fn unreadable(cause: &str) -> ReadError {
    ReadError::syntax(format!("not readable as Parquet: {cause:.200}"))
}
