//! From an Arrow stream to a Parquet file, so that a table is read exactly as its file would be.

use std::{
    error::Error,
    fs::File,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::Arc,
};

use arrow_array::{
    RecordBatch, RecordBatchReader,
    ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader},
};
use arrow_schema::{DataType, Field, Schema, TimeUnit};
use parquet::{
    arrow::{ArrowWriter, arrow_writer::ArrowWriterOptions},
    file::metadata::KeyValue,
};
use pyo3::{prelude::*, types::PyCapsule};

use crate::errors::CatalogError;

type Failure = Box<dyn Error + Send + Sync>;

/// The rows to write between two looks for Ctrl-C.
const ROWS_AT_ONCE: usize = 1 << 16;

/// Writes the result of a table's `__arrow_c_stream__` to `path`.
#[pyfunction]
pub fn write_parquet(capsule: &Bound<'_, PyCapsule>, path: PathBuf) -> PyResult<()> {
    let pointer = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
    // SAFETY: by Arrow's PyCapsule interface, a capsule of that name holds such a stream. This
    // moves it out and leaves a released one, which the capsule's destructor allows.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
    // On this thread, since a stream may call Python. The writer panics on types that it lacks.
    let outcome = capsule.py().detach(|| catch_unwind(AssertUnwindSafe(|| write(stream, path))));
    let outcome = outcome.unwrap_or_else(|_| Err("a column has a type that Parquet lacks".into()));
    outcome.map_err(|error| match error.downcast::<PyErr>() {
        Ok(signal) => *signal,
        Err(cause) => CatalogError::new_err(format!("the table cannot be read: {cause}")),
    })
}

fn write(stream: FFI_ArrowArrayStream, path: PathBuf) -> Result<(), Failure> {
    let batches = RecordBatchStreamReader::try_new(stream)?;
    let given = batches.schema();
    let fields =
        given.fields().iter().map(|it| Field::new(it.name(), stored(it.data_type()), true));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let options = ArrowWriterOptions::new().with_skip_arrow_metadata(true);
    let mut writer =
        ArrowWriter::try_new_with_options(File::create(path)?, schema.clone(), options)?;
    // It describes a data frame's index, which may give the names.
    if let Some(pandas) = given.metadata().get("pandas") {
        writer.append_key_value_metadata(KeyValue::new("pandas".into(), pandas.to_string()));
    }
    for batch in batches {
        let mut columns = Vec::new();
        for (column, field) in batch?.columns().iter().zip(schema.fields()) {
            columns.push(arrow_cast::cast(column, field.data_type())?);
        }
        let batch = RecordBatch::try_new(schema.clone(), columns)?;
        for start in (0..batch.num_rows()).step_by(ROWS_AT_ONCE) {
            writer.write(&batch.slice(start, ROWS_AT_ONCE.min(batch.num_rows() - start)))?;
            Python::attach(|py| py.check_signals())?;
        }
    }
    writer.close()?;
    Ok(())
}

/// Parquet lacks some of Arrow's types of time, and the writer would store them as bare integers.
fn stored(kind: &DataType) -> DataType {
    match kind {
        DataType::Timestamp(TimeUnit::Second, zone) => {
            DataType::Timestamp(TimeUnit::Millisecond, zone.clone())
        }
        DataType::Time32(TimeUnit::Second) => DataType::Time32(TimeUnit::Millisecond),
        DataType::Date64 => DataType::Date32,
        DataType::Dictionary(_, values) => stored(values),
        other => other.clone(),
    }
}
