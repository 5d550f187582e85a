//! The trie on the host: built from a catalogue, kept in flat arrays, saved to a file.

mod blocks;
mod builder;
mod cdc;
mod check;
mod combine;
mod dense;
mod export;
mod file;
mod kinds;
pub(crate) mod level;
mod matrix;
pub(crate) mod packed;
mod radix;
mod scan;
mod sort;
mod stats;
mod subtree;

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

pub use builder::IndexBuilder;
pub use cdc::CdcStats;
pub use combine::Changes;
pub use dense::DenseMask;
pub use matrix::TransitionMatrix;
pub use stats::{IndexStats, LevelStats};

use crate::{
    Error,
    array::Array,
    catalog::{Catalog, Items},
};
use level::Level;

/// The most nodes in a trie, so that a node's number fits a signed 32-bit tensor.
pub(crate) const MAX_NODES: usize = i32::MAX as usize;

/// A catalogue's IDs as a trie in flat arrays, with its items. Cloning it copies nothing.
///
/// ```
/// use burn_static::{Catalog, Index};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("shop.bsi");
/// let catalog = Catalog::from_items([("mug", [0, 1]), ("pen", [2, 2])])?;
/// Index::build(&catalog)?.save(&path)?;
///
/// let index = Index::open(&path)?;
/// let pen = index.items().find("pen").unwrap();
/// assert_eq!(index.id(pen), Some(vec![2, 2]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Index(Arc<Parts>);

#[derive(Clone, Debug, PartialEq)]
struct Parts {
    settings: IndexBuilder,
    vocab_size: usize,
    dense_depth: usize,
    matrix: TransitionMatrix,
    /// `[items]`: item numbers, by the node at which their ID ends and then in catalogue order.
    order: Array<u32>,
    /// `[items]`: the node at which each item's ID ends.
    end_nodes: Array<u32>,
    items: Items,
    labels: BTreeMap<String, String>,
    checksum: Checksum,
}

/// The cached checksum of the index's file. It does not count when indexes are compared.
#[derive(Clone, Debug, Default)]
struct Checksum(OnceLock<u32>);

impl PartialEq for Checksum {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Index {
    /// Builds the index of `catalog` with the default settings. Use [`IndexBuilder`] to change
    /// them.
    pub fn build(catalog: &Catalog) -> Result<Self, Error> {
        IndexBuilder::new().build(catalog)
    }

    /// The items' names and attributes. An item's number is its row in the catalogue.
    pub fn items(&self) -> &Items {
        &self.0.items
    }

    /// Sets a label: free text that is kept in the file, such as the name of the tokenizer or the
    /// model that the IDs came from. Indexes whose labels differ cannot be combined.
    #[must_use]
    pub fn with_label(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        let mut parts = Parts { checksum: Checksum::default(), ..Arc::unwrap_or_clone(self.0) };
        parts.labels.insert(key.into(), value.into());
        Self(Arc::new(parts))
    }

    /// Joins `attributes` to the items by name. A new value replaces the item's old value.
    #[must_use]
    pub fn with_attributes(self, attributes: &crate::catalog::Attributes) -> Self {
        let items = attributes.join_to(self.items());
        Self(Arc::new(Parts {
            items,
            checksum: Checksum::default(),
            ..Arc::unwrap_or_clone(self.0)
        }))
    }

    /// The value of a label.
    pub fn label(&self, key: &str) -> Option<&str> {
        self.0.labels.get(key).map(String::as_str)
    }

    /// Each label's key and value, sorted by key.
    pub fn labels(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.labels.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// The vocabulary size. Every token of an ID is below it.
    pub fn vocab_size(&self) -> usize {
        self.0.vocab_size
    }

    /// The length of the longest ID, which is the number of levels.
    pub fn max_length(&self) -> usize {
        self.levels().len()
    }

    /// The length of the shortest ID.
    pub fn min_length(&self) -> usize {
        1 + self.levels().iter().take_while(|level| level.item_range().is_empty()).count()
    }

    /// The number of levels in the dense head: the first levels, which are also laid out as tables.
    pub fn dense_depth(&self) -> usize {
        self.0.dense_depth
    }

    /// Builds the dense head's tables. Their states are the node numbers of [`Self::transitions`].
    pub fn dense_mask(&self) -> DenseMask {
        DenseMask::from_matrix(self.transitions(), self.vocab_size(), self.dense_depth())
    }

    /// The trie's edges as sparse rows.
    pub fn transitions(&self) -> &TransitionMatrix {
        &self.0.matrix
    }

    /// The ID of an item.
    pub fn id(&self, item: u32) -> Option<Vec<u32>> {
        self.transitions().prefix(self.end_node(item)?)
    }

    /// The node at which an item's ID ends.
    pub(crate) fn end_node(&self, item: u32) -> Option<u32> {
        self.0.end_nodes.get(item as usize).copied()
    }

    /// [`Self::end_node`] of every item.
    pub(crate) fn end_nodes(&self) -> &[u32] {
        &self.0.end_nodes
    }

    /// The items whose ID ends at `node`, in catalogue order.
    pub fn items_at(&self, node: u32) -> &[u32] {
        match self.transitions().locate(node) {
            Some((depth @ 1.., position)) => self.items_in(&self.levels()[depth - 1], position),
            _ => &[],
        }
    }

    /// The total size in bytes of the arrays that the index puts on a device. Names, attributes and
    /// the map from nodes to items stay on the host.
    pub fn device_bytes(&self) -> usize {
        (0..self.max_length()).map(|level| self.level_device_bytes(level)).sum()
    }

    pub(crate) fn level_device_bytes(&self, level: usize) -> usize {
        let sparse = &self.levels()[level];
        let rows = if level < self.dense_depth() { sparse.parents() } else { 0 };
        let arrays = [&sparse.starts, &sparse.tokens, &sparse.kinds];
        arrays.iter().map(|array| array.words.bytes().len()).sum::<usize>()
            + DenseMask::level_bytes(rows, self.vocab_size())
    }

    pub(crate) fn levels(&self) -> &[Level] {
        &self.0.matrix.levels
    }

    /// The levels in which some ID ends.
    fn ending_levels(&self) -> impl Iterator<Item = &Level> {
        self.levels().iter().filter(|level| !level.item_range().is_empty())
    }

    pub(crate) fn order(&self) -> &[u32] {
        &self.0.order
    }

    pub(crate) fn items_in(&self, level: &Level, position: u32) -> &[u32] {
        let places = level.item_starts.view().range(position);
        &self.0.order[places.start as usize..places.end as usize]
    }

    /// Whether both are clones of one index.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
