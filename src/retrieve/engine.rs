//! A model bound to an index, behind a trait that hides its type.

use std::{any::Any, collections::HashSet, sync::Arc};

use super::{
    Answer, Effort, InputKind, ItemHit, Query, QueryError, RetrieveError, Servable,
    effort::proven_items,
    failure::Failure,
    filters::{BoostKey, Filters},
    settings::{Defaults, MAX_BATCH, Plan},
};
use crate::{DeviceIndex, ModelError, Ranking, Rules, search::SearchError};

/// A [`Servable::Input`].
pub(crate) type Input = Box<dyn Any + Send>;

pub(super) trait Engine: Send + Sync {
    fn index(&self) -> &DeviceIndex;

    fn input_kind(&self) -> InputKind;

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, RetrieveError>;

    /// For calls with up to so many queries.
    fn warm_up(&self, queries: usize) -> Result<(), ModelError>;

    /// `None` for a query that will be refused.
    #[cfg(feature = "http")]
    fn input(&self, query: &Query) -> Option<Input>;

    /// `inputs` has what [`input`](Self::input) has made of the first queries, if anything.
    fn retrieve(
        &self,
        queries: &[Query],
        inputs: Vec<Option<Input>>,
        filters: &Filters,
        defaults: Defaults,
        effort: &mut Effort,
    ) -> Vec<Result<Answer, QueryError>>;

    #[cfg(feature = "train")]
    fn rank(
        &self,
        queries: &[Query],
        filters: &Filters,
        defaults: Defaults,
    ) -> Vec<Result<Ranking, Failure>>;

    #[cfg(feature = "train")]
    fn batch_size(&self, query: &Query, defaults: Defaults) -> usize;

    #[cfg(feature = "train")]
    fn default_beam(&self) -> usize;

    #[cfg(feature = "train")]
    fn model(&self) -> &dyn Any;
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
        self.model.input_kind()
    }

    fn rebind(&self, index: DeviceIndex) -> Result<Arc<dyn Engine>, RetrieveError> {
        bind(self.original.clone(), index)
    }

    fn warm_up(&self, queries: usize) -> Result<(), ModelError> {
        self.model.warm_up(&self.index, queries.min(self.model.max_queries()).clamp(1, MAX_BATCH))
    }

    #[cfg(feature = "http")]
    fn input(&self, query: &Query) -> Option<Input> {
        query.check().and_then(|()| self.model.input_kind().check(query)).ok()?;
        Some(Box::new(self.model.input(query, self.index.index()).ok()?))
    }

    fn retrieve(
        &self,
        queries: &[Query],
        inputs: Vec<Option<Input>>,
        filters: &Filters,
        defaults: Defaults,
        effort: &mut Effort,
    ) -> Vec<Result<Answer, QueryError>> {
        let plan_of =
            |query: &Query| query.check().and_then(|()| Plan::of(query, &self.model, defaults));
        let finish = |query: &Query, ranking| self.answer(query, &ranking, effort);
        let answers =
            self.search(queries, inputs, filters, plan_of, finish).into_iter().zip(queries);
        answers.map(|(answer, query)| answer.map_err(|failure| failure.explain(query))).collect()
    }

    #[cfg(feature = "train")]
    fn rank(
        &self,
        queries: &[Query],
        filters: &Filters,
        defaults: Defaults,
    ) -> Vec<Result<Ranking, Failure>> {
        let plan_of = |query: &Query| Plan::of(query, &self.model, defaults);
        self.search(queries, Vec::new(), filters, plan_of, |_, ranking| ranking)
    }

    #[cfg(feature = "train")]
    fn batch_size(&self, query: &Query, defaults: Defaults) -> usize {
        Plan::of(query, &self.model, defaults).map_or(1, |plan| plan.batch)
    }

    #[cfg(feature = "train")]
    fn default_beam(&self) -> usize {
        self.model.default_beam()
    }

    #[cfg(feature = "train")]
    fn model(&self) -> &dyn Any {
        &self.model
    }
}

impl<M: Servable> Bound<M> {
    /// Searches in batches. Each ranking goes to `finish` at once, as it may hold very many items.
    fn search<T>(
        &self,
        queries: &[Query],
        mut made: Vec<Option<Input>>,
        filters: &Filters,
        plan_of: impl Fn(&Query) -> Result<Plan, QueryError>,
        mut finish: impl FnMut(&Query, Ranking) -> T,
    ) -> Vec<Result<T, Failure>> {
        let (mut groups, mut answers) = (Vec::<Group>::new(), Vec::with_capacity(queries.len()));
        for (place, query) in queries.iter().enumerate() {
            let plan = match plan_of(query) {
                Ok(plan) => plan,
                Err(error) => {
                    answers.push((place, Err(Failure::Refused(error))));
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
                    let input = made.get_mut(place).and_then(Option::take);
                    match self.prepare(&queries[place], input, filters) {
                        Ok(prepared) => {
                            valid.push(place);
                            inputs.push(prepared.0);
                            rules.push(prepared.1);
                        }
                        Err(error) => answers.push((place, Err(Failure::Refused(error)))),
                    }
                }
                let Some(top_k) = valid.iter().map(|&at| queries[at].wanted()).max() else {
                    continue;
                };
                let results = self.run(plan, top_k, &inputs, &rules);
                for (place, result) in valid.into_iter().zip(results) {
                    let result = result.map(|ranking| finish(&queries[place], ranking));
                    answers.push((place, result.map_err(Failure::Search)));
                }
            }
        }
        answers.sort_by_key(|&(place, _)| place);
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    fn prepare(
        &self,
        query: &Query,
        input: Option<Input>,
        filters: &Filters,
    ) -> Result<(M::Input, Rules), QueryError> {
        self.model.input_kind().check(query)?;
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
        match input.and_then(|input| input.downcast().ok()) {
            Some(input) => Ok((*input, rules)),
            None => Ok((self.model.input(query, index)?, rules)),
        }
    }

    fn run(
        &self,
        plan: &Plan,
        top_k: usize,
        inputs: &[M::Input],
        rules: &[Rules],
    ) -> Vec<Result<Ranking, SearchError>> {
        if inputs.len() == 1 || self.model.has_room(inputs, plan.prefixes(self.index.index())) {
            match plan.settings.rank(top_k, &self.model, inputs, &self.index, rules) {
                Ok(results) => return results,
                Err(error) if inputs.len() == 1 => return vec![Err(error)],
                // One input may have failed the model, or all together may not fit the device.
                Err(_) => {}
            }
        }
        let half = inputs.len() / 2;
        let mut results = self.run(plan, top_k, &inputs[..half], &rules[..half]);
        results.extend(self.run(plan, top_k, &inputs[half..], &rules[half..]));
        results
    }

    fn answer(&self, query: &Query, ranking: &Ranking, effort: &mut Effort) -> Answer {
        effort.add(ranking, query.wanted());
        let (index, mut named) = (self.index.index(), HashSet::new());
        let skipped = query.history.iter().flatten().filter(|name| !self.model.knows(name, index));
        let listed = query.allow.iter().flatten().chain(query.boosted().map(|(name, _)| name));
        let unknown = skipped.chain(listed.filter(|name| index.items().find(name).is_none()));
        Answer {
            hits: ItemHit::list(&ranking.hits, index.items(), query.wanted()),
            proven: proven_items(ranking).min(query.wanted()),
            unknown_items: unknown.filter(|&name| named.insert(name)).cloned().collect(),
            index_version: self.version.clone(),
        }
    }
}
