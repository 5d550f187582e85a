//! What a search on the host asks of a model.

use burn::tensor::Tensor;

use super::{ModelError, Scoring, resolved::Resolved, watch::Watchers};
use crate::{
    device::DeviceIndex,
    kernel::log_probs::{self, Wanted},
};

/// A model that can continue any prefix that it has seen, in any order, and gives only the
/// log-probabilities that the search reads.
///
/// [`ExactSearch`](super::ExactSearch) needs that to go best first. A model that is a
/// [`Model`](super::Model) too says so in [`Model::as_tree`](super::Model::as_tree).
///
/// ```
/// use burn_static::search::{Children, Expansion};
/// use burn_static::{Backend, Catalog, ExactSearch, Index, ModelError, Rules, TreeModel};
///
/// /// Gives token `t` the probability `1 / 2^(t + 1)`.
/// struct Halving;
///
/// impl<Q> TreeModel<Q> for Halving {
///     type Tree = ();
///
///     fn begin(&self, _queries: &[Q]) -> Result<(), ModelError> {
///         Ok(())
///     }
///
///     fn expand(&self, _tree: &mut (), call: &Expansion) -> Result<Vec<Children>, ModelError> {
///         let log_prob = |token: u32| (token + 1) as f32 * 0.5f32.ln();
///         let children = |prefix| Children::new(call.children(prefix).map(log_prob).collect());
///         Ok(call.scored().map(children).collect())
///     }
/// }
///
/// let index = Index::build(&Catalog::from_ids([[0, 9], [1, 1], [2, 2]])?)?;
/// let index = index.to_device(&Backend::default().device()?)?;
/// let best = ExactSearch::new(1).rank_tree(&Halving, &[()], &index, &[Rules::new()])?.remove(0)?;
/// assert_eq!((best.hits[0].codes(), best.proven), (&[1, 1][..], 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait TreeModel<Q> {
    /// What the model keeps during one search, such as the keys and values of each prefix.
    type Tree;

    /// Begins a search of `queries`, of which there is at least one.
    fn begin(&self, queries: &[Q]) -> Result<Self::Tree, ModelError>;

    /// Reads the call's [prefixes](Expansion::prefixes), and gives the children of each
    /// [scored](Expansion::scored) one, in order.
    fn expand(&self, tree: &mut Self::Tree, call: &Expansion) -> Result<Vec<Children>, ModelError>;

    /// Whether a beam search on `index` should use this trait and not
    /// [`Model::logits`](super::Model::logits): because that is faster, as for a model that never
    /// stores a row of logits, or because logits cannot hold its scores. It then selects on the host.
    fn prefers_tree(&self, _index: &DeviceIndex) -> bool {
        false
    }
}

/// The start of an ID, as one row of a [`TreeModel`]. The prefixes of a search are numbered from 0,
/// in the order of its calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prefix {
    /// Its query's place in the batch.
    pub query: usize,
    /// The number of the prefix that it continues, from this call or an earlier one. The empty
    /// prefix has none.
    pub parent: Option<usize>,
    /// Its last token in the model's numbering, and 0 if it is empty.
    pub token: u32,
    /// How many tokens it has.
    pub length: usize,
    /// Its node in the index.
    pub node: u32,
    /// Whether the search wants its children. If not, it only leads to a later prefix.
    pub is_scored: bool,
}

/// What may follow one prefix. No number may be above 0. One of -inf is unreachable, and NaN fails
/// the prefix's query.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Children {
    pub(super) log_probs: Vec<f32>,
    pub(super) stop: f32,
}

impl Children {
    /// The log-probability of each of [`Expansion::children`], under [`Expansion::scoring`].
    pub fn new(log_probs: Vec<f32>) -> Self {
        Self { log_probs, stop: 0.0 }
    }

    /// Sets the log-probability of stopping at the prefix, which counts where an ID ends there and
    /// others go on. Without it, stopping is free.
    pub fn stop(self, log_prob: f32) -> Self {
        Self { stop: log_prob, ..self }
    }
}

/// One call of a [`TreeModel`].
#[derive(Debug)]
pub struct Expansion<'a> {
    pub(super) index: &'a DeviceIndex,
    pub(super) scoring: Scoring,
    /// Every prefix of the search so far. Those from `first` on are new.
    pub(super) all: &'a [Prefix],
    pub(super) first: usize,
    /// For each query that is still searched.
    #[cfg_attr(not(feature = "retrieve"), expect(dead_code, reason = "only the recommender asks"))]
    pub(super) rules: &'a [Option<&'a Resolved>],
    /// A long call lets other work pass, and ends early, through these.
    pub(crate) watchers: Watchers,
}

impl Expansion<'_> {
    /// The new prefixes: at least one, by ascending query, and each after its parent.
    pub fn prefixes(&self) -> &[Prefix] {
        &self.all[self.first..]
    }

    /// Those of them whose children are wanted.
    pub fn scored(&self) -> impl Iterator<Item = &Prefix> {
        self.prefixes().iter().filter(|prefix| prefix.is_scored)
    }

    /// All tokens of a prefix, in the model's numbering.
    pub fn tokens<'a>(&'a self, mut prefix: &'a Prefix) -> Vec<u32> {
        let mut tokens = vec![0; prefix.length];
        while let Some(parent) = prefix.parent {
            tokens[prefix.length - 1] = prefix.token;
            prefix = &self.all[parent];
        }
        tokens
    }

    /// The model's token for each child that a prefix has in the index, by ascending code.
    pub fn children(&self, prefix: &Prefix) -> impl ExactSizeIterator<Item = u32> + use<'_> {
        let map = self.index.map(prefix.length);
        self.index.index().transitions().children(prefix.node).map(|(code, _)| map.token(code))
    }

    /// The children of `prefixes` from their `logits`, which are `[prefixes, vocab]`. It normalises
    /// and gathers on the device.
    pub fn normalize(
        &self,
        prefixes: &[Prefix],
        logits: Tensor<2>,
    ) -> Result<Vec<Children>, ModelError> {
        self.normalize_rows(prefixes.iter().enumerate(), prefixes.len(), logits)
    }

    /// The same, where each prefix comes with its own of the logits' `rows`.
    pub(crate) fn normalize_rows<'a>(
        &self,
        prefixes: impl Iterator<Item = (usize, &'a Prefix)>,
        rows: usize,
        logits: Tensor<2>,
    ) -> Result<Vec<Children>, ModelError> {
        let mut wanted = Vec::new();
        for (row, prefix) in prefixes {
            self.index.check_logits(prefix.length, rows, &logits)?;
            wanted.push(Wanted { row, columns: self.children(prefix).collect() });
        }
        let whole_row = self.scoring == Scoring::Full;
        let log_probs = log_probs::read(self.index.kernel(), logits, &wanted, whole_row)?;
        Ok(log_probs.into_iter().map(Children::new).collect())
    }

    /// Whether a query's rules allow an item, unless they allow all.
    #[cfg(feature = "retrieve")]
    pub(crate) fn allowed(&self, query: usize) -> Option<impl Fn(u32) -> bool> {
        let rules = self.rules[query].filter(|rules| rules.refuses_some())?;
        Some(move |item| rules.allows(item))
    }

    /// The index that is searched.
    pub fn index(&self) -> &DeviceIndex {
        self.index
    }

    /// What the children's probabilities are relative to.
    pub fn scoring(&self) -> Scoring {
        self.scoring
    }
}
