//! The tensors that go into a step and come out of it.
//!
//! They are generic over the integer tensor `I` and the float tensor `F`, so that one definition
//! serves Burn's tensors and plain slices.

use super::plan::Plan;

#[derive(Clone, Debug)]
pub(crate) struct Inputs<I, F> {
    /// `[batch * beams, vocab]`. Absent when every live beam has one child, whose logit is not read.
    pub logits: Option<F>,
    /// `[batch * beams]`: each beam's node, or -1.
    pub nodes: I,
    /// `[batch, beams]`.
    pub scores: F,
    /// `[batch, beams]`: what the beams are ranked by, when sampling or boosting.
    pub keys: Option<F>,
    /// `[batch, n]`: what the hits so far are ranked by, once a step with a `Stop` has run.
    pub found: Option<F>,
    pub starts: I,
    pub tokens: I,
    pub kinds: I,
    /// A dense level's validity bits.
    pub bits: Option<I>,
    /// A dense level's next states.
    pub next: Option<I>,
    /// The model's token for each code.
    pub table: Option<I>,
    /// See [`rule`](super::plan::rule).
    pub rules: Option<I>,
    /// A bit per edge. The CPU kernel takes a tensor per filter, the others all of them in one.
    pub filters: Vec<I>,
    /// The best boost below each edge, as the bits of an `f32`. They are joined as the filters are.
    pub boosts: Vec<I>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Outputs<I, F> {
    /// `[batch * width]`: the nodes selected, best first, then -1.
    pub picked: I,
    /// `[batch * width]`: those of them that the search goes on from, and -1 for the others.
    pub nodes: I,
    /// `[batch * width]`: the model's token into each picked node, and 0 where there is none.
    pub tokens: I,
    /// `[batch * width]`: the row that each came from, and the query's first where there is none.
    pub parents: I,
    /// `[batch]`: see [`status`](super::plan::status).
    pub status: I,
    /// `[batch, width]`.
    pub scores: F,
    /// `[batch, width]`, when sampling or boosting.
    pub keys: Option<F>,
    /// `[batch, n + width]`, if the plan has a `Stop`.
    pub found: Option<F>,
}

/// What a step takes from the outputs of the one before. [`Inputs`] explains the fields.
pub(crate) struct Beams<I, F> {
    pub nodes: I,
    pub scores: F,
    pub keys: Option<F>,
    pub found: Option<F>,
}

impl<I, F> Outputs<I, F> {
    /// Converts the floats, then the integers.
    pub fn map<J, G>(
        self,
        mut int: impl FnMut(I) -> J,
        mut float: impl FnMut(F) -> G,
    ) -> Outputs<J, G> {
        Outputs {
            scores: float(self.scores),
            keys: self.keys.map(&mut float),
            found: self.found.map(&mut float),
            picked: int(self.picked),
            nodes: int(self.nodes),
            tokens: int(self.tokens),
            parents: int(self.parents),
            status: int(self.status),
        }
    }

    pub fn for_step(self, plan: &Plan) -> Beams<I, F> {
        let Self { nodes, scores, keys, found, .. } = self;
        Beams { nodes, scores, keys, found: found.filter(|_| plan.stop.is_some()) }
    }

    #[cfg(any(feature = "flex", feature = "ndarray"))]
    pub fn as_ref(&self) -> Outputs<&I, &F> {
        let Self { picked, nodes, tokens, parents, status, scores, keys, found } = self;
        let (keys, found) = (keys.as_ref(), found.as_ref());
        Outputs { picked, nodes, tokens, parents, status, scores, keys, found }
    }
}
