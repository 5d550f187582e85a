//! From the rows of a file to a catalogue.

mod codes;
mod collect;
mod headerless;
mod layout;
mod sample;
mod spelling;
#[cfg(feature = "text")]
mod text_ids;
#[cfg(feature = "train")]
mod vectors;

use std::{io::Read, path::Path};

pub use collect::MAX_ATTRIBUTES;
#[cfg(feature = "text")]
pub(crate) use text_ids::TextCatalog;
#[cfg(feature = "train")]
pub(crate) use vectors::VectorCatalog;

use super::{
    Catalog, Format, Ids, Items, MAX_ID_LENGTH, ReadError, ReadErrorKind, ReadOptions, ReadWarning,
    input::{Expected, Place, Source, npy},
    names::Names,
};
use codes::Codes;

impl Catalog {
    /// Reads a file in any of the [`Format`]s, or standard input for `-`, and finds its columns.
    /// [`ReadOptions`] overrides what is found.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        ReadOptions::new().read(path)
    }
}

impl ReadOptions {
    /// Reads a catalogue from a file, or from standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Catalog, ReadError> {
        self.read_source(Source::open(path.as_ref())?)
    }

    /// Reads a catalogue from a stream. `name` stands for it in messages, and its ending, if it
    /// has one, tells the format.
    pub fn read_from(&self, reader: impl Read, name: &str) -> Result<Catalog, ReadError> {
        self.read_source(Source::new(reader, name)?)
    }

    fn read_source(&self, source: Source) -> Result<Catalog, ReadError> {
        let file = source.name().to_owned();
        let (mut catalog, first_row) = match source.format(self) {
            Some(Format::Npy) => (self.read_array(source), Place::row(0)),
            _ => {
                let is_column_name = &|name: &str| layout::is_column_name(name, self);
                let expected = Expected::names(is_column_name);
                let read = collect::read::<Codes>(source, self, &expected)?;
                let (ids, items, warnings) = (read.ids, read.items, read.warnings);
                (Ok(Catalog { ids, items, warnings }), read.first_row)
            }
        };
        if let Ok(catalog) = &mut catalog
            && starts_with_padding(&catalog.ids)
        {
            let message = "the first ID is all zeros and looks like padding; it is kept as an item";
            catalog.warnings.push(ReadWarning::new(first_row, message).in_file(&file));
        }
        catalog.map_err(|error| error.in_file(&file))
    }

    fn read_array(&self, source: Source) -> Result<Catalog, ReadError> {
        if self.name_column.is_some() || !self.id_columns.is_empty() {
            let message = "a NumPy array has no columns to choose: each row is an ID";
            return Err(ReadError::new(ReadErrorKind::Columns, message));
        }
        let matrix = npy::read(source, spelling::A_CODE, spelling::code_of)?;
        if matrix.columns > MAX_ID_LENGTH {
            return Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH));
        }
        let ids = Ids::from_flat(matrix.values, matrix.columns)
            .map_err(|error| ReadError::new(ReadErrorKind::Limit, error.to_string()))?;
        let items = Items::new(self.row_names(ids.len()), Vec::new());
        Ok(Catalog { ids, items, warnings: Vec::new() })
    }

    fn row_names(&self, len: usize) -> Names {
        Names::numbered_after(self.earlier.as_ref().map(|items| &items.names), len)
    }
}

/// Training code keeps row 0 for "no item". A sorted or exhaustive catalogue may start with zeros
/// too, but then the next ID starts like it.
fn starts_with_padding(ids: &Ids) -> bool {
    let first = ids.get(0);
    let is_zero = first.len() > 1 && first.iter().all(|&code| code == 0);
    is_zero && ids.len() > 1 && !ids.get(1).starts_with(&first[1..])
}
