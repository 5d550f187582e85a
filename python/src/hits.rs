//! What a search returns. A hit becomes a Python object only when it is asked for.

use burn_static::{Index, search::SearchError};
use pyo3::{
    exceptions::PyBaseException,
    prelude::*,
    types::{PyIterator, PyList},
};

use crate::{
    errors::{ModelError, QueryError},
    index,
};

/// An ID of the catalogue, with its items and its score.
#[pyclass(frozen, module = "burn_static")]
pub struct Hit {
    hit: burn_static::Hit,
    index: Index,
}

#[pymethods]
impl Hit {
    /// The name of the first of `items`.
    #[getter]
    fn item(&self) -> String {
        self.name(self.hit.items()[0])
    }

    /// The names of all allowed items that have this ID, in the catalogue's order.
    #[getter]
    fn items(&self) -> Vec<String> {
        self.hit.items().iter().map(|&item| self.name(item)).collect()
    }

    /// The attributes of `item`.
    #[getter]
    fn attributes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        index::attributes(py, self.index.items(), self.hit.items()[0])
    }

    /// The ID, in the catalogue's codes.
    #[getter]
    fn codes(&self) -> &[u32] {
        self.hit.tokens()
    }

    /// What hits are ranked by: `log_prob`, after any length penalty, plus any boost.
    #[getter]
    fn score(&self) -> f32 {
        self.hit.score()
    }

    /// The sum of the tokens' log-probabilities.
    #[getter]
    fn log_prob(&self) -> f32 {
        self.hit.log_prob()
    }

    fn __repr__(&self) -> String {
        format!("Hit(item={:?}, score={}, codes={:?})", self.item(), self.score(), self.codes())
    }
}

impl Hit {
    fn name(&self, item: u32) -> String {
        self.index.items().name(item).unwrap_or_default().into()
    }
}

/// One query's hits, best first. It can be indexed and iterated like a list.
///
/// If the query failed, reading anything but `error` raises that error.
#[pyclass(frozen, sequence, module = "burn_static")]
pub struct Ranking {
    result: Result<burn_static::Ranking, SearchError>,
    index: Index,
    /// The names in `allow` and `boost` that the index does not have.
    #[pyo3(get)]
    unknown_items: Vec<String>,
    hits: std::sync::OnceLock<Vec<Py<Hit>>>,
}

impl Ranking {
    pub fn new(
        result: Result<burn_static::Ranking, SearchError>,
        index: &Index,
        unknown_items: Vec<String>,
    ) -> Self {
        Self { result, index: index.clone(), unknown_items, hits: Default::default() }
    }

    fn ranking(&self) -> PyResult<&burn_static::Ranking> {
        self.result.as_ref().map_err(exception)
    }
}

/// The exception for an error that the model did not raise itself.
pub fn exception(error: &SearchError) -> PyErr {
    match error {
        SearchError::NotFinite { .. } | SearchError::Model { .. } | SearchError::Device(_) => {
            ModelError::new_err(error.to_string())
        }
        _ => QueryError::new_err(error.to_string()),
    }
}

#[pymethods]
impl Ranking {
    /// The hits as a list.
    #[getter]
    fn hits<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        if let Some(hits) = self.hits.get() {
            return PyList::new(py, hits);
        }
        let mut hits = Vec::new();
        for hit in &self.ranking()?.hits {
            hits.push(Py::new(py, Hit { hit: hit.clone(), index: self.index.clone() })?);
        }
        PyList::new(py, self.hits.get_or_init(|| hits))
    }

    /// How many of the first hits are certainly the best of all allowed items.
    #[getter]
    fn proven(&self) -> PyResult<usize> {
        Ok(self.ranking()?.proven)
    }

    /// The prefixes that the model was asked about.
    #[getter]
    fn rows(&self) -> PyResult<usize> {
        Ok(self.ranking()?.rows)
    }

    /// The calls of the model in which the query had a row.
    #[getter]
    fn calls(&self) -> PyResult<usize> {
        Ok(self.ranking()?.calls)
    }

    /// Why the query failed, or `None`.
    #[getter]
    fn error(&self, py: Python<'_>) -> Option<Py<PyBaseException>> {
        self.ranking().err().map(|error| error.into_value(py))
    }

    fn __len__(&self) -> PyResult<usize> {
        Ok(self.ranking()?.hits.len())
    }

    fn __getitem__<'py>(&self, at: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        self.hits(at.py())?.into_any().get_item(at)
    }

    fn __iter__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyIterator>> {
        self.hits(py)?.try_iter()
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(match &self.result {
            Ok(ranking) => format!("Ranking({}, proven={})", self.hits(py)?, ranking.proven),
            Err(error) => format!("Ranking(error={:?})", error.to_string()),
        })
    }
}
