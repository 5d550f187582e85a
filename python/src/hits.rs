//! What a search found. It becomes Python objects only when it is read.

use burn_static::{Error, ErrorKind, Index, Ranking};
use pyo3::prelude::*;

use crate::{
    errors::{ModelError, QueryError},
    index::attributes_json,
};

#[pyclass(frozen, module = "burn_static._native")]
pub struct Found {
    pub result: Result<Ranking, Error>,
    pub index: Index,
    pub unknown_items: Vec<String>,
}

/// The fields of a Python `Hit` that are not derived from others, in order.
#[derive(IntoPyObject)]
struct HitFields<'a>(Vec<String>, f32, f32, &'a [u32]);

#[derive(IntoPyObject)]
struct Contents<'a> {
    hits: Vec<HitFields<'a>>,
    /// A JSON list, with those of each hit's first item.
    attributes: String,
    proven: usize,
    rows: usize,
    calls: usize,
    unknown_items: &'a [String],
}

#[pymethods]
impl Found {
    /// Raises the query's error, if it has one.
    fn read(&self) -> PyResult<Contents<'_>> {
        let (ranking, items) = (self.result.as_ref().map_err(exception)?, self.index.items());
        let name = |&item: &u32| items.name(item).map(String::from);
        let mut hits = Vec::with_capacity(ranking.hits.len());
        for hit in &ranking.hits {
            let names = hit.items().iter().filter_map(name).collect();
            hits.push(HitFields(names, hit.score(), hit.log_prob(), hit.tokens()));
        }
        Ok(Contents {
            hits,
            attributes: attributes_json(items, ranking.hits.iter().map(|hit| hit.items()[0]))?,
            proven: ranking.proven,
            rows: ranking.rows,
            calls: ranking.calls,
            unknown_items: &self.unknown_items,
        })
    }
}

/// The exception for an error that the model did not raise itself.
pub fn exception(error: &Error) -> PyErr {
    match error.kind() {
        ErrorKind::NotFinite { .. }
        | ErrorKind::Model
        | ErrorKind::Mismatch
        | ErrorKind::Device
        | ErrorKind::OutOfMemory => ModelError::new_err(error.to_string()),
        _ => QueryError::new_err(error.to_string()),
    }
}
