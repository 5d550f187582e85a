//! A model that reads a history of items and generates the next one's ID.

pub(crate) mod binding;
mod bonuses;
pub(crate) mod branches;
mod choices;
pub(crate) mod columns;
pub(crate) mod counts;
mod decode;
mod encoder;
mod fit_on;
pub(crate) mod folder;
pub(crate) mod followers;
pub(crate) mod items;
pub(crate) mod kin;
#[cfg(feature = "train")]
pub(crate) mod loss;
pub(crate) mod network;
mod path;
mod query;
pub(crate) mod saved;
mod tree;
pub(crate) mod vectors;
pub(crate) mod visit;
mod warm_up;

use std::{fmt, sync::Arc};

use burn::{module::Module, tensor::Device};
pub use decode::RecommenderState;
#[cfg(feature = "train")]
pub(crate) use decode::Rows;
pub use fit_on::FitOn;

use crate::{Error, Index, catalog::Date, retrieve::Next};
use binding::Binding;
use columns::Columns;
use counts::{Counts, LONG_HISTORY};
use items::ItemTable;
use network::{Network, Shape};
use path::{ItemPath, Trie};
use saved::Saved;
use visit::Visits;

/// Ample for one query: only the followers of its latest few items get a bonus.
const BONUS_BYTES: usize = 256 << 10;
/// For the next visit every row has a score, a bonus, and a copy of that if the rules allow it.
const VISIT_BYTES_PER_ROW: usize = 48;

/// A generative recommender: one causal attention layer over a user's latest items, then a small
/// head per level of the ID, with co-occurrence counts added to the scores.
/// [`Trainer`](crate::train::Trainer) trains it.
///
/// It implements [`Model`](crate::Model) with a [`History`] as its query, and is trained for
/// [`Scoring::Allowed`](crate::Scoring::Allowed). A history is encoded once and shared by its
/// beams. Clones share their weights.
///
/// Run it through one of this crate's searches. If you write your own loop around
/// [`Model::logits`](crate::Model::logits), the counts' part of the score is only approximate, and
/// stopping at an ID that is a prefix of another ID has no cost.
///
/// ```no_run
/// use burn_static::{Backend, BeamSearch, Scoring, models::Recommender};
///
/// let device = Backend::default().device()?;
/// let model = Recommender::open("model", &device)?;
/// let index = model.index().to_device(&device)?;
/// let history = model.history(&["22295", "21670"]);
/// let hits = BeamSearch::new(50).scoring(Scoring::Allowed).run(&model, &[history], &index)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Recommender {
    network: Arc<Network>,
    shape: Shape,
    pub(crate) items: Arc<ItemTable>,
    /// Weights of version 1 have none, and do not score stopping either.
    counts: Option<Arc<Counts>>,
    /// Present if its log had dates.
    pub(crate) visits: Option<Arc<Visits>>,
    /// The last of those dates.
    #[cfg_attr(not(feature = "train"), expect(dead_code, reason = "only evaluation asks"))]
    pub(crate) last_day: Option<Date>,
    /// A copy on the host of each head's `repeats`.
    repeat_amounts: Arc<[Vec<f32>]>,
    #[cfg_attr(not(feature = "train"), expect(dead_code, reason = "only evaluation asks"))]
    pub(crate) fitted_on: FitOn,
    /// The hash of the weights, if they come from a file.
    pub(crate) checksum: Option<blake3::Hash>,
    /// The index that it was trained on.
    catalog: Index,
    binding: Arc<Binding>,
}

/// A user's latest items, made into a query by [`Recommender::history`]. It is valid only for that
/// model and its index, so make it after calling [`Recommender::for_index`].
#[derive(Clone, Debug)]
pub struct History {
    /// The items that the network reads.
    paths: Vec<ItemPath>,
    /// The rows of the items that the counts read.
    pub(crate) rows: Vec<u32>,
    pub(crate) next: Next,
    /// Whether the search samples its hits.
    pub(crate) is_drawn: bool,
    /// The index whose nodes the paths name.
    index: Index,
}

impl Recommender {
    /// The beam width with which the commands search this model.
    pub(crate) const DEFAULT_BEAM: usize = 50;

    pub(crate) fn new(
        saved: Saved,
        shape: Shape,
        catalog: &Index,
        columns: Columns,
    ) -> Result<Self, Error> {
        let Saved { network, items, counts, visits, last_day, fitted_on, checksum } = saved;
        let network = network.valid();
        let amounts = network.heads.iter().map(|head| head.repeats().try_into_vec_as());
        let repeat_amounts = (amounts.collect::<Result<_, _>>()).map_err(Error::device)?;
        let trie = Trie { index: catalog.clone(), columns, scores_stops: counts.is_some() };
        Ok(Self {
            binding: Arc::new(Binding::new(&items, catalog, trie)),
            network: Arc::new(network),
            items: Arc::new(items),
            counts: counts.map(Arc::new),
            visits: visits.map(Arc::new),
            last_day,
            catalog: catalog.clone(),
            shape,
            repeat_amounts,
            fitted_on,
            checksum,
        })
    }

