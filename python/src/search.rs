//! `search`.

use burn_static::{BeamSearch, Error, ExactSearch, Rules, Scoring, bindings};
use pyo3::prelude::*;

use crate::{
    hits::{Found, exception},
    index::Index,
    model::Callback,
    options::with,
    rules::NamedRules,
    threads,
};

/// The arguments of `burn_static.search`, which has checked their types and how they combine.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    beam: usize,
    top_k: usize,
    widths: Vec<usize>,
    whole_row: bool,
    length_penalty: f32,
    /// A seed and a temperature.
    sampling: Option<(u64, f32)>,
    exact: bool,
    budget: Option<usize>,
    max_rows: Option<usize>,
}

type Results = Vec<Result<burn_static::Ranking, Error>>;

/// Searches on the caller's thread, where the model expects to run. `rules` has an entry for each
/// query.
#[pyfunction]
pub fn search(
    py: Python<'_>,
    model: Py<PyAny>,
    wants_nodes: bool,
    index: &Index,
    rules: Vec<Option<NamedRules>>,
    settings: Settings,
) -> PyResult<Vec<Found>> {
    threads::prepare_caller()?;
    let outcome = py.detach(|| {
        let (mut resolved, mut unknown) = (Vec::new(), Vec::new());
        for rules in rules {
            let (rules, names) =
                rules.map(|it| it.resolve(index.host().items())).unwrap_or_default();
            resolved.push(rules);
            unknown.push(names);
        }
        let results = settings.rank(&Callback::new(model, wants_nodes), index, &resolved)?;
        let found =
            |(result, unknown_items)| Found { result, index: index.host().clone(), unknown_items };
        Ok(results.into_iter().zip(unknown).map(found).collect())
    });
    outcome.map_err(|error: Error| {
        match error.model_error().and_then(|cause| cause.downcast_ref::<PyErr>()) {
            // The model's own exception, with its traceback.
            Some(raised) => raised.clone_ref(py),
            None => exception(&error),
        }
    })
}

impl Settings {
    fn rank(self, model: &Callback, index: &Index, rules: &[Rules]) -> Result<Results, Error> {
        let queries: Vec<usize> = (0..rules.len()).collect();
        let scoring = if self.whole_row { Scoring::Full } else { Scoring::Allowed };
        if self.exact {
            let mut search = ExactSearch::new(self.top_k).scoring(scoring);
            search = search.length_penalty(self.length_penalty);
            search = with(search, self.budget, ExactSearch::budget);
            search = with(search, self.max_rows, ExactSearch::max_rows);
            return search.rank(model, &queries, &index.on, rules);
        }
        let mut search = BeamSearch::new(self.beam).top_k(self.top_k).widths(self.widths);
        search = search.scoring(scoring).length_penalty(self.length_penalty);
        if let Some((seed, temperature)) = self.sampling {
            search = search.sampling(seed, temperature);
        }
        match search.rank(model, &queries, &index.on, rules) {
            Err(_) if model.is_foreign() => {
                bindings::rank_on_host(&search, model, &queries, &index.on, rules)
            }
            results => results,
        }
    }
}
