//! Spark's usual timestamps, of which the `parquet` crate's record reader keeps only milliseconds.

use parquet::{
    basic::Type as PhysicalType,
    column::reader::{ColumnReaderImpl, get_typed_column_reader},
    data_type::Int96Type,
    errors::ParquetError,
    file::reader::FileReader,
};

const NANOS_IN_MILLI: u64 = 1_000_000;

/// Reads such a column a second time, beside the record reader.
pub(super) struct LostNanos<'a> {
    file: &'a dyn FileReader,
    column: usize,
    next_group: usize,
    reader: Option<ColumnReaderImpl<Int96Type>>,
}

impl<'a> LostNanos<'a> {
    /// `None` for a column of any other type.
    pub(super) fn of(file: &'a dyn FileReader, name: &str) -> Option<Self> {
        let columns = file.metadata().file_metadata().schema_descr().columns();
        let column = columns.iter().position(|column| {
            let is_single = column.path().parts() == [name] && column.max_rep_level() == 0;
            is_single && column.physical_type() == PhysicalType::INT96
        })?;
        Some(Self { file, column, next_group: 0, reader: None })
    }

    /// The nanoseconds past the next row's millisecond, or 0 if it has no value.
    pub(super) fn next(&mut self) -> Result<u32, ParquetError> {
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        loop {
            if let Some(reader) = &mut self.reader
                && let (1, ..) = reader.read_records(1, Some(&mut levels), None, &mut values)?
            {
                // The first two words are the nanoseconds of the day.
                let words = values.first().map_or(&[0, 0][..], |value| value.data());
                let of_day = u64::from(words[1]) << 32 | u64::from(words[0]);
                return Ok((of_day % NANOS_IN_MILLI) as u32);
            } else if self.next_group == self.file.num_row_groups() {
                return Err(ParquetError::EOF("a column of timestamps ends early".into()));
            }
            let group = self.file.get_row_group(self.next_group)?;
            self.reader = Some(get_typed_column_reader(group.get_column_reader(self.column)?));
            self.next_group += 1;
        }
    }
}
