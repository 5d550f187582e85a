//! A search under way.

use burn::tensor::Tensor;

use super::{
    BeamSearch, Hit, Model, QueryResult, Ranking, Rules, Step,
    proof::Finished,
    resolved::Resolved,
    schedule::{Next, Schedule, Searched},
    trace,
};
use crate::{
    Error,
    device::DeviceIndex,
    kernel::{self, Field, History, HostOutputs, State},
};

/// The state of a beam search, for callers who write their own decoding loop.
///
/// [`BeamSearch::start`] makes one. While [`pending`](Self::pending) gives a step, pass its logits
/// to [`step`](Self::step). Then [`finish`](Self::finish).
#[derive(Debug)]
pub struct Beams {
    search: BeamSearch,
    index: DeviceIndex,
    /// `Ok(None)` for a query whose rules leave no item.
    queries: Vec<Result<Option<Resolved>, Error>>,
    /// It has no levels if no query has a beam to start with.
    schedule: Schedule,
    pending: Option<Step>,
    /// `None` until the search begins, and if no query has a beam to start with.
    history: Option<History>,
    /// The number of steps that were given logits.
    calls: usize,
}

impl Beams {
    /// A search that has not [begun](Self::begin).
    pub(super) fn new(
        search: BeamSearch,
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Self, Error> {
        let queries = search.resolve(rules, index);
        let live: Vec<_> = queries.iter().map(|rules| rules.as_ref().ok()?.as_ref()).collect();
        let (schedule, index) = (Schedule::new(&search, index, &live)?, index.clone());
        Ok(Self { search, index, queries, schedule, pending: None, history: None, calls: 0 })
    }

    pub(super) fn begin(&mut self) {
        let Schedule { roots, plans, .. } = &self.schedule;
        let Some(first) = plans.first() else { return };
        let arrays = (0..plans.len()).map(|level| self.schedule.arrays(level));
        let history = self.history.insert(History::new(&self.index, roots.clone(), plans, arrays));
        self.pending = Some(Step {
            index: self.index.clone(),
            scoring: self.search.reads(),
            level: 0,
            batch: first.batch,
            beams: 1,
            state: history.last().clone(),
        });
    }

    /// Takes every step of a search that has not begun.
    pub(super) fn run<Q>(&mut self, model: &impl Model<Q>, queries: &[Q]) -> Result<(), Error> {
        if self.schedule.plans.is_empty() {
            return Ok(());
        }
        self.schedule.watchers.pause()?;
        if let Some(Searched { steps, calls }) = model.search_whole(queries, &self.schedule)? {
            // The model may then have left out the last steps.
            if self.schedule.watchers.are_over() {
                return Err(Error::stopped());
            }
            self.history = Some(History::finished(self.schedule.roots.clone(), steps));
            self.calls = calls;
            return Ok(());
        }
        self.begin();
        let failed = |level| move |cause| Error::model_failed(level, cause);
        let mut state = model.start(queries).map_err(failed(0))?;
        while let Some(step) = self.pending() {
            self.schedule.watchers.pause()?;
            let logits = model.logits(&mut state, step).map_err(failed(step.level()))?;
            self.step(logits)?;
        }
        Ok(())
    }

    /// The step for which the search needs logits, or `None` once it needs no more.
    pub fn pending(&self) -> Option<&Step> {
        self.pending.as_ref()
    }

    /// Masks the pending step's `logits` (`[rows, vocab]`) and selects the next beams. If the
    /// logits are rejected, the search is unchanged.
    pub fn step(&mut self, logits: Tensor<2>) -> Result<(), Error> {
        let step = self
            .pending
            .as_ref()
            .ok_or_else(|| Error::input("the search has finished and takes no more logits"))?;
        self.index.check_logits(step.level, step.rows(), &logits)?;
        self.advance(Some(kernel::readable(logits)));
        self.calls += 1;

        match self.next().inspect_err(|_| self.pending = None)? {
            Next::Model => {}
            Next::OnlyChildren => {
                while self.pending.is_some() {
                    self.advance(None);
                }
            }
            Next::Stop => self.pending = None,
        }
        Ok(())
    }

    /// Ends the search and returns each query's hits, best first.
    pub fn finish(self) -> Result<Vec<QueryResult>, Error> {
        self.collect(|_, _, _, hits| hits)
    }

    /// Like [`finish`](Self::finish), but also reports how many of the hits are proven.
    pub fn rankings(self) -> Result<Vec<Result<Ranking, Error>>, Error> {
        self.collect(|finished, query, rules, hits| finished.ranking(query, rules, hits))
    }

    fn collect<T: Default>(
        self,
        result: impl Fn(&Finished, usize, &Resolved, Vec<Hit>) -> T,
    ) -> Result<Vec<Result<T, Error>>, Error> {
        let Self { search, index, queries, pending, history, calls, .. } = self;
        if let Some(step) = pending {
            let message =
                format!("the search still needs logits for level {level}", level = step.level);
            return Err(Error::input(message));
        }
        let read = |steps: &[&HostOutputs]| {
            let finished = Finished { search: &search, index: index.index(), steps, calls };
            let one = |(query, rules): (usize, Result<Option<Resolved>, Error>)| {
                let Some(rules) = rules? else { return Ok(T::default()) };
                let hits = trace::query_hits(&search, &index, steps, query, &rules)?;
                Ok(result(&finished, query, &rules, hits))
            };
            queries.into_iter().enumerate().map(one).collect()
        };
        match history {
            Some(history) => history.with_steps(read).map_err(Error::device),
            None => Ok(read(&[])),
        }
    }

    fn advance(&mut self, logits: Option<Tensor<2>>) {
        let (Some(step), Some(history)) = (&mut self.pending, &mut self.history) else { return };
        let plan = &self.schedule.plans[step.level];
        history.step(logits, self.schedule.arrays(step.level), plan);
        (step.level, step.beams, step.state) = (step.level + 1, plan.width, history.last().clone());
        if step.level == self.schedule.plans.len() {
            self.pending = None;
        }
    }

    fn next(&self) -> Result<Next, Error> {
        let Some(step) = &self.pending else { return Ok(Next::Stop) };
        let any = |flags: &[i32]| flags.iter().fold(0, |any, flags| any | flags);
        match &*step.state {
            State::Host(last) => Ok(self.schedule.after_status(any(&last.status))),
            _ => self.schedule.after(step.level - 1, || Ok(any(&step.read(Field::Status)?))),
        }
    }
}
