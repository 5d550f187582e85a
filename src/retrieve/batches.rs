//! Groups queries into batches that can share a search and that fit the memory budget.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use rayon::prelude::*;

use super::{
    Query, QueryError, Servable,
    engine::Input,
    failure::Failure,
    filters::{BoostKey, Filters},
    settings::{Defaults, Plan},
};
use crate::{
    DeviceIndex, Error, Ranking,
    device::sizes::is_gpu,
    memory::{Budget, MIB},
    models::sharing::Owner,
    search::watch::Watcher,
};

/// One query to search.
pub(crate) struct Job<'a> {
    pub query: &'a Query,
    /// The model's input for the query, if the same retriever has already prepared it.
    pub input: Option<Input>,
    /// Set by a server.
    pub client: Option<Client>,
}

/// The client that sent a query to a server.
pub(crate) struct Client {
    pub watcher: Arc<dyn Watcher>,
    /// No other request has this number.
    pub request: u64,
}

impl<'a> From<&'a Query> for Job<'a> {
    fn from(query: &'a Query) -> Self {
        Self { query, input: None, client: None }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Setup<'a> {
    pub filters: &'a Filters,
    pub defaults: Defaults,
    pub budget: &'a Budget,
    /// False within another search's pause, whose memory this thread holds.
    pub may_wait: bool,
}

/// A callback that gets each job's position and result as soon as the job ends, since a ranking may
/// hold very many items.
pub(crate) type Finish<'a> = &'a mut dyn FnMut(usize, Result<Ranking, Failure>);

pub(super) struct Searches<'a, 'f, M> {
    pub model: &'a M,
    pub index: &'a DeviceIndex,
    pub setup: Setup<'a>,
    pub finish: Finish<'f>,
}

/// Jobs that can share a search, each with its place.
struct Group<'a> {
    plan: Plan,
    /// Prepared boosts are large, so a search keeps only one set of them alive.
    boosts: Option<BoostKey>,
    jobs: Vec<(usize, Job<'a>)>,
}

/// A job whose input has been made.
pub(super) struct Ready<'a> {
    pub place: usize,
    pub query: &'a Query,
    pub watcher: Option<Arc<dyn Watcher>>,
    pub owner: Owner,
}

type Prepared<'a, I> = Result<(Ready<'a>, I), QueryError>;

impl Ready<'_> {
    pub fn is_over(&self) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| watcher.is_over())
    }
}

/// The watcher of a query that has a timeout, outside a server.
#[derive(Debug)]
struct Deadline {
    start: Instant,
    timeout: Duration,
}

impl Watcher for Deadline {
    fn is_over(&self) -> bool {
        self.start.elapsed() >= self.timeout
    }

    fn is_late(&self) -> bool {
        self.start.elapsed() > self.timeout / 2
    }
}

