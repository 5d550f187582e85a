//! A model bound to an index, behind a trait that hides its type.

use std::{collections::HashSet, sync::Arc};

use super::{
    Answer, Effort, InputKind, ItemHit, Query, QueryError, RetrieveError, Servable,
    effort::proven_items,
    filters::{BoostKey, Filters},
    settings::{Defaults, Plan, Settings},
};
use crate::{DeviceIndex, Ranking, Rules, search::SearchError};

pub(super) trait Engine: Send + Sync {
    fn index(&self) -> &DeviceIndex;

    fn input_kind(&self) -> InputKind;

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, RetrieveError>;

    fn retrieve(
        &self,
        queries: &[Query],
        filters: &Filters,
        defaults: Defaults,
        effort: &mut Effort,
    ) -> Vec<Result<Answer, QueryError>>;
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

/// Queries that can share a search.
struct Group {
    plan: Plan,
    /// Prepared boosts are large, so a search keeps only one set of them alive.
    boosts: Option<BoostKey>,
    places: Vec<usize>,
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

    fn retrieve(
        &self,
        queries: &[Query],
        filters: &Filters,
        defaults: Defaults,
        effort: &mut Effort,
    ) -> Vec<Result<Answer, QueryError>> {
        let (mut groups, mut answers) = (Vec::<Group>::new(), Vec::with_capacity(queries.len()));
        for (place, query) in queries.iter().enumerate() {
            let plan = match query.check().and_then(|()| Plan::of(query, &self.model, defaults)) {
                Ok(plan) => plan,
                Err(error) => {
                    answers.push((place, Err(error)));
                    continue;
                }
            };
            let boosts =
                query.boost_by.as_ref().map(|by| BoostKey::new(by, query.condition.as_deref()));
            match groups.iter_mut().find(|group| group.plan == plan && group.boosts == boosts) {
                Some(group) => group.places.push(place),
                None => groups.push(Group { plan, boosts, places: vec![place] }),
            }
        }
        for Group { plan, places, .. } in &groups {
            for places in places.chunks(plan.batch) {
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
                let results = self.run(&plan.settings, top_k, &inputs, &rules);
                for (place, result) in valid.into_iter().zip(results) {
                    answers.push((place, self.answer(&queries[place], result, effort)));
                }
            }
        }
        answers.sort_by_key(|&(place, _)| place);
        answers.into_iter().map(|(_, answer)| answer).collect()
    }
}

impl<M: Servable> Bound<M> {
    fn prepare(&self, query: &Query, filters: &Filters) -> Result<(M::Input, Rules), QueryError> {
        self.model.reads().check(query)?;
        let (index, condition) = (self.index.index(), query.condition.as_deref());
        let find = |name: &String| index.items().find(name);
        let mut rules = Rules::new()
            .exclude(query.exclude.iter().flatten().filter_map(find))
            .prefix(query.prefix.iter().flatten().copied())
            .boost(query.boosted().filter_map(|(name, &amount)| Some((find(name)?, amount))));
        if let Some(allowed) = &query.allow {
            rules = rules.allow(allowed.iter().filter_map(find));
        }
        if query.sampling_field().is_some() {
            rules = rules.seed(query.seed.unwrap_or_else(rand::random));
        }
        let filter = match &query.boost_by {
            Some(by) => {
                let boosts = filters.boosts(by, condition)?;
                rules = rules.boost_by(&boosts);
                boosts.filter().cloned()
            }
            None => filters.get(condition)?,
        };
        if let Some(filter) = filter {
            rules = rules.filter(&filter);
        }
        Ok((self.model.input(query, index)?, rules))
    }

    fn run(
        &self,
        settings: &Settings,
        top_k: usize,
        inputs: &[M::Input],
        rules: &[Rules],
    ) -> Vec<Result<Ranking, SearchError>> {
        match settings.rank(top_k, &self.model, inputs, &self.index, rules) {
            Ok(results) => results,
            Err(error) if inputs.len() == 1 => vec![Err(error)],
            // One input may have failed the model, or all together may not fit the device.
            Err(_) => {
                let half = inputs.len() / 2;
                let mut results = self.run(settings, top_k, &inputs[..half], &rules[..half]);
                results.extend(self.run(settings, top_k, &inputs[half..], &rules[half..]));
                results
            }
        }
    }

    fn answer(
        &self,
        query: &Query,
        result: Result<Ranking, SearchError>,
        effort: &mut Effort,
    ) -> Result<Answer, QueryError> {
        let ranking = result.map_err(|error| explain(error, query))?;
        effort.add(&ranking, query.wanted());
        let (index, mut named) = (self.index.index(), HashSet::new());
        let skipped = query.history.iter().flatten().filter(|name| !self.model.knows(name, index));
        let listed = query.allow.iter().flatten().chain(query.boosted().map(|(name, _)| name));
        let unknown = skipped.chain(listed.filter(|name| index.items().find(name).is_none()));
        Ok(Answer {
            hits: ItemHit::list(&ranking.hits, index.items(), query.wanted()),
            proven: proven_items(&ranking).min(query.wanted()),
            unknown_items: unknown.filter(|&name| named.insert(name)).cloned().collect(),
            index_version: self.version.clone(),
        })
    }
}

fn explain(error: SearchError, query: &Query) -> QueryError {
    match (&error, query.sampling_field()) {
        (SearchError::TooManyCandidates { .. }, _) => QueryError::invalid("beam", error),
        // Sampling goes with neither nested IDs nor a length penalty.
        (SearchError::NestedIds { .. } | SearchError::Setting { .. }, Some(field)) => {
            QueryError::invalid(field, error)
        }
        // The search's own message has the query's place, which depends on its neighbours.
        (SearchError::NotFinite { level, .. }, _) => {
            QueryError::failed(format!("the model gave NaN or +inf at level {level}"))
        }
        _ => QueryError::failed(error),
    }
}
