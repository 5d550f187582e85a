//! The searches of one batch. Most queries need one. Caps and quotas may ask for more.

use std::collections::HashMap;

use super::{
    Query, QueryError, Servable,
    batches::{Ready, Searches},
    failure::Failure,
    selection::Selection,
    settings::Plan,
};
use crate::{Error, ErrorKind, Ranking, Rules, models::sharing::Sharing};

/// A job that needs a search.
struct Pending<'a> {
    job: Ready<'a>,
    selection: Option<Selection<'a>>,
}

/// One search, with an entry in each vector for each of its queries.
struct Round<'a, I> {
    pending: Vec<Pending<'a>>,
    inputs: Vec<I>,
    rules: Vec<Rules>,
}

impl<'a, I> Round<'a, I> {
    fn new() -> Self {
        Self { pending: Vec::new(), inputs: Vec::new(), rules: Vec::new() }
    }

    fn push(&mut self, pending: Pending<'a>, input: I, rules: Rules) {
        self.pending.push(pending);
        self.inputs.push(input);
        self.rules.push(rules);
    }
}

impl<'a, M: Servable> Searches<'a, '_, M> {
    /// Finishes each job of `batch`. If a search of several jobs fails as a whole, returns those
    /// jobs and their inputs.
    pub(super) fn search_in_rounds(
        &mut self,
        plan: &Plan,
        batch: Vec<Ready<'a>>,
        inputs: Vec<M::Input>,
    ) -> Option<(Vec<Ready<'a>>, Vec<M::Input>)> {
        let mut round = self.first_round(batch, inputs);
        while !round.pending.is_empty() {
            let Round { pending, inputs, rules } = round;
            let asked = pending.iter().map(|it| plan.hits_for(it.job.query)).max().unwrap_or(0);
            let owners = pending.iter().map(|it| it.job.owner).collect();
            let cache_bytes = self.setup.budget.prefix_cache;
            let model = self.model.sharing(Sharing { owners, cache_bytes });
            let model = model.as_ref().unwrap_or(self.model);
            let results = match plan.settings.rank(asked, model, &inputs, self.index, &rules) {
                Ok(results) => results,
                Err(error) if pending.len() == 1 => vec![Err(error)],
                Err(error) if error.kind() == ErrorKind::Stopped => {
                    pending.iter().map(|_| Err(Error::stopped())).collect()
                }
                Err(_) => return Some((pending.into_iter().map(|it| it.job).collect(), inputs)),
            };
            drop(rules);
            round = Round::new();
            for ((pending, input), result) in pending.into_iter().zip(inputs).zip(results) {
                if let Some((pending, rules)) = self.settle(pending, result, asked) {
                    round.push(pending, input, rules);
                }
            }
        }
        None
    }

    /// The jobs that are still wanted and whose rules are sound.
    fn first_round(&mut self, batch: Vec<Ready<'a>>, inputs: Vec<M::Input>) -> Round<'a, M::Input> {
        let (filters, mut round) = (self.setup.filters, Round::new());
        // The cache may have no room for a filter that several of them share.
        let mut by_condition = HashMap::new();
        for (job, input) in batch.into_iter().zip(inputs) {
            if job.is_over() {
                (self.finish)(job.place, Err(Failure::Search(Error::stopped())));
                continue;
            }
            let query = job.query;
            let shared = by_condition.entry(query.condition.as_deref());
            let shared = shared.or_insert_with(|| filters.rules_for(query)).clone();
            match shared.and_then(|rules| self.begin(&job, rules)) {
                Ok((rules, selection)) => round.push(Pending { job, selection }, input, rules),
                Err(error) => (self.finish)(job.place, Err(Failure::Refused(error))),
            }
        }
        round
    }

    /// Returns the rules of a job's first search, built on the `shared` rules, and the job's
    /// selection if it has caps or quotas.
    fn begin(
        &self,
        job: &Ready<'a>,
        shared: Rules,
    ) -> Result<(Rules, Option<Selection<'a>>), QueryError> {
        let (query, items, filters) = (job.query, self.index.index().items(), self.setup.filters);
        let rules = self.with_lists(shared, query).watcher(job.watcher.clone());
        let seen = Vec::from_iter(query.seen().filter_map(|name| items.find(name)));
        let selection = match query.selects() {
            true => Some(Selection::new(query, rules.clone(), seen.clone(), items, filters)?),
            false => None,
        };
        Ok((filters.without(rules, seen)?, selection))
    }

    fn with_lists(&self, rules: Rules, query: &Query) -> Rules {
        let find = |name: &String| self.index.index().items().find(name);
        let mut rules = rules
            .exclude(query.exclude.iter().flatten().filter_map(find))
            .prefix(query.prefix.iter().flatten().copied())
            .boost(query.boosted().filter_map(|(name, &amount)| Some((find(name)?, amount))));
        if let Some(allowed) = &query.allow {
            rules = rules.allow(allowed.iter().filter_map(find));
        }
        if query.sampling_field().is_some() {
            rules = rules.seed(query.seed.unwrap_or_else(rand::random));
        }
        rules
    }

    /// Finishes a job with the `result` of a search for `asked` hits, or gives its next rules.
    fn settle(
        &mut self,
        Pending { job, selection }: Pending<'a>,
        result: Result<Ranking, Error>,
        asked: usize,
    ) -> Option<(Pending<'a>, Rules)> {
        let stopped = Failure::Search(Error::stopped());
        let outcome = match (selection, result) {
            (Some(mut selection), Ok(ranking)) => match selection.fill(ranking, asked) {
                true => Ok(selection.finish()),
                false if job.is_over() => selection.stop().ok_or(stopped),
                false => match selection.next_rules(self.setup.filters) {
                    Ok(rules) => return Some((Pending { job, selection: Some(selection) }, rules)),
                    Err(error) => Err(Failure::Refused(error)),
                },
            },
            (Some(selection), Err(error)) if error.kind() == ErrorKind::Stopped => {
                selection.stop().ok_or(stopped)
            }
            (_, result) => result.map_err(Failure::Search),
        };
        (self.finish)(job.place, outcome);
        None
    }
}
