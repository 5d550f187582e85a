//! A catalogue in an array, with a row for each item.

use super::{collect::Collected, usual::ITEM_KEYS};
use crate::{
    catalog::{Items, ReadOptions, names::NamesBuilder},
    table::{
        ColumnRole, Format, Place, ReadError, ReadErrorKind, Source, Usual,
        array::{self, Matrix, NamedMatrix, Wanted},
    },
};

/// What the values of an array must be.
pub(super) struct Values<T> {
    pub(super) expected: &'static str,
    pub(super) convert: fn(f64) -> Option<T>,
    pub(super) role: ColumnRole,
    /// The flag that chooses the array among others, and the plain names that it usually has.
    pub(super) flag: &'static str,
    pub(super) usual: Usual,
}

pub(super) fn read<T: Copy>(
    source: Source,
    format: Format,
    values: Values<T>,
    options: &ReadOptions,
) -> Result<Collected<Matrix<T>>, ReadError> {
    let Values { expected, convert, role, flag, usual } = values;
    if options.id_columns.len() > 1 {
        return Err(ReadError::columns("an array has no columns to choose: each row is an ID"));
    }
    let wanted = Wanted {
        expected,
        convert,
        role,
        chosen: options.id_columns.first().map(String::as_str),
        flag,
        usual,
        chosen_names: options.name_column.as_deref(),
        usual_names: (!options.numbered).then_some([ITEM_KEYS, Usual("key name itemname")]),
        is_transposed: options.transposed == Some(true),
    };
    let NamedMatrix { matrix, names, mut table } = array::read(source, format, &wanted)?;
    let names = names.map(|names| {
        let mut builder = NamesBuilder::default();
        names.iter().for_each(|name| builder.push(name));
        builder.finish()
    });
    let names = options.final_names(names, matrix.rows(), &mut table)?;
    names.check_distinct().map_err(|e| ReadError::new(ReadErrorKind::Conflict, e.to_string()))?;
    table.report.counts.push(("items", matrix.rows()));
    let items = Items::new(names, Vec::new());
    Ok(Collected { ids: matrix, items, table, first_row: Place::row(0) })
}
