//! A model that reads a history of items and generates the next one's ID.

mod binding;
mod decode;
mod encoder;
mod error;
pub(crate) mod folder;
#[cfg(feature = "train")]
pub(crate) mod loss;
pub(crate) mod network;
mod path;
#[cfg(feature = "train")]
mod siblings;
mod tree;

use std::{fmt, sync::Arc};

use burn::tensor::Device;
pub use decode::RecommenderState;
#[cfg(feature = "train")]
pub(crate) use decode::Rows;
pub use error::RecommenderError;

use crate::Index;
use binding::Binding;
use network::{Network, Shape};
use path::ItemPath;

/// A generative recommender: one causal attention layer over a user's latest items, then a small
/// head per level of the ID. [`Trainer`](crate::train::Trainer) makes one.
///
/// It is a [`Model`](crate::Model) for [`History`], and is trained for
/// [`Scoring::Allowed`](crate::Scoring::Allowed). A history is encoded once and shared by its
/// beams. Clones share their weights.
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
    /// The index that it was trained on. An item's number there is its row of the embeddings.
    catalog: Index,
    binding: Arc<Binding>,
}

/// A user's latest items, as [`Recommender::history`] found them. It holds for that model and
/// its index only, so make it after [`Recommender::for_index`].
#[derive(Clone, Debug)]
pub struct History {
    paths: Vec<ItemPath>,
    /// The index whose nodes the paths name.
    index: Index,
}

impl Recommender {
    /// The beam width with which the commands search this model.
    pub const DEFAULT_BEAM: usize = 50;

    pub(crate) fn new(network: Network, shape: Shape, catalog: &Index) -> Self {
        let binding = Arc::new(Binding::new(&network, catalog, catalog));
        Self { network: Arc::new(network), shape, catalog: catalog.clone(), binding }
    }

    /// The index that the model can search: the one that it was trained on, or the one given to
    /// [`for_index`](Self::for_index).
    pub fn index(&self) -> &Index {
        &self.binding.index
    }

    /// The same model for another index, such as a newer one. Items are matched by name, and a new
    /// one is known by its codes alone.
    ///
    /// An index is refused if its IDs are longer than the model's, or come from other codebooks.
    pub fn for_index(&self, index: &Index) -> Result<Self, RecommenderError> {
        if self.binding.is_for(index) {
            return Ok(self.clone());
        }
        binding::check_suits(&self.catalog, index)?;
        let binding = Arc::new(Binding::new(&self.network, &self.catalog, index));
        Ok(Self { binding, ..self.clone() })
    }

    /// The latest of `items`, which come oldest first. Those that the model does not
    /// [know](Self::knows) are skipped. An empty history gets what is popular.
    pub fn history(&self, items: &[impl AsRef<str>]) -> History {
        let known = items.iter().rev().filter_map(|name| self.path(name.as_ref()));
        let mut latest: Vec<_> = known.take(self.shape.history).collect();
        latest.reverse();
        History { paths: latest, index: self.index().clone() }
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
        let index = self.index();
        let branch = index.levels().iter().skip(1).map(|level| level.max_branch as usize).max();
        let vocab = index.vocab_size().max(self.shape.vocab);
        ((1 << 24) / vocab.max(branch.unwrap_or(0) * self.shape.width)).clamp(1, 4096)
    }

    fn path(&self, name: &str) -> Option<ItemPath> {
        let (index, row) = (self.index(), self.catalog.items().find(name));
        match index.items().find(name) {
            Some(item) => Some(ItemPath::of_item(index, item, row)),
            None => Some(ItemPath::of_outsider(index, &self.catalog.id(row?)?, row)),
        }
    }
}

impl fmt::Debug for Recommender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recommender").field("shape", &self.shape).finish_non_exhaustive()
    }
}
