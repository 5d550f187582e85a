//! From the rows of a file to a catalogue.

mod arrays;
mod attributes;
mod codes;
mod collect;
#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(crate) mod descriptions;
mod find_id;
mod id_columns;
mod join;
mod layout;
mod name_column;
mod places;
pub(crate) mod spelling;
#[cfg(feature = "text")]
mod tagged;
#[cfg(feature = "text")]
mod text_ids;
pub(crate) mod usual;
#[cfg(feature = "train")]
pub(crate) mod vectors;

use std::{io::Read, path::Path};

pub(super) use attributes::attribute_name;
pub use join::Attributes;
#[cfg(feature = "text")]
pub(crate) use text_ids::TextCatalog;

use super::{
    Catalog, Ids, MAX_ID_LENGTH, ReadOptions,
    names::{Names, row_number},
};
use crate::table::{
    ColumnRole, Format, ReadError, ReadErrorKind, Readings, Result, Source, Table, array::Wanted,
};
use codes::Codes;
use collect::Collected;

/// An array with longer rows than this, and fewer of them than that, may have a row for each level.
const USUAL_LEVELS: usize = 8;

impl Catalog {
    /// Reads a file in any of the [`Format`]s, or standard input for `-`, and finds its columns.
    /// [`ReadOptions`] overrides what is found.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        ReadOptions::new().read(path)
    }
}

impl ReadOptions {
    /// Reads a catalogue from a file, from a folder of Parquet parts, or from standard input for
    /// `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Catalog, ReadError> {
        self.read_source(Source::open(path.as_ref())?)
    }

    /// Reads a catalogue from a stream. `name` stands for it in messages, and its ending, if it
    /// has one, tells the format.
    pub fn read_from(&self, reader: impl Read, name: &str) -> Result<Catalog, ReadError> {
        self.read_source(Source::new(reader, name)?)
    }

    fn read_source(&self, source: Source) -> Result<Catalog> {
        let file = source.name().to_owned();
        let Collected { ids, items, mut table, first_row } =
            self.read_ids(source).map_err(|error| error.in_file(&file))?;
        if starts_with_padding(&ids) {
            let message = "the first ID is all zeros and looks like padding; it is kept as an item";
            table.warn(first_row, message);
        }
        let (warnings, report) = table.finish();
        Ok(Catalog { ids, items, warnings, report: Some(report) })
    }

    fn read_ids(&self, source: Source) -> Result<Collected<Ids>> {
        let (format, expected) = (source.format(&self.file)?, usual::expected(self, &[]));
        let Some(format) = format.filter(|it| it.is_array() && *it != Format::Safetensors) else {
            return collect::read(source, self, &expected, ColumnRole::Id, |it| {
                Codes::start(it, self)
            });
        };
        let codes = Wanted {
            expected: spelling::A_CODE,
            convert: spelling::code_of,
            role: ColumnRole::Id,
            flag: "--id-column",
            usual: usual::IDS,
        };
        let Collected { ids: matrix, items, table, first_row } =
            arrays::read(source, format, &codes, self)?;
        let (rows, columns) = (matrix.rows(), matrix.columns);
        let is_wide = rows > 1 && columns > rows.max(USUAL_LEVELS) && self.transposed.is_none();
        Readings::of("the array")
            .or(true, (), format!("{rows} items of {columns} codes"), "--no-transpose")
            .or(is_wide, (), format!("{columns} items of {rows} codes"), "--transpose")
            .settle()?;
        if columns > MAX_ID_LENGTH {
            return Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH));
        }
        let ids = Ids::from_flat(matrix.values, columns)
            .map_err(|error| ReadError::new(ReadErrorKind::Limit, error.to_string()))?;
        Ok(Collected { ids, items, table, first_row })
    }

    /// The names of `len` items, of which the file has `own` or none.
    fn final_names(&self, own: Option<Names>, len: usize, table: &mut Table) -> Result<Names> {
        let Some(own) = own else {
            let names = match self.count_from {
                Some(first) => Names::from_numbers((0..len).map(|row| first + row)),
                None => Names::numbered_after(self.earlier.as_ref().map(|items| &items.names), len),
            };
            let first = names.get(0).unwrap_or_default();
            table.note(format!("named by row, from {first}"));
            return Ok(names);
        };
        let Some(first) = self.count_from else { return Ok(own) };
        let mut numbers = Vec::with_capacity(len);
        for name in (0..len).filter_map(|item| own.get(item)) {
            let refuse = || ReadError::expected("numbers as names for --count-from", &name);
            numbers.push(
                row_number(&name)
                    .filter(|&number| number <= u32::MAX as usize)
                    .ok_or_else(refuse)?,
            );
        }
        let lowest = numbers.iter().copied().min().unwrap_or(0);
        table.note(format!("the names count from {first} in place of {lowest}"));
        Ok(Names::from_numbers(numbers.into_iter().map(|number| number - lowest + first)))
    }
}

/// Training code keeps row 0 for "no item". A sorted or exhaustive catalogue may start with zeros
/// too, but then the next ID starts like it.
fn starts_with_padding(ids: &Ids) -> bool {
    let first = ids.get(0);
    let is_zero = first.len() > 1 && first.iter().all(|&code| code == 0);
    is_zero && ids.len() > 1 && !ids.get(1).starts_with(&first[1..])
}