    /// The same network with other counts of its items.
    #[cfg(feature = "train")]
    pub(crate) fn with_counts(&self, counts: Counts) -> Self {
        Self { counts: Some(Arc::new(counts)), checksum: None, ..self.clone() }
    }

    /// The index that the model can search: the index that it was trained on, or the index given to
    /// [`for_index`](Self::for_index).
    pub fn index(&self) -> &Index {
        &self.binding.trie.index
    }

    /// Returns this model set up for another index, such as a newer version of the catalogue. Items
    /// are matched by name. A new item is scored from its codes and from the items that share a
    /// prefix with it.
    ///
    /// An index is refused if its IDs are longer than the model's, or come from other codebooks, or
    /// if more than one in 50 of the items that the model knows have another ID.
    pub fn for_index(&self, index: &Index) -> Result<Self, Error> {
        if self.binding.is_for(index) {
            return Ok(self.clone());
        }
        binding::check_suits(&self.catalog, index)?;
        let trie = Trie { index: index.clone(), ..self.binding.trie.clone() };
        let binding = Arc::new(Binding::new(&self.items, &self.catalog, trie));
        Ok(Self { binding, ..self.clone() })
    }

    /// Makes a query from the latest of `items`, which must be oldest first. Items that the model
    /// does not [know](Self::knows) are skipped. Searching with an empty history gives popular
    /// items.
    pub fn history(&self, items: &[impl AsRef<str>]) -> History {
        let known = items.iter().rev().filter_map(|name| self.path(name.as_ref()));
        let mut latest: Vec<_> = known.take(self.shape.history).collect();
        latest.reverse();
        let mut rows: Vec<_> = items
            .iter()
            .rev()
            .filter_map(|name| self.row(name.as_ref()))
            .take(LONG_HISTORY)
            .collect();
        rows.reverse();
        History {
            paths: latest,
            rows,
            next: Next::Item,
            is_drawn: false,
            index: self.index().clone(),
        }
    }

    /// Whether the item is in the [index](Self::index), or in the one that the model was trained on.
    pub fn knows(&self, item: &str) -> bool {
        [self.index(), &self.catalog].iter().any(|index| index.items().find(item).is_some())
    }

    pub(crate) fn device(&self) -> Device {
        self.network.device()
    }

    /// The items of the index that the model was not trained on.
    #[cfg(feature = "train")]
    pub(crate) fn new_items(&self) -> crate::PackedMask {
        let items = self.index().items();
        let is_new =
            |item| items.name(item).is_some_and(|name| self.catalog.items().find(&name).is_none());
        (0..items.len() as u32).map(is_new).collect()
    }

    /// How many beams one search should carry, so that no tensor passes 64 MiB.
    pub(crate) fn rows_per_search(&self) -> usize {
        ((1 << 24) / self.widest_row()).clamp(1, 4096)
    }

    /// The most memory that a search takes for `histories`, with so many `rows` in a call.
    pub(crate) fn bytes_of_search(&self, histories: &[History], rows: usize) -> usize {
        let queries = histories.len();
        let visits = histories.iter().filter(|history| history.next == Next::Visit).count();
        let Shape { history, width, .. } = self.shape;
        let floats = queries * 8 * history * (history + width) + 6 * rows * self.widest_row();
        floats * size_of::<f32>()
            + queries * BONUS_BYTES
            + visits * self.binding.numbers.len() * VISIT_BYTES_PER_ROW
    }

    fn widest_row(&self) -> usize {
        let is_tree = self.columns().are_few_of(self.index());
        self.shape.width.max(if is_tree { self.shape.vocab } else { self.vocab() })
    }

    fn columns(&self) -> &Columns {
        &self.binding.trie.columns
    }

    /// The length of a row of logits.
    fn vocab(&self) -> usize {
        self.index().vocab_size().max(self.catalog.vocab_size())
    }

    /// The item's row, if it was in the log, or is new and may borrow.
    fn row(&self, name: &str) -> Option<u32> {
        let learned = self.catalog.items().find(name).and_then(|item| self.items.row_of(item));
        let borrows = self.counts.as_ref().is_some_and(|counts| counts.blend.borrows);
        learned
            .or_else(|| self.binding.new_row(self.index().items().find(name).filter(|_| borrows)?))
    }

    fn path(&self, name: &str) -> Option<ItemPath> {
        let (trie, known) = (&self.binding.trie, self.catalog.items().find(name));
        let row = known.and_then(|item| self.items.row_of(item));
        match trie.index.items().find(name) {
            Some(item) => Some(trie.path(item, row)),
            None => Some(trie.outsider_path(&self.catalog.id(known?)?, row)),
        }
    }
}

impl fmt::Debug for Recommender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recommender").field("shape", &self.shape).finish_non_exhaustive()
    }
}
