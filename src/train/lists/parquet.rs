//! The lists as a Parquet file.

use std::{fs::File, io, io::Write, path::Path, sync::Arc};

use parquet::{
    basic::Compression,
    data_type::{ByteArrayType, DataType, FloatType, Int32Type},
    errors::ParquetError,
    file::{
        properties::WriterProperties,
        reader::{FileReader, SerializedFileReader},
        writer::{SerializedFileWriter, SerializedRowGroupWriter},
    },
    schema::parser::parse_message_type,
};

use super::{COLUMNS, ListRow};

const SCHEMA: &str = "message lists {
    required binary user (STRING);
    required int32 rank;
    required binary item (STRING);
    required float score;
    required binary model_version (STRING);
}";
/// The rows that are in memory together.
const GROUP_ROWS: usize = 1 << 17;

pub(super) fn has_lists(path: &Path) -> bool {
    let reader = File::open(path).ok().and_then(|file| SerializedFileReader::new(file).ok());
    reader.is_some_and(|reader| {
        let columns = reader.metadata().file_metadata().schema_descr().columns();
        columns.iter().map(|column| column.name()).eq(COLUMNS)
    })
}

pub(super) fn write(
    out: impl Write + Send,
    lists: impl Iterator<Item = io::Result<Vec<ListRow>>>,
) -> io::Result<()> {
    let schema = Arc::new(parse_message_type(SCHEMA)?);
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut file = SerializedFileWriter::new(out, schema, properties.into())?;
    let (mut lists, mut rows) = (lists.peekable(), Vec::new());
    while let Some(list) = lists.next() {
        rows.extend(list?);
        if rows.len() >= GROUP_ROWS || lists.peek().is_none() {
            let mut group = file.next_row_group()?;
            column::<ByteArrayType>(&mut group, &rows, |row| row.user.as_str().into())?;
            column::<Int32Type>(&mut group, &rows, |row| row.rank)?;
            column::<ByteArrayType>(&mut group, &rows, |row| row.item.as_str().into())?;
            column::<FloatType>(&mut group, &rows, |row| row.score)?;
            column::<ByteArrayType>(&mut group, &rows, |row| row.model_version.as_str().into())?;
            group.close()?;
            rows.clear();
        }
    }
    file.close()?;
    Ok(())
}

/// Writes the schema's next column.
fn column<T: DataType>(
    group: &mut SerializedRowGroupWriter<impl Write + Send>,
    rows: &[ListRow],
    cell: impl Fn(&ListRow) -> T::T,
) -> Result<(), ParquetError> {
    let mut column = group.next_column()?.expect("the schema has a column for each field");
    column.typed::<T>().write_batch(&Vec::from_iter(rows.iter().map(cell)), None, None)?;
    column.close()
}
