//! A catalogue in an array, with a row for each item.

use super::{collect::Collected, usual::ITEM_KEYS};
use crate::{
    catalog::{Items, ReadOptions, names::NamesBuilder},
    table::{
        Format, Place, ReadError, ReadErrorKind, Result, Source, Usual,
        array::{self, Chosen, Matrix, NamedMatrix, Wanted},
    },
};

pub(super) fn read<T: Copy>(
    source: Source,
    format: Format,
    wanted: &Wanted<T>,
    options: &ReadOptions,
) -> Result<Collected<Matrix<T>>> {
    if options.id_columns.len() > 1 {
        return Err(ReadError::columns("an array has no columns to choose: each row is an ID"));
    }
    let chosen = Chosen {
        matrix: options.id_columns.first().map(String::as_str),
        names: options.name_column.as_deref(),
        usual_names: (!options.numbered).then_some([ITEM_KEYS, Usual("key name itemname")]),
        is_transposed: options.transposed == Some(true),
    };
    let NamedMatrix { matrix, names, mut table } = array::read(source, format, wanted, chosen)?;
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
