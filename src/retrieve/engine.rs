//! A model bound to an index, behind a trait that hides its type.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use super::{
    Answer, InputKind, ItemHit, Query, QueryError, RetrieveError, Servable, filters::Filters,
};
use crate::{DeviceIndex, Hit, Rules, search::SearchError};

/// The most queries in one search. It also bounds the filters that are alive at once.
const MAX_BATCH: usize = 256;

pub(super) trait Engine: Send + Sync {
    fn index(&self) -> &DeviceIndex;

    fn input_kind(&self) -> InputKind;

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, RetrieveError>;

    fn retrieve(&self, queries: &[Query], filters: &Filters) -> Vec<Result<Answer, QueryError>>;
}

pub(super) fn bind(
    original: impl Servable,
    index: DeviceIndex,
) -> Result<Arc<dyn Engine>, RetrieveError> {
    let mut model = original.clone();
    let index = model.bind(index).map_err(RetrieveError::Unsuited)?;
    let version = index.index().version().to_string();
    Ok(Arc::new(Bound { original, model, index, version }))
}

struct Bound<M> {
    original: M,
    model: M,
    index: DeviceIndex,
    version: String,
}

impl<M: Servable> Engine for Bound<M> {
    fn index(&self) -> &DeviceIndex {
        &self.index
    }

    fn input_kind(&self) -> InputKind {
        self.model.reads()
    }

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, RetrieveError> {
        bind(self.original.clone(), index)
    }

    fn retrieve(&self, queries: &[Query], filters: &Filters) -> Vec<Result<Answer, QueryError>> {
        // The beam width changes what is found, so only queries of one width share a search.
        let mut by_beam = BTreeMap::<usize, Vec<usize>>::new();
        for (place, query) in queries.iter().enumerate() {
            let beam = query.beam.unwrap_or(self.model.default_beam().max(query.wanted()));
            by_beam.entry(beam).or_default().push(place);
        }
        let mut answers = Vec::with_capacity(queries.len());
        for (beam, places) in by_beam {
            let batch = (self.model.max_rows() / beam.max(1)).min(self.model.max_queries());
            let batch = batch.clamp(1, MAX_BATCH);
            for places in places.chunks(batch) {
                let (mut valid, mut inputs, mut rules) = (Vec::new(), Vec::new(), Vec::new());
                for &place in places {
                    match self.prepare(&queries[place], filters) {
                        Ok(prepared) => {
                            valid.push(place);
                            inputs.push(prepared.0);
                            rules.push(prepared.1);
                        }
                        Err(error) => answers.push((place, Err(error))),
                    }
                }
                let Some(top_k) = valid.iter().map(|&at| queries[at].wanted()).max() else {
                    continue;
                };
                for (place, hits) in valid.into_iter().zip(self.run(beam, top_k, &inputs, &rules)) {
                    answers.push((place, hits.map(|hits| self.answer(&queries[place], &hits))));
                }
            }
        }
        answers.sort_by_key(|&(place, _)| place);
        answers.into_iter().map(|(_, answer)| answer).collect()
    }
}

impl<M: Servable> Bound<M> {
    fn prepare(&self, query: &Query, filters: &Filters) -> Result<(M::Input, Rules), QueryError> {
        query.check()?;
        self.model.reads().check(query)?;
        let index = self.index.index();
        let excluded = query.exclude.iter().flatten().filter_map(|name| index.items().find(name));
        let mut rules =
            Rules::new().exclude(excluded).prefix(query.prefix.iter().flatten().copied());
        if let Some(filter) = filters.get(query.condition.as_deref())? {
            rules = rules.filter(&filter);
        }
        Ok((self.model.input(query, index)?, rules))
    }

    /// A larger `top_k` only makes a search go on for longer: the first hits stay the same.
    fn run(
        &self,
        beam: usize,
        top_k: usize,
        inputs: &[M::Input],
        rules: &[Rules],
    ) -> Vec<Result<Vec<Hit>, QueryError>> {
        let search = self.model.search(beam).top_k(top_k);
        match search.run_with(&self.model, inputs, &self.index, rules) {
            Ok(results) => results.into_iter().map(|hits| hits.map_err(explain)).collect(),
            Err(error) if inputs.len() == 1 => vec![Err(explain(error))],
            // One input may have failed the model, or all together may not fit the device.
            Err(_) => {
                let half = inputs.len() / 2;
                let mut results = self.run(beam, top_k, &inputs[..half], &rules[..half]);
                results.extend(self.run(beam, top_k, &inputs[half..], &rules[half..]));
                results
            }
        }
    }

    fn answer(&self, query: &Query, hits: &[Hit]) -> Answer {
        let (index, mut named) = (self.index.index(), HashSet::new());
        let history = query.history.iter().flatten();
        let unknown = history.filter(|&name| !self.model.knows(name, index) && named.insert(name));
        Answer {
            hits: ItemHit::list(hits, index.items(), query.wanted()),
            unknown_items: unknown.cloned().collect(),
            index_version: self.version.clone(),
        }
    }
}

fn explain(error: SearchError) -> QueryError {
    match error {
        SearchError::TooManyCandidates { .. } => QueryError::invalid("beam", error),
        // The search's own message has the query's place, which depends on its neighbours.
        SearchError::NotFinite { level, .. } => {
            QueryError::failed(format!("the model gave NaN or +inf at level {level}"))
        }
        _ => QueryError::failed(error),
    }
}
