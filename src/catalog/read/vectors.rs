//! A table whose items have a vector in place of an ID.

use super::{
    arrays,
    collect::{self, Collected, IdReader},
    layout::{self, IdColumns, Layout},
    usual,
};
use crate::{
    catalog::{Items, ReadOptions, names::Names},
    table::{
        ColumnRole, Expected, Format, Header, ReadError, Row, Sample, Source, Table, Usual,
        plainest,
    },
};

const VECTORS: Usual = Usual("embedding embeddings vector vectors emb features (value)");

pub(crate) struct VectorCatalog {
    pub(crate) items: Items,
    /// Whether the names are only the rows' numbers.
    pub(crate) is_numbered: bool,
    /// `[items, dimensions]`
    pub(crate) values: Vec<f32>,
    pub(crate) table: Table,
}

impl VectorCatalog {
    pub(crate) const A_NUMBER: &str = "a finite number of at most 1e12";

    /// Larger numbers could overflow a sum of squares.
    pub(crate) fn narrow(number: f64) -> Option<f32> {
        (number.abs() <= 1e12).then_some(number as f32)
    }

    /// The ID columns of `options` are those of the vectors.
    pub(crate) fn read(source: Source, options: &ReadOptions) -> Result<Self, ReadError> {
        let is_safetensors = source.is_safetensors() || source.name().ends_with(".safetensors");
        let format = if is_safetensors {
            Some(Format::Safetensors)
        } else {
            source.format(&options.file)?
        };
        let (values, items, table) = if let Some(format) = format.filter(|format| format.is_array())
        {
            let numbers = arrays::Values {
                expected: Self::A_NUMBER,
                convert: Self::narrow,
                role: ColumnRole::Vector,
                flag: "--vectors",
                usual: VECTORS,
            };
            let Collected { ids, items, table, .. } =
                arrays::read(source, format, numbers, options)?;
            (ids.values, items, table)
        } else {
            let is_column_name =
                &|name: &str| usual::is_column_name(name, options) || VECTORS.has(name);
            let Collected { ids, items, table, .. } =
                collect::read::<Vectors>(source, options, &Expected::names(is_column_name))?;
            (ids.values, items, table)
        };
        let is_numbered = matches!(items.names, Names::Numbered(_));
        Ok(Self { items, is_numbered, values, table })
    }
}

#[derive(Default)]
struct Vectors {
    dimensions: usize,
    values: Vec<f32>,
}

impl Vectors {
    fn get(&self, item: usize) -> &[f32] {
        &self.values[item * self.dimensions..][..self.dimensions]
    }
}

impl IdReader for Vectors {
    type Ids = Self;
    const ROLE: ColumnRole = ColumnRole::Vector;

    fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout), ReadError> {
        let is_list = |cell: &str| cell.starts_with('[') && words(cell).all(is_number);
        let whole =
            plainest([sample.header.all(VECTORS), sample.select(|at| sample.mostly(at, is_list))]);
        // A column for each dimension, as pandas saves a matrix: `0,1,2` or `dim_0,dim_1`.
        let families = layout::level_families(sample.header).into_values();
        let spread = families
            .filter(|all| all.len() > 1 && sample.mostly(all[0], is_number))
            .max_by_key(Vec::len);
        let columns = match IdColumns::chosen(sample, options)? {
            Some(chosen) => Some(chosen),
            None => {
                sample.readings("the vectors", "--vectors", &whole).settle()?.map(IdColumns::Whole)
            }
        };
        let columns = columns.or(spread.map(IdColumns::Levels)).ok_or_else(|| {
            ReadError::columns(format!(
                "found no column of vectors ({}): choose one with --vectors, or embed text with --embed",
                sample.header.describe(sample.width)
            ))
        })?;
        Ok((Self::default(), Layout::around(columns, None, sample, options)?))
    }

    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        let before = self.values.len();
        let mut add = |column: usize, word: &str| {
            let value = word.parse().ok().and_then(VectorCatalog::narrow);
            let refuse = || ReadError::expected(VectorCatalog::A_NUMBER, word);
            self.values.push(value.ok_or_else(|| refuse().at(row.place(header, column)))?);
            Ok::<_, ReadError>(())
        };
        match columns {
            IdColumns::Levels(all) => all.iter().try_for_each(|&at| add(at, row.get(at)))?,
            one => words(row.get(one.first())).try_for_each(|word| add(one.first(), word))?,
        }
        let got = self.values.len() - before;
        if before == 0 {
            self.dimensions = got;
        }
        if got == 0 || got != self.dimensions {
            let message = format!("expected {} numbers, got {got}", self.dimensions.max(1));
            let place = row.place(header, columns.first());
            return Err(ReadError::value(message).at(place));
        }
        Ok(())
    }

    fn finish(self, _: &mut Table) -> Result<Self, ReadError> {
        Ok(self)
    }

    fn spell(vectors: &Self, item: usize) -> String {
        format!("{:?}", vectors.get(item))
    }

    fn keep(vectors: &Self, items: impl Iterator<Item = usize>) -> Result<Self, ReadError> {
        let values = items.flat_map(|item| vectors.get(item)).copied().collect();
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
