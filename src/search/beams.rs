//! A search under way.

use burn::tensor::Tensor;

use super::{
    BeamSearch, Hit, QueryResult, Ranking, Rules, SearchError, Step, early_end::EarlyEnd,
    gates::Gates, proof::Finished, resolved::Resolved, trace,
};
use crate::{
    device::{DeviceIndex, Kernel},
    index::TransitionMatrix,
    kernel::{
        self, Arrays, Field, History, HostOutputs, State,
        plan::{Norm, Plan, status},
    },
};

/// The state of a search, for people with a decoding loop of their own.
///
/// [`BeamSearch::start`] makes one. While [`pending`](Self::pending) gives a step, pass its logits
/// to [`step`](Self::step). Then [`finish`](Self::finish).
#[derive(Debug)]
pub struct Beams {
    search: BeamSearch,
    index: DeviceIndex,
    /// `Ok(None)` for a query whose rules leave no item.
    queries: Vec<Result<Option<Resolved>, SearchError>>,
    /// One for each level, or none if no query has a beam to start with.
    plans: Vec<Plan>,
    /// One for each level, or none if the search needs none.
    gates: Vec<Gates>,
    pending: Option<Step>,
    /// `None` if no query has a beam to start with.
    history: Option<History>,
    early_end: EarlyEnd,
    /// The steps that had logits.
    calls: usize,
}

impl Beams {
    pub(super) fn new(
        search: BeamSearch,
        index: &DeviceIndex,
        rules: &[Rules],
    ) -> Result<Self, SearchError> {
        let queries = search.resolve(rules, index);
        let live: Vec<_> = queries.iter().map(|rules| rules.as_ref().ok()?.as_ref()).collect();
        let (mut plans, mut gates, mut pending) = (Vec::new(), Vec::new(), None);
        let mut history = None;
        if live.iter().any(Option::is_some) {
            (plans, gates) = plan(&search, index, &live)?;
            let root = |rules: &Option<_>| rules.map_or(-1, |_| TransitionMatrix::ROOT as i32);
            let roots = live.iter().map(root).collect();
            let arrays = (0..plans.len()).map(|level| arrays(index, &gates, level));
            let history = history.insert(History::new(index, roots, &plans, arrays));
            pending = Some(Step {
                index: index.clone(),
                scoring: search.reads(),
                level: 0,
                batch: live.len(),
                beams: 1,
                state: history.last().clone(),
            });
        }
        let (early_end, index) = (EarlyEnd::new(index.index(), &plans), index.clone());
        Ok(Self { search, index, queries, plans, gates, pending, history, early_end, calls: 0 })
    }

    /// The step for which the search needs logits, or `None` once it needs no more.
    pub fn pending(&self) -> Option<&Step> {
        self.pending.as_ref()
    }

    /// Masks the pending step's `logits` (`[rows, vocab]`) and selects the next beams. Logits that
    /// are refused leave the search as it was.
    pub fn step(&mut self, logits: Tensor<2>) -> Result<(), SearchError> {
        let step = self.pending.as_ref().ok_or(SearchError::Finished)?;
        self.index.check_logits(step.level, step.rows(), &logits)?;
        self.advance(Some(kernel::readable(logits)));
        self.calls += 1;

        let flags = self.status().inspect_err(|_| self.pending = None)?;
        if flags & status::LIVE == 0 {
            self.pending = None;
        } else if flags & status::CHOICE == 0 && self.search.norm() != Norm::Row {
            while self.pending.is_some() {
                self.advance(None);
            }
        }
        Ok(())
    }

    /// Each query's hits, best first.
    pub fn finish(self) -> Result<Vec<QueryResult>, SearchError> {
        self.collect(|_, _, _, hits| hits)
    }

    /// Like [`finish`](Self::finish), with how many of the hits are proven.
    pub fn rankings(self) -> Result<Vec<Result<Ranking, SearchError>>, SearchError> {
        self.collect(|finished, query, rules, hits| finished.ranking(query, rules, hits))
    }

    fn collect<T: Default>(
        self,
        result: impl Fn(&Finished, usize, &Resolved, Vec<Hit>) -> T,
    ) -> Result<Vec<Result<T, SearchError>>, SearchError> {
        let Self { search, index, queries, pending, history, calls, .. } = self;
        if let Some(step) = pending {
            return Err(SearchError::Unfinished { level: step.level });
        }
        let read = |steps: &[&HostOutputs]| {
            let finished = Finished { search: &search, index: index.index(), steps, calls };
            let one = |(query, rules): (usize, Result<Option<Resolved>, SearchError>)| {
                let Some(rules) = rules? else { return Ok(T::default()) };
                let hits = trace::query_hits(&search, &index, steps, query, &rules)?;
                Ok(result(&finished, query, &rules, hits))
            };
            queries.into_iter().enumerate().map(one).collect()
        };
        match history {
            Some(history) => history.with_steps(read).map_err(SearchError::execution),
            None => Ok(read(&[])),
        }
    }

