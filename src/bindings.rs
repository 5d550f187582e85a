//! What the Python package needs beyond the public API. It may change in any release.

pub use crate::search::foreign::{AnyLogits, ForeignLogits, Gathered};
use crate::{
    BeamSearch, DeviceIndex, Error, Model, Ranking, Rules, index::TransitionMatrix,
    search::by_level::ByLevel,
};

/// [`BeamSearch::rank`] with the selection on the host, so that the logits may be foreign.
pub fn rank_on_host<Q>(
    search: &BeamSearch,
    model: &impl Model<Q>,
    queries: &[Q],
    index: &DeviceIndex,
    rules: &[Rules],
) -> Result<Vec<Result<Ranking, Error>>, Error> {
    search.rank_tree(&ByLevel(model), queries, index, rules)
}

/// A node of an index, for a walk in the model's tokens.
#[derive(Clone, Copy, Debug)]
pub struct Cursor<'a> {
    on: &'a DeviceIndex,
    node: u32,
    level: usize,
}

impl<'a> Cursor<'a> {
    /// Creates a cursor at the root, before the first token.
    pub fn root(on: &'a DeviceIndex) -> Self {
        Self { on, node: TransitionMatrix::ROOT, level: 0 }
    }

    /// The node's number.
    pub fn node(self) -> u32 {
        self.node
    }

    /// The cursor after `token`, or `None` if the token is not allowed.
    pub fn child(self, token: u32) -> Option<Self> {
        let index = self.on.index();
        if self.level == index.max_length() {
            return None;
        }
        let code = self.on.map(self.level).find_code(token)?;
        let node = index.transitions().next_node(self.node, code)?;
        Some(Self { node, level: self.level + 1, ..self })
    }

    /// The tokens that are allowed.
    pub fn tokens(self) -> impl Iterator<Item = u32> + 'a {
        let children = self.on.index().transitions().children(self.node);
        children.map(move |(code, _)| self.on.map(self.level).token(code))
    }
}
