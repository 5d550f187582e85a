//! What a search on the host asks of a model.

use burn::tensor::Tensor;

use super::{ModelError, Scoring, resolved::Resolved, watch::Watchers};
use crate::{
    device::DeviceIndex,
    kernel::log_probs::{self, Wanted},
};

/// A model that can continue any prefix that it has seen, in any order, and returns only the
/// log-probabilities that the search reads.
///
/// [`ExactSearch`](super::ExactSearch) needs such a model to expand the best prefixes first. A type
/// that also implements [`Model`](super::Model) declares this in
/// [`Model::as_tree`](super::Model::as_tree).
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

    /// Reads the call's [prefixes](Expansion::prefixes), and returns the children's
    /// log-probabilities for each [scored](Expansion::scored) prefix, in order.
    fn expand(&self, tree: &mut Self::Tree, call: &Expansion) -> Result<Vec<Children>, ModelError>;

    /// Whether a beam search on `index` should use this trait instead of
    /// [`Model::logits`](super::Model::logits). Return true if that is faster, as for a model that
    /// never stores a row of logits, or if logits cannot express the model's scores. The search
    /// then selects beams on the host.
    fn prefers_tree(&self, _index: &DeviceIndex) -> bool {
        false
    }
}

/// The start of an ID, as one row of a [`TreeModel`]. The prefixes of a search are numbered from 0,
/// in the order of its calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prefix {
    /// The position of the prefix's query in the batch.
    pub query: usize,
    /// The number of the prefix that this one extends, from this call or an earlier call. It is
    /// `None` for the empty prefix.
    pub parent: Option<usize>,
    /// The last token in the model's numbering, or 0 for the empty prefix.
    pub token: u32,
    /// The number of tokens in the prefix.
    pub length: usize,
    /// The prefix's node in the index.
    pub node: u32,
    /// Whether the search needs scores for the children. If not, the prefix is only a step towards
    /// a longer prefix.
    pub is_scored: bool,
}

/// The log-probabilities of the tokens that may follow one prefix. None may be above 0. A child
/// whose value is -inf is unreachable, and NaN fails the prefix's query.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Children {
    pub(super) log_probs: Vec<f32>,
    pub(super) stop: f32,
}

impl Children {
    /// Takes the log-probability of each token of [`Expansion::children`], normalised as
    /// [`Expansion::scoring`] says.
    pub fn new(log_probs: Vec<f32>) -> Self {
        Self { log_probs, stop: 0.0 }
    }

    /// Sets the log-probability of stopping at the prefix. It counts where one ID ends at the
    /// prefix and longer IDs continue. The default is 0, so stopping costs nothing.
    pub fn stop(self, log_prob: f32) -> Self {
        Self { stop: log_prob, ..self }
    }
}

/// The prefixes that one call asks a [`TreeModel`] to expand.
#[derive(Debug)]
pub struct Expansion<'a> {
    pub(super) index: &'a DeviceIndex,
    pub(super) scoring: Scoring,
    /// Every prefix of the search so far. Those from `first` on are new.
    pub(super) all: &'a [Prefix],
    pub(super) first: usize,
    /// The rules of each query that is still being searched.
    #[cfg_attr(not(feature = "retrieve"), expect(dead_code, reason = "only the recommender asks"))]
    pub(super) rules: &'a [Option<&'a Resolved>],
    /// Lets a long call yield to other work, and tells it when to end early.
    pub(crate) watchers: Watchers,
}

impl Expansion<'_> {
    /// The prefixes that are new in this call. There is at least one. They are sorted by query, and
    /// each comes after its parent.
    pub fn prefixes(&self) -> &[Prefix] {
        &self.all[self.first..]
    }

    /// The new prefixes whose children must be scored.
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

    /// Computes the children's log-probabilities for `prefixes` from their `logits`, which are
    /// `[prefixes, vocab]`. It normalises and gathers on the device.
    pub fn normalize(
        &self,
        prefixes: &[Prefix],
        logits: Tensor<2>,
    ) -> Result<Vec<Children>, ModelError> {
        self.normalize_rows(prefixes.iter().enumerate(), prefixes.len(), logits)
    }

    /// Like `normalize`, but each prefix names its own row among the `rows` of the logits.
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

    /// A test of whether a query's rules allow an item, or `None` if they allow every item.
    #[cfg(feature = "retrieve")]
    pub(crate) fn allowed(&self, query: usize) -> Option<impl Fn(u32) -> bool> {
        let rules = self.rules[query].filter(|rules| rules.refuses_some())?;
        Some(move |item| rules.allows(item))
    }

    /// The index that is searched.
    pub fn index(&self) -> &DeviceIndex {
        self.index
    }

    /// The set of tokens over which the children's probabilities must be normalised.
    pub fn scoring(&self) -> Scoring {
        self.scoring
    }
}
