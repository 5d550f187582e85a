//! Items with a vector each, and their files.

use std::{fmt, path::Path};

use npyz::{WriteOptions, WriterBuilder};
use serde::{Deserialize, Serialize};

use crate::{
    Catalog, Error, atomic_file,
    catalog::{Items, ReadError, ReadErrorKind, ReadOptions, ReadReport, ReadWarning, vectors},
    table::{Place, Source},
};

const MAX_DIMENSIONS: usize = 1 << 16;

/// Items, each with a vector of the same length.
#[derive(Clone)]
pub struct Embeddings {
    pub(super) items: Items,
    pub(super) is_numbered: bool,
    /// `[items, dimensions]`
    pub(super) values: Vec<f32>,
    /// The embedding model, if this crate made the embeddings from text.
    pub(super) text_model: Option<TextModel>,
    pub(super) warnings: Vec<ReadWarning>,
    pub(super) report: Option<ReadReport>,
}

/// The model that made some embeddings.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TextModel {
    /// The model's name on the hub, or the full path of its folder.
    pub name: String,
    /// The columns that the model read.
    pub columns: Vec<String>,
    /// Its embedding of a fixed text. A name may come to mean other weights, and a folder may move.
    pub probe: Vec<f32>,
}

impl TextModel {
    /// Whether both are the same model, allowing for another backend's rounding.
    pub fn is_same(&self, other: &Self) -> bool {
        let distance: f32 = self.probe.iter().zip(&other.probe).map(|(a, b)| (a - b).powi(2)).sum();
        distance <= 1e-4 * self.probe.iter().map(|value| value * value).sum::<f32>()
    }
}

/// Options for reading [`Embeddings`]. Whatever is not set is detected from the file.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EmbeddingOptions {
    vectors: Option<String>,
    reading: ReadOptions,
}

impl EmbeddingOptions {
    /// Creates options that detect everything from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the array or the table column that holds the vectors, for a file that has several.
    pub fn vectors(self, name: impl Into<String>) -> Self {
        Self { vectors: Some(name.into()), ..self }
    }

    /// Sets how to read a table, as for a catalogue. The ID columns of `reading` are ignored.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Reads a file, or standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Embeddings, ReadError> {
        let source = Source::open(path.as_ref())?;
        let file = source.name().to_owned();
        let options = self.reading.clone().id_columns(&self.vectors);
        let in_file = |error: ReadError| error.in_file(&file);
        let read = vectors::read(source, &options).map_err(in_file)?;
        let (is_numbered, values, items, table) =
            (read.is_numbered(), read.ids.values, read.items, read.table);
        check_dimensions(values.len() / items.len()).map_err(in_file)?;
        let (warnings, report) = table.finish();
        Ok(Embeddings {
            items,
            is_numbered,
            values,
            text_model: None,
            warnings,
            report: Some(report),
        })
    }
}

impl Embeddings {
    /// Reads embeddings from a matrix or a table. A matrix is in `.npy`, `.npz`, `.pt` or
    /// safetensors, and its items are named by row number, from `"0"`. A table (Parquet, JSON or
    /// CSV) has a column of vectors, and its other columns are the items' names and attributes.
    /// [`EmbeddingOptions`] overrides what is detected.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        EmbeddingOptions::new().read(path)
    }

    /// Creates embeddings from concatenated vectors of length `dimensions`. The items are named by
    /// row number.
    pub fn from_flat(values: Vec<f32>, dimensions: usize) -> Result<Self, ReadError> {
        let refuse = |error: ReadError| error.in_file("the embeddings");
        check_dimensions(dimensions).map_err(refuse)?;
        if values.is_empty() || !values.len().is_multiple_of(dimensions) {
            let (expected, got) = (format!("whole rows of {dimensions} numbers"), values.len());
            return Err(refuse(ReadError::expected(&expected, &got.to_string())));
        }
        if let Some(at) = values.iter().position(|&value| vectors::narrow(value.into()).is_none()) {
            let place = Place::row((at / dimensions) as u64).column(at % dimensions + 1);
            return Err(refuse(
                ReadError::expected(vectors::A_NUMBER, &values[at].to_string()).at(place),
            ));
        }
        let numbered = Catalog::from_flat(vec![0; values.len() / dimensions], 1)
            .map_err(|error| refuse(ReadError::new(ReadErrorKind::Limit, error.to_string())))?;
        Ok(Self {
            items: numbered.items().clone(),
            is_numbered: true,
            values,
            text_model: None,
            warnings: Vec::new(),
            report: None,
        })
    }

    /// Names the rows, in order, in place of any names and attributes that they had.
    pub fn with_names(
        self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let named = Catalog::from_items(names.into_iter().map(|name| (name, [0])))?;
        let (names, vectors) = (named.len(), self.items.len());
        if names != vectors {
            return Err(Error::mismatch(format!("there are {names} names for {vectors} vectors")));
        }
        Ok(Self { items: named.items().clone(), is_numbered: false, ..self })
    }

    /// The items' names and attributes.
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// The length of each vector.
    pub fn dimensions(&self) -> usize {
        self.values.len() / self.items.len()
    }

    /// Warnings about things in the file that may be mistakes.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// A report on how the file was read, or `None` if the embeddings were made in memory.
    pub fn report(&self) -> Option<&ReadReport> {
        self.report.as_ref()
    }

    /// Writes the vectors as a `.npy` matrix with a row for each item. An existing file is replaced
    /// only if it is a `.npy` file.
    pub fn save_npy(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let (path, shape) = (path.as_ref(), [self.items.len() as u64, self.dimensions() as u64]);
        atomic_file::check_replaceable(path, "a .npy file", |start| start.starts_with(b"\x93NUMPY"))
            .and_then(|()| {
                atomic_file::write(path, |out| {
                    let mut npy =
                        WriteOptions::new().default_dtype().shape(&shape).writer(out).begin_nd()?;
                    npy.extend(self.values.iter().copied())?;
                    npy.finish()
                })
            })
            .map_err(Error::writing(path))
    }

    pub(super) fn row(&self, item: usize) -> &[f32] {
        &self.values[item * self.dimensions()..][..self.dimensions()]
    }

    pub(super) fn mean(&self) -> Vec<f32> {
        let mut sums = vec![0.0; self.dimensions()];
        for row in self.values.chunks(sums.len()) {
            sums.iter_mut().zip(row).for_each(|(sum, &value)| *sum += f64::from(value));
        }
        sums.iter().map(|sum| (sum / self.items.len() as f64) as f32).collect()
    }

    /// The sum of the squared distances from the mean.
    pub(super) fn squared_deviations(&self) -> f64 {
        let mean = self.mean();
        self.values.iter().zip(mean.iter().cycle()).map(|(a, b)| f64::from(a - b).powi(2)).sum()
    }
}

impl fmt::Debug for Embeddings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dimensions = self.dimensions();
        f.debug_struct("Embeddings")
            .field("items", &self.items)
            .field("dimensions", &dimensions)
            .finish()
    }
}

fn check_dimensions(dimensions: usize) -> Result<(), ReadError> {
    match dimensions {
        0 => Err(ReadError::new(ReadErrorKind::Empty, "the vectors are empty")),
        1..=MAX_DIMENSIONS => Ok(()),
        _ => Err(ReadError::limit("numbers in a vector", MAX_DIMENSIONS)),
    }
}
