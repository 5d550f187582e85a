//! Everything about a beam search's steps that does not depend on the logits.

use super::{BeamSearch, early_end::EarlyEnd, gates::Gates, resolved::Resolved, watch::Watchers};
use crate::{
    Error,
    device::{DeviceIndex, Kernel},
    index::TransitionMatrix,
    kernel::{
        Arrays, HostOutputs,
        plan::{Norm, Plan, status},
    },
};

#[derive(Debug)]
pub struct Schedule {
    pub(crate) index: DeviceIndex,
    /// One beam for each query.
    pub(crate) roots: HostOutputs,
    /// One plan for each level, or none if no query has a beam to start with.
    pub(crate) plans: Vec<Plan>,
    /// The gates of each level, or none if the search needs none.
    gates: Vec<Gates>,
    early_end: EarlyEnd,
    pub(crate) watchers: Watchers,
}

/// The steps that a model has taken by itself.
pub struct Searched {
    pub(crate) steps: Vec<HostOutputs>,
    /// How many of the steps were given logits.
    pub(crate) calls: usize,
}

/// What follows a step.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Next {
    Model,
    /// Every beam has a single path left, which costs nothing. So no later step needs logits.
    OnlyChildren,
    Stop,
}

impl Schedule {
    /// Plans the search. A query that is `None` has no beams.
    pub(super) fn new(
        search: &BeamSearch,
        index: &DeviceIndex,
        queries: &[Option<&Resolved>],
    ) -> Result<Self, Error> {
        let has_beams = queries.iter().any(Option::is_some);
        let (plans, gates) = if has_beams { plan(search, index, queries)? } else { <_>::default() };
        let roots = plans.first().map(|first| roots(queries, first)).unwrap_or_default();
        let early_end = EarlyEnd::new(index.index(), &plans);
        Ok(Self {
            index: index.clone(),
            roots,
            plans,
            gates,
            early_end,
            watchers: Resolved::watchers(queries),
        })
    }

    pub(crate) fn arrays(&self, level: usize) -> Arrays<'_> {
        let arrays = Arrays::without_rules(&self.index, level);
        let Some(Gates { rules, filters, boosts, .. }) = self.gates.get(level) else {
            return arrays;
        };
        Arrays { rules: rules.as_ref(), filters, boosts, ..arrays }
    }

    /// What follows the step of `level` on a device. `read` waits for the status bits that any
    /// query has, and is called only where that is worth it.
    pub(crate) fn after<E>(
        &self,
        level: usize,
        read: impl FnOnce() -> Result<i32, E>,
    ) -> Result<Next, E> {
        if level + 1 == self.plans.len() {
            return Ok(Next::Stop);
        }
        let flags = self.early_end.assumed(level, &self.plans[level]).map_or_else(read, Ok)?;
        Ok(self.after_status(flags))
    }

    pub(super) fn after_status(&self, flags: i32) -> Next {
        if flags & status::LIVE == 0 {
            Next::Stop
        } else if flags & status::CHOICE == 0 && self.plans[0].norm != Norm::Row {
            Next::OnlyChildren
        } else {
            Next::Model
        }
    }
}

fn roots(queries: &[Option<&Resolved>], plan: &Plan) -> HostOutputs {
    let root = |rules: &Option<_>| rules.map_or(-1, |_| TransitionMatrix::ROOT as i32);
    let (nodes, batch) = (Vec::from_iter(queries.iter().map(root)), queries.len());
    // With boosts, a key need only be no lower than any below it.
    let key = if plan.norm == Norm::Sample { 0.0 } else { f32::MAX };
    HostOutputs {
        picked: nodes.clone(),
        nodes,
        tokens: vec![0; batch],
        parents: Vec::from_iter(0..batch as i32),
        status: vec![0; batch],
        scores: vec![0.0; batch],
        keys: plan.has_keys().then(|| vec![key; batch]),
        found: None,
    }
}

fn plan(
    search: &BeamSearch,
    on: &DeviceIndex,
    queries: &[Option<&Resolved>],
) -> Result<(Vec<Plan>, Vec<Gates>), Error> {
    let (index, batch) = (on.index(), queries.len());
    let common_prefix = queries.iter().flatten().map(|rules| rules.forced.len()).min().unwrap_or(0);
    let seed = search.sampling.map(|it| it.seed);
    let is_gated = seed.is_some() || queries.iter().flatten().any(|rules| !rules.is_idle());
    let is_boosted = queries.iter().flatten().any(|rules| rules.is_boosted);
    let (mut plans, mut gates) = (Vec::with_capacity(index.max_length()), Vec::new());
    let mut beams = 1;
    for (at, level) in index.levels().iter().enumerate() {
        let stride = index.dense_stride(at);
        let slots = index.slots(at);
        let candidates = beams * slots;
        if candidates > i32::MAX as usize {
            let message = format!(
                "level {at} has {candidates} candidates for a query; the limit is {}",
                i32::MAX
            );
            return Err(Error::limit(message));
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
