//! A table whose items have a vector in place of an ID.

use super::{
    arrays,
    collect::{self, Collected, IdReader},
    id_columns::IdColumns,
    layout::{self, Layout},
    usual,
};
use crate::{
    catalog::ReadOptions,
    table::{
        ColumnRole, Format, Line, ReadError, Result, Sample, Source, Table, Usual,
        array::{Matrix, Wanted},
        plainest,
    },
};

const VECTORS: Usual = Usual("embedding embeddings vector vectors emb features (value)");

pub(crate) const A_NUMBER: &str = "a finite number of at most 1e12";

/// Converts to `f32`, but rejects numbers so large that a sum of squares could overflow.
pub(crate) fn narrow(number: f64) -> Option<f32> {
    (number.abs() <= 1e12).then_some(number as f32)
}

/// Reads the items' vectors, from the ID columns of `options` if it names any.
pub(crate) fn read(source: Source, options: &ReadOptions) -> Result<Collected<Matrix<f32>>> {
    let is_safetensors = source.is_safetensors() || source.name().ends_with(".safetensors");
    let (role, flag) = (ColumnRole::Vector, "--vectors");
    let numbers = Wanted { expected: A_NUMBER, convert: narrow, role, flag, usual: VECTORS };
    if is_safetensors {
        return arrays::read(source, Format::Safetensors, &numbers, options);
    } else if let Some(format) = source.format(&options.file)?.filter(|it| it.is_array()) {
        return arrays::read(source, format, &numbers, options);
    }
    collect::read(source, options, &usual::expected(options, &[VECTORS]), role, |sample| {
        let columns = IdColumns::chosen(sample, options)?.map_or_else(|| find(sample), Ok)?;
        let matrix = Matrix { columns: 0, values: Vec::new() };
        Ok((matrix, Layout::around(columns, None, sample, options)?))
    })
}

fn find(sample: &Sample) -> Result<IdColumns> {
    let is_list = |cell: &str| cell.starts_with('[') && words(cell).all(is_number);
    let whole =
        plainest([sample.header.all(VECTORS), sample.select(|at| sample.mostly(at, is_list))]);
    // A column for each dimension, as pandas saves a matrix: `0,1,2` or `dim_0,dim_1`.
    let families = layout::level_families(sample.header).into_values();
    let spread = families.filter(|all| all.len() > 1 && sample.mostly(all[0], is_number));
    let whole = sample.readings("the vectors", "--vectors", &whole).settle()?.map(IdColumns::whole);
    whole.or(spread.max_by_key(Vec::len).map(IdColumns::new)).ok_or_else(|| {
        sample.missing("column of vectors", "choose one with --vectors, or embed text with --embed")
    })
}

impl IdReader for Matrix<f32> {
    type Ids = Self;

    fn push(&mut self, columns: &IdColumns, row: Line) -> Result<()> {
        let before = self.values.len();
        for &column in &columns.all {
            // A decimal comma must not split the one number of a column.
            let cell = row.get(column);
            for word in if columns.is_whole() { words(cell).collect() } else { vec![cell] } {
                let refuse = || ReadError::expected(A_NUMBER, word).at(row.place(column));
                self.values.push(word.parse().ok().and_then(narrow).ok_or_else(refuse)?);
            }
        }
        let got = self.values.len() - before;
        if before == 0 {
            self.columns = got;
        }
        if got == 0 || got != self.columns {
            let message = format!("expected {} numbers, got {got}", self.columns.max(1));
            return Err(ReadError::value(message).at(row.place(columns.first())));
        }
        Ok(())
    }

    fn finish(self, _: &mut Table) -> Result<Self> {
        Ok(self)
    }

    fn spell(vectors: &Self, item: usize) -> String {
        format!("{:?}", vectors.row(item))
    }

    fn keep(vectors: &Self, items: impl Iterator<Item = usize>) -> Result<Self> {
        let values = items.flat_map(|item| vectors.row(item)).copied().collect();
        Ok(Self { values, ..*vectors })
    }
}

fn words(cell: &str) -> impl Iterator<Item = &str> {
    let words = cell.split(|c: char| c.is_whitespace() || matches!(c, ',' | '[' | ']'));
    words.filter(|word| !word.is_empty())
}

fn is_number(word: &str) -> bool {
    word.parse::<f64>().is_ok()
}
