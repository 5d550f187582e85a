//! The settings of an index, and the way from a catalogue to one.

use std::sync::Arc;

use rayon::prelude::*;

use super::{DenseMask, Index, Parts, TransitionMatrix, scan, sort::Keys};
use crate::{
    Error,
    catalog::{Catalog, MAX_VOCAB_SIZE},
    error::within,
};

/// Builds an [`Index`] with settings other than the defaults.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct IndexBuilder {
    vocab_size: Option<usize>,
    dense_depth: Option<usize>,
    dense_budget: usize,
}

impl Default for IndexBuilder {
    fn default() -> Self {
        Self { vocab_size: None, dense_depth: None, dense_budget: 32 << 20 }
    }
}

impl IndexBuilder {
    /// Creates a builder with the default settings, which [`Index::build`] uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the vocabulary size. The default is the catalogue's largest token plus one.
    pub fn vocab_size(mut self, vocab_size: usize) -> Self {
        self.vocab_size = Some(vocab_size);
        self
    }

    /// Sets how many of the first levels, from 0 to 3, are also laid out as dense tables (the dense
    /// head), whatever the budget. The head is never deeper than the longest ID.
    pub fn dense_depth(mut self, depth: usize) -> Self {
        self.dense_depth = Some(depth);
        self
    }

    /// Sets the most bytes that a full dense head may take, which decides the head's depth. The
    /// default, 32 MiB, gives 3 levels at a vocabulary of 64, 2 at 2,048 and 1 at 32,000.
    pub fn dense_budget(mut self, bytes: usize) -> Self {
        self.dense_budget = bytes;
        self
    }

    /// Builds the index, in parallel. The catalogue may be in any order.
    pub fn build(&self, catalog: &Catalog) -> Result<Index, Error> {
        self.build_with(catalog, |keys| keys.sorted())
    }

    pub(super) fn build_with(
        &self,
        catalog: &Catalog,
        sorted: impl FnOnce(&Keys) -> Vec<u128>,
    ) -> Result<Index, Error> {
        let vocab_size = self.vocab_size_for(catalog)?;
        let dense_depth = self.dense_depth_for(vocab_size)?.min(catalog.ids().max_length());

        let keys = Keys::new(catalog.ids());
        let (levels, order) = scan::scan(keys, sorted(&keys))?;
        let matrix = TransitionMatrix { levels };
        DenseMask::check_size(&matrix, vocab_size, dense_depth)?;
        Ok(Index(Arc::new(Parts {
            settings: self.clone(),
            vocab_size,
            dense_depth,
            end_nodes: scan::end_nodes(&matrix.levels, &order).into(),
            order: order.into(),
            matrix,
            items: catalog.items().clone(),
            labels: Default::default(),
            checksum: Default::default(),
        })))
    }

    pub(super) fn vocab_size_or(&self, needed: usize) -> usize {
        self.vocab_size.unwrap_or(needed)
    }

    fn vocab_size_for(&self, catalog: &Catalog) -> Result<usize, Error> {
        let ids = catalog.ids();
        let needed = ids.max_token() as usize + 1;
        let vocab_size = self.vocab_size_or(needed);
        within("the vocabulary size", vocab_size, 1, MAX_VOCAB_SIZE)?;
        let outside = |item: usize| {
            let level = ids.get(item).iter().position(|&token| token as usize >= vocab_size)?;
            Some(Error::input(format!(
                "item {item:?} has token {token} at level {level}, outside the vocabulary of \
                 {vocab_size}",
                item = catalog.items().name(item as u32)?,
                token = ids.get(item)[level]
            )))
        };
        let suspects = 0..if needed > vocab_size { ids.len() } else { 0 };
        suspects.into_par_iter().find_map_first(outside).map_or(Ok(vocab_size), Err)
    }

    pub(super) fn dense_depth_for(&self, vocab_size: usize) -> Result<usize, Error> {
        match self.dense_depth {
            Some(depth) => {
                within("the dense depth", depth, 0, DenseMask::MAX_DEPTH).map(|()| depth)
            }
            None => {
                let (mut rows, mut bytes) = (1usize, 0usize);
                let fits = |_: &usize| {
                    bytes = bytes.saturating_add(DenseMask::level_bytes(rows, vocab_size));
                    rows = rows.saturating_mul(vocab_size);
                    bytes <= self.dense_budget
                };
                Ok((0..DenseMask::MAX_DEPTH).take_while(fits).count())
            }
        }
    }
}
