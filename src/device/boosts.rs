//! From a boost for each item to the best boost below each of the trie's edges.

use std::{ops::Range, sync::Arc};

use rayon::prelude::*;

use super::{DeviceIndex, Filter, NO_SCORE, tensors::Words};
use crate::{
    Error,
    array::Array,
    index::{Index, level::Level},
};

/// The most that one boost may add to a score, or take from it.
pub(crate) const MAX_BOOST: f32 = 1000.0;

/// An amount to add to each item's score, prepared for one [`DeviceIndex`] and one [`Filter`]. Make
/// it once with [`DeviceIndex::boosts`] and use it in any number of searches. Cloning it copies
/// nothing.
///
/// ```
/// use burn_static::{Backend, Catalog, Index, Rules};
///
/// let index = Index::build(&Catalog::from_ids([[0, 1], [0, 2], [2, 2]])?)?;
/// let index = index.to_device(&Backend::default().device()?)?;
/// let margins = index.boosts(vec![0.2, 0.0, 1.5], None)?;
/// let rules = Rules::new().boost_by(&margins);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Boosts(Arc<Prepared>);

#[derive(Debug)]
struct Prepared {
    owner: DeviceIndex,
    filter: Option<Filter>,
    amounts: Array<f32>,
    /// For each level and node: the best amount of an allowed item at or below it, or `NO_SCORE`.
    best: Vec<Array<f32>>,
    /// The values of `best`, indexed by edge number.
    edges: Vec<Words>,
}

impl DeviceIndex {
    /// Prepares boosts for searches that use `filter`. `amounts` has one value for each item, and
    /// each must be from -1,000 to 1,000. The amounts of items that the filter does not allow are
    /// ignored.
    ///
    /// A query with a different filter still gets the right hits, but the boosts are prepared again
    /// each time.
    pub fn boosts(&self, amounts: Vec<f32>, filter: Option<&Filter>) -> Result<Boosts, Error> {
        let (expected, got) = (self.index().items().len(), amounts.len());
        if got != expected {
            let reason = format!("there are {got} boosts, but the index has {expected} items");
            return Err(Error::input(reason));
        }
        if filter.is_some_and(|filter| !filter.suits(self)) {
            let reason = "the filter of the boosts was prepared for another index or device";
            return Err(Error::input(reason));
        }
        Boosts::new(self, amounts.into(), filter)
    }
}

impl Boosts {
    fn new(on: &DeviceIndex, amounts: Array<f32>, filter: Option<&Filter>) -> Result<Self, Error> {
        let index = on.index();
        let allows = |item: u32| filter.is_none_or(|filter| filter.allows(item));
        let is_wrong = |&item: &u32| !is_boost(amounts[item as usize]) && allows(item);
        if let Some(item) = (0..amounts.len() as u32).into_par_iter().find_first(is_wrong) {
            let name = index.items().name(item).unwrap_or_default();
            return Err(Error::input(refusal(&name, amounts[item as usize])));
        }

        let amount = |item: u32| if allows(item) { amounts[item as usize] } else { NO_SCORE };
        let mut best = vec![Array::default(); index.max_length()];
        for level in (0..best.len()).rev() {
            best[level] = match best.get(level + 1) {
                Some(below) if index.mirrors_parents(level + 1) => below.clone(),
                below => best_of_nodes(index, level, amount, below.map(|best| &**best)).into(),
            };
        }
        let mut edges: Vec<Words> = Vec::with_capacity(best.len());
        for (at, level) in index.levels().iter().enumerate() {
            on.check_buffer(level.len(), || format!("level {at} of the boosts"))?;
            edges.push(match index.dense_stride(at) {
                Some(stride) => Words::new(by_cell(level, &best[at], stride), on.device()),
                None if at > index.dense_depth() && index.mirrors_parents(at) => {
                    edges[at - 1].clone()
                }
                None => Words::new(best[at].words(), on.device()),
            });
        }
        let (owner, filter) = (on.clone(), filter.cloned());
        Ok(Self(Arc::new(Prepared { owner, filter, amounts, best, edges })))
    }

    /// These boosts, prepared for `filter`.
    pub(crate) fn within(&self, filter: Option<&Filter>) -> Result<Self, Error> {
        match (self.filter(), filter) {
            (None, None) => Ok(self.clone()),
            (Some(own), Some(other)) if own.is(other) => Ok(self.clone()),
            _ => Self::new(&self.0.owner, self.0.amounts.clone(), filter),
        }
    }

    pub(crate) fn filter(&self) -> Option<&Filter> {
        self.0.filter.as_ref()
    }

    pub(crate) fn suits(&self, index: &DeviceIndex) -> bool {
        self.0.owner.is(index)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn amount(&self, item: u32) -> f32 {
        self.0.amounts[item as usize]
    }

    /// By position, the best amount at or below each node of `level`.
    pub(crate) fn best(&self, level: usize) -> &[f32] {
        &self.0.best[level]
    }

    pub(crate) fn edges(&self, level: usize) -> &Words {
        &self.0.edges[level]
    }
}

/// Whether `amount` is within the range of a boost. NaN is not.
pub(crate) fn is_boost(amount: f32) -> bool {
    amount.abs() <= MAX_BOOST
}

pub(crate) fn refusal(name: &str, amount: f32) -> String {
    format!("the boost of {name:?} must be from -{MAX_BOOST} to {MAX_BOOST}, got {amount}")
}

fn best_of_nodes(
    index: &Index,
    at: usize,
    amount: impl Fn(u32) -> f32 + Sync,
    below: Option<&[f32]>,
) -> Vec<f32> {
    let level = &index.levels()[at];
    let children = below.map(|best| (index.levels()[at + 1].starts.view(), best));
    // In a pass of their own, so that their cache misses overlap.
    let items = level.item_range();
    let ending = index.order()[items.start as usize..items.end as usize].par_iter();
    let amounts: Vec<f32> = ending.with_min_len(1 << 14).map(|&item| amount(item)).collect();
    let item_starts = level.item_starts.view();
    let best = |position: u32| {
        let Range { start, end } = item_starts.range(position);
        let own = &amounts[(start - items.start) as usize..(end - items.start) as usize];
        let mut best = own.iter().copied().fold(NO_SCORE, f32::max);
        if let Some((starts, below)) = children {
            let Range { start, end } = starts.range(position);
            best = below[start as usize..end as usize].iter().copied().fold(best, f32::max);
        }
        best
    };
    (0..level.len() as u32).into_par_iter().with_min_len(1 << 14).map(best).collect()
}

/// Lays a dense level's values out like its next states, as bits.
fn by_cell(level: &Level, best: &[f32], stride: usize) -> Vec<u32> {
    let mut cells = vec![0; level.parents() * stride];
    let (starts, tokens) = (level.starts.view(), level.tokens.view());
    cells.par_chunks_mut(stride).enumerate().for_each(|(parent, row)| {
        for position in starts.range(parent as u32) {
            row[tokens.get(position) as usize] = best[position as usize].to_bits();
        }
    });
    cells
}
