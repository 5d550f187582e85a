//! The calls that a search on the host makes of a [`TreeModel`].

use super::{
    Children, Expansion, ModelError, Prefix, Scoring, TreeModel, place::Place, resolved::Resolved,
    watch::Stopped,
};
use crate::{Error, device::DeviceIndex, kernel::plan::FLOOR};

/// A log-probability above 0 would void every proof. Up to this, it is taken for rounding.
const ROUNDING: f32 = 1e-3;

/// The prefixes of one search.
pub(super) struct Walk<'a> {
    pub on: &'a DeviceIndex,
    scoring: Scoring,
    prefixes: Vec<Prefix>,
    /// The first prefix that the model has not seen.
    first_new: usize,
}

/// What the model said of the prefixes of one call.
pub(super) struct Replies {
    first: usize,
    each: Vec<Reply>,
}

/// The model's scores for one prefix's children. The default is for a prefix without a choice.
#[derive(Default)]
pub(super) struct Reply(Option<Children>);

impl<'a> Walk<'a> {
    pub fn new(on: &'a DeviceIndex, scoring: Scoring) -> Self {
        Self { on, scoring, prefixes: Vec::new(), first_new: 0 }
    }

    /// The leaf that `place` leads to with no change of score, so that the model is not needed.
    pub fn free_leaf(&self, place: Place) -> Option<Place> {
        (self.scoring != Scoring::Full).then(|| place.only_leaf(self.on.index()))?
    }

    /// Whether what follows `place` can change a score.
    pub fn needs_scores(&self, place: Place) -> bool {
        let index = self.on.index();
        self.scoring == Scoring::Full || place.children(index).len() > 1 || place.ends_id(index)
    }

    /// Adds a prefix to the next call, and gives its number.
    pub fn add(&mut self, query: usize, parent: Option<usize>, place: Place) -> usize {
        let (index, length) = (self.on.index(), place.depth);
        let token = parent.map_or(0, |_| self.on.map(length - 1).token(place.code(index)));
        let (node, is_scored) = (place.node(index), self.needs_scores(place));
        self.prefixes.push(Prefix { query, parent, token, length, node, is_scored });
        self.prefixes.len() - 1
    }

    /// How many prefixes the next call has so far.
    pub fn new_prefixes(&self) -> usize {
        self.prefixes.len() - self.first_new
    }

    /// Asks for the prefixes that were added since the last call. `tree` starts as `None`.
    pub fn call<Q, M: TreeModel<Q> + ?Sized>(
        &mut self,
        model: &M,
        queries: &[Q],
        rules: &[Option<&Resolved>],
        tree: &mut Option<M::Tree>,
    ) -> Result<Replies, Error> {
        let first = std::mem::replace(&mut self.first_new, self.prefixes.len());
        if first == self.prefixes.len() {
            return Ok(Replies { first, each: Vec::new() });
        }
        let (index, scoring, watchers) = (self.on, self.scoring, Resolved::watchers(rules));
        let call = Expansion { index, scoring, all: &self.prefixes, first, rules, watchers };
        call.watchers.pause()?;
        let level = call.prefixes()[0].length;
        let failed = |cause: ModelError| match cause.is::<Stopped>() {
            true => Error::stopped(),
            false => Error::model_failed(level, cause),
        };
        let tree = match tree {
            Some(tree) => tree,
            None => tree.insert(model.begin(queries).map_err(failed)?),
        };
        let scored = model.expand(tree, &call).map_err(failed)?;
        check(&call, &scored).map_err(failed)?;
        let mut scored = scored.into_iter();
        let reply = |prefix: &Prefix| Reply(prefix.is_scored.then(|| scored.next()).flatten());
        Ok(Replies { first, each: call.prefixes().iter().map(reply).collect() })
    }
}

fn check(call: &Expansion, scored: &[Children]) -> Result<(), ModelError> {
    let (expected, got) = (call.scored().count(), scored.len());
    if got != expected {
        return Err(format!("it scored {got} prefixes, and was asked for {expected}").into());
    }
    for (prefix, Children { log_probs, stop }) in call.scored().zip(scored) {
        let (expected, got) = (call.children(prefix).len(), log_probs.len());
        let is_too_high = |&&it: &&f32| it > ROUNDING && it.is_finite();
        let fault = match log_probs.iter().chain([stop]).find(is_too_high) {
            _ if got != expected => format!("{got} log-probabilities for its {expected} children"),
            Some(value) => format!("a log-probability of {value}, which is above 0"),
            None => continue,
        };
        return Err(format!("it gave the prefix {:?} {fault}", call.tokens(prefix)).into());
    }
    Ok(())
}

impl Replies {
    pub fn of(&self, number: usize) -> &Reply {
        &self.each[number - self.first]
    }
}

impl Reply {
    /// Whether the model gave NaN or +inf.
    pub fn is_faulty(&self) -> bool {
        let Some(Children { log_probs, stop }) = &self.0 else { return false };
        log_probs.iter().chain([stop]).any(|&it| it.is_nan() || it == f32::INFINITY)
    }

    /// The log-probability of the `nth` child, after a prefix that has `before`. `None` if the
    /// child is unreachable.
    pub fn child(&self, before: f32, nth: usize) -> Option<f32> {
        add(before, self.0.as_ref().map_or(0.0, |children| children.log_probs[nth]))
    }

    /// The log-probability after stopping at the prefix, or `None` if it cannot stop there.
    pub fn stop(&self, before: f32) -> Option<f32> {
        add(before, self.0.as_ref().map_or(0.0, |children| children.stop))
    }
}

fn add(before: f32, log_prob: f32) -> Option<f32> {
    (log_prob > f32::NEG_INFINITY).then(|| (before + log_prob.min(0.0)).max(FLOOR))
}