impl<'a, M: Servable> Searches<'a, '_, M> {
    pub fn run_all(mut self, jobs: Vec<Job<'a>>) {
        for Group { plan, jobs, .. } in self.groups(jobs) {
            let mut jobs = jobs.into_iter().peekable();
            while jobs.peek().is_some() {
                let (mut batch, mut inputs) = (Vec::new(), Vec::new());
                for (place, prepared) in self.prepare_all(jobs.by_ref().take(plan.batch).collect())
                {
                    match prepared {
                        Ok((ready, input)) => {
                            batch.push(ready);
                            inputs.push(input);
                        }
                        Err(error) => (self.finish)(place, Err(Failure::Refused(error))),
                    }
                }
                if !batch.is_empty() {
                    self.run(&plan, batch, inputs);
                }
            }
        }
    }

    fn groups<'j>(&mut self, jobs: Vec<Job<'j>>) -> Vec<Group<'j>> {
        let mut groups = Vec::<Group>::new();
        for (place, job) in jobs.into_iter().enumerate() {
            let query = job.query;
            let plan = match Plan::of(query, self.model, self.setup.defaults) {
                Ok(plan) => plan,
                Err(error) => {
                    (self.finish)(place, Err(Failure::Refused(error)));
                    continue;
                }
            };
            let boosts =
                query.boost_by.as_ref().map(|by| BoostKey::new(by, query.condition.as_deref()));
            match groups.iter_mut().find(|group| group.plan == plan && group.boosts == boosts) {
                Some(group) => group.jobs.push((place, job)),
                None => groups.push(Group { plan, boosts, jobs: vec![(place, job)] }),
            }
        }
        groups
    }

    /// Prepares each job's input. A GPU is idle while prompts are tokenised, so with a GPU this
    /// uses all cores.
    fn prepare_all<'j>(&self, jobs: Vec<(usize, Job<'j>)>) -> Vec<(usize, Prepared<'j, M::Input>)> {
        let (model, index) = (self.model, self.index);
        let prepare = |(place, job)| (place, Self::prepare(model, index, place, job));
        let unprepared = jobs.iter().filter(|(_, job)| job.input.is_none()).count();
        match is_gpu(index.device()) && unprepared > 1 {
            true => jobs.into_par_iter().map(prepare).collect(),
            false => jobs.into_iter().map(prepare).collect(),
        }
    }

    fn prepare<'j>(
        model: &M,
        index: &DeviceIndex,
        place: usize,
        job: Job<'j>,
    ) -> Prepared<'j, M::Input> {
        let Job { query, input, client } = job;
        super::InputKind::check(model, query)?;
        let input = match input.and_then(|input| input.downcast().ok()) {
            Some(input) => *input,
            None => model.input(query, index.index())?,
        };
        let owner = match (&query.cache_key, &client) {
            (Some(key), _) => Owner::Key(blake3::hash(key.as_bytes())),
            (None, Some(client)) => Owner::Request(client.request),
            (None, None) => Owner::Process,
        };
        let deadline =
            || Some(Arc::new(Deadline { start: Instant::now(), timeout: query.timeout()? }) as _);
        let watcher = client.map(|client| client.watcher).or_else(deadline);
        Ok((Ready { place, query, watcher, owner }, input))
    }

    /// Searches `batch`, in halves if it does not fit or fails.
    fn run(&mut self, plan: &Plan, batch: Vec<Ready<'a>>, inputs: Vec<M::Input>) {
        let Setup { budget, may_wait, .. } = self.setup;
        let Some(bytes) = self.bytes_if_allowed(plan, &batch, &inputs) else {
            return match (batch.len(), plan.with_half_the_budget()) {
                (2.., _) => self.run_halves(plan, batch, inputs),
                (_, Some(smaller)) => self.run(&smaller, batch, inputs),
                (_, None) => {
                    let refusal = self.too_large(plan, &batch, &inputs);
                    (self.finish)(batch[0].place, Err(Failure::Refused(refusal)))
                }
            };
        };
        let gives_up = || batch.len() > 1 || !may_wait || batch[0].is_over();
        let Some(memory) = budget.searches.reserve(bytes, gives_up) else {
            return match &batch[..] {
                [only] if only.is_over() => (self.finish)(only.place, Err(stopped())),
                [only] => (self.finish)(only.place, Err(Failure::NoRoom)),
                _ => self.run_halves(plan, batch, inputs),
            };
        };

        let failed = self.search_in_rounds(plan, batch, inputs);
        drop(memory);
        // One input may have failed the model, or all together may not fit the device.
        if let Some((batch, inputs)) = failed {
            self.run_halves(plan, batch, inputs);
        }
    }

    fn run_halves(&mut self, plan: &Plan, mut batch: Vec<Ready<'a>>, mut inputs: Vec<M::Input>) {
        let half = batch.len() / 2;
        let (later, later_inputs) = (batch.split_off(half), inputs.split_off(half));
        self.run(plan, batch, inputs);
        self.run(plan, later, later_inputs);
    }

    /// The host memory that the search needs, or `None` if it is too large for the host or the
    /// device.
    fn bytes_if_allowed(&self, plan: &Plan, batch: &[Ready], inputs: &[M::Input]) -> Option<usize> {
        let has_room = self.model.has_room(inputs, plan.prefixes(self.index.index()));
        let bytes = self.bytes(plan, batch, inputs);
        (has_room && bytes <= self.setup.budget.largest_search()).then_some(bytes)
    }

    /// The most that the search can take of the host's memory.
    fn bytes(&self, plan: &Plan, batch: &[Ready], inputs: &[M::Input]) -> usize {
        /// For each item of a query's lists, at each level of its ID.
        const LISTED_BYTES: usize = 32;

        let (index, filters) = (self.index.index(), self.setup.filters);
        let queries = || batch.iter().map(|job| job.query);
        let conditions: HashSet<_> = queries().filter_map(|it| it.condition.as_deref()).collect();
        let boosts = usize::from(batch[0].query.boost_by.is_some());
        let listed: usize = queries().map(Query::listed).sum();
        self.model.search_bytes(inputs, plan.load(batch.len(), index), index)
            + batch.len() * plan.bookkeeping_bytes(index)
            + conditions.len() * filters.filter_bytes
            + filters.own_bytes(queries())
            + boosts * filters.boost_bytes
            + listed * index.max_length() * LISTED_BYTES
    }

    /// Why one query cannot be searched even alone.
    fn too_large(&self, plan: &Plan, batch: &[Ready], inputs: &[M::Input]) -> QueryError {
        let (bytes, limit) = (self.bytes(plan, batch, inputs), self.setup.budget.largest_search());
        let mut reason = match bytes > limit {
            true => format!(
                "the search could take {} MiB, and the memory budget allows one {} MiB",
                bytes.div_ceil(MIB),
                limit / MIB
            ),
            false => "the search could take more memory than the device has for one".into(),
        };
        let fits = |&width: &usize| {
            self.bytes_if_allowed(&plan.as_wide_as(width), batch, inputs).is_some()
        };
        let widest = Vec::from_iter(1..plan.width).partition_point(fits);
        let (field, widest) = plan.field_for(widest, batch[0].query);
        if widest == 0 {
            return QueryError::malformed(reason);
        }
        reason += &format!("; up to {widest} would fit");
        QueryError::invalid(field, reason)
    }
}

fn stopped() -> Failure {
    Failure::Search(Error::stopped())
}