    fn advance(&mut self, logits: Option<Tensor<2>>) {
        let (Some(step), Some(history)) = (&mut self.pending, &mut self.history) else { return };
        let plan = &self.plans[step.level];
        history.step(logits, arrays(&self.index, &self.gates, step.level), plan);
        (step.level, step.beams, step.state) = (step.level + 1, plan.width, history.last().clone());
        if step.level == self.plans.len() {
            self.pending = None;
        }
    }

    /// The status bits that any query has, or may have.
    fn status(&self) -> Result<i32, SearchError> {
        let Some(step) = &self.pending else { return Ok(0) };
        let any = |flags: &[i32]| flags.iter().fold(0, |any, flags| any | flags);
        if let State::Host(last) = &*step.state {
            return Ok(any(&last.status));
        }
        if let Some(assumed) = self.early_end.assumed(step.level - 1, &self.plans[step.level - 1]) {
            return Ok(assumed);
        }
        Ok(any(&step.read(Field::Status)?))
    }
}

fn arrays<'a>(index: &'a DeviceIndex, gates: &'a [Gates], level: usize) -> Arrays<'a> {
    let gates = gates.get(level);
    Arrays {
        level: index.level(level),
        map: index.map(level),
        rules: gates.and_then(|gates| gates.rules.as_ref()),
        filters: gates.map_or(&[], |gates| &gates.filters),
        boosts: gates.map_or(&[], |gates| &gates.boosts),
    }
}

/// Everything about the steps that does not depend on the logits.
fn plan(
    search: &BeamSearch,
    on: &DeviceIndex,
    queries: &[Option<&Resolved>],
) -> Result<(Vec<Plan>, Vec<Gates>), SearchError> {
    let (index, batch) = (on.index(), queries.len());
    let common_prefix = queries.iter().flatten().map(|rules| rules.forced.len()).min().unwrap_or(0);
    let seed = search.sampling.map(|it| it.seed);
    let is_gated = seed.is_some() || queries.iter().flatten().any(|rules| !rules.is_idle());
    let is_boosted = queries.iter().flatten().any(|rules| rules.is_boosted);
    let (mut plans, mut gates) = (Vec::with_capacity(index.max_length()), Vec::new());
    let mut beams = 1;
    for (at, level) in index.levels().iter().enumerate() {
        let stride = index.dense_stride(at);
        let slots = if stride.is_some() { level.max_token + 1 } else { level.max_branch } as usize;
        let candidates = beams * slots;
        if candidates > i32::MAX as usize {
            return Err(SearchError::TooManyCandidates { level: at, candidates });
        }
        if on.kernel() != Kernel::Cpu {
            on.check_buffer(batch.saturating_mul(candidates), || {
                format!("step {at} of the batch")
            })?;
        }
        let reachable = if at < common_prefix { 1 } else { level.len().min(candidates) };
        let can_stop = at + 1 < index.max_length() && level.item_range().end > 0;
        if is_gated {
            gates.push(Gates::new(on, at, queries, seed, can_stop)?);
        }
        let plan = Plan {
            batch,
            beams,
            width: search.width(at).min(reachable),
            slots,
            stride: stride.unwrap_or(0) as u32,
            first_parent: level.first_parent(),
            first_node: level.first_node,
            starts: level.starts.packing,
            tokens: level.tokens.packing,
            kinds: level.kinds.packing,
            offset: on.map(at).offset,
            filter_words: gates.last().map_or(0, |gates| gates.filter_words),
            most_excluded: gates.last().map_or(0, |gates| gates.most_excluded),
            most_listed: gates.last().map_or(0, |gates| gates.most_listed),
            boost_words: gates.last().map_or(0, |gates| gates.boost_words),
            is_boosted,
            norm: search.norm(),
            sharpness: search.sampling.map_or(1.0, |it| it.temperature.recip()),
            stop: can_stop.then(|| search.stop(at, index.max_length())),
        };
        beams = plan.width;
        plans.push(plan);
    }
    Ok((plans, gates))
}
