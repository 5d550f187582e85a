//! What one query may return, and what it prefers.

use std::sync::Arc;

use super::{MAX_EXCLUDED, MAX_LISTED, watch::Watcher};
use crate::{
    Error,
    device::{Boosts, DeviceIndex, Filter},
};

/// One query's filter, allow list, exclusions, prefix and boosts. They combine, and the default
/// allows every item.
///
/// ```
/// # use burn::tensor::Tensor;
/// use burn_static::{Backend, BeamSearch, Catalog, Index, Rules, Step};
///
/// # let device = Backend::default().device()?;
/// # let model = |step: &Step| Tensor::<2>::zeros([step.rows(), 3], &device);
/// let index = Index::build(&Catalog::from_ids([[0, 1], [0, 2], [2, 2]])?)?.to_device(&device)?;
/// let rules = Rules::new().prefix([0]).exclude([0]);
/// let hits = BeamSearch::new(20).rank_one(&model, &"a query", &index, &rules)?.hits;
/// assert_eq!(hits.len(), 1);
/// assert_eq!(hits[0].codes(), [0, 2]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Rules {
    pub(crate) filter: Option<Filter>,
    pub(super) allowed: Option<Vec<u32>>,
    pub(crate) excluded: Vec<u32>,
    pub(super) prefix: Vec<u32>,
    pub(super) boosted: Vec<(u32, f32)>,
    pub(super) boosts: Option<Boosts>,
    pub(super) seed: Option<u64>,
    pub(super) watcher: Option<Arc<dyn Watcher>>,
}

impl Rules {
    /// Creates rules that allow every item.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows only the items of `filter`.
    pub fn filter(mut self, filter: &Filter) -> Self {
        self.filter = Some(filter.clone());
        self
    }

    /// Excludes these item numbers, in addition to any excluded before, up to 10,000 in all.
    /// [`Items::find`](crate::catalog::Items::find) gives the number for a name.
    pub fn exclude(mut self, items: impl IntoIterator<Item = u32>) -> Self {
        self.excluded.extend(items);
        self
    }

    /// Allows only IDs that begin with these codes. The codes still pass through the model and
    /// count in the score.
    pub fn prefix(mut self, codes: impl IntoIterator<Item = u32>) -> Self {
        self.prefix = codes.into_iter().collect();
        self
    }

    /// Allows only these item numbers, up to 10,000 in all. The cost grows with the list's length,
    /// whereas a filter's cost grows with the catalogue's size.
    pub fn allow(mut self, items: impl IntoIterator<Item = u32>) -> Self {
        self.allowed.get_or_insert_default().extend(items);
        self
    }

    /// Adds an amount to the score of each of these item numbers, up to 10,000 in all. An
    /// item's amounts add up, and their sum must be from -1,000 to 1,000.
    pub fn boost(mut self, amounts: impl IntoIterator<Item = (u32, f32)>) -> Self {
        self.boosted.extend(amounts);
        self
    }

    /// Adds each item's amount in `boosts` to its score.
    pub fn boost_by(mut self, boosts: &Boosts) -> Self {
        self.boosts = Some(boosts.clone());
        self
    }

    /// Samples as the first query of a search with this seed would, wherever it is in its batch.
    #[cfg(feature = "retrieve")]
    pub(crate) fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Changes the seed for a further draw. With the same noise, that draw would favour the items
    /// that the previous one nearly drew.
    #[cfg(feature = "retrieve")]
    pub(crate) fn change_seed(&mut self) {
        self.seed = self.seed.map(|seed| seed.wrapping_add(0x9e37_79b9_7f4a_7c15));
    }

    #[cfg(feature = "retrieve")]
    pub(crate) fn watcher(self, watcher: Option<Arc<dyn Watcher>>) -> Self {
        Self { watcher, ..self }
    }

    /// The length of the allow list and of the list of boosts.
    pub(super) fn listed(&self) -> usize {
        self.allowed.as_ref().map_or(0, Vec::len) + self.boosted.len()
    }

    pub(super) fn has_boosts(&self) -> bool {
        self.boosts.is_some() || !self.boosted.is_empty()
    }

    /// Checks that the lists, the filter and the boosts suit the index.
    pub(super) fn check(&self, query: usize, on: &DeviceIndex) -> Result<(), Error> {
        let refuse = |reason: String| Err(Error::bad_rule(query, reason));
        if self.filter.as_ref().is_some_and(|filter| !filter.suits(on)) {
            return Err(Error::input(format!(
                "the filter of query {query} was prepared for another index or device"
            )));
        }
        if self.boosts.as_ref().is_some_and(|boosts| !boosts.suits(on)) {
            return refuse("its boosts were prepared for another index or device".into());
        }
        if self.excluded.len() > MAX_EXCLUDED {
            let message = format!(
                "query {query} excludes {got} items; the limit is {MAX_EXCLUDED}",
                got = self.excluded.len()
            );
            return Err(Error::input(message));
        }
        let items = on.index().items().len();
        if let Some(&item) = self.excluded.iter().find(|&&item| item as usize >= items) {
            return Err(Error::input(format!(
                "query {query} excludes item {item}, but the index has {items} items"
            )));
        }
        let allowed = self.allowed.as_deref().unwrap_or_default();
        let lists = [
            ("allows", allowed.len(), allowed.iter().copied().max()),
            ("boosts", self.boosted.len(), self.boosted.iter().map(|&(item, _)| item).max()),
        ];
        for (verb, length, highest) in lists {
            if length > MAX_LISTED {
                return refuse(format!("it {verb} {length} items; the limit is {MAX_LISTED}"));
            }
            if let Some(item) = highest.filter(|&item| item as usize >= items) {
                return refuse(format!("it {verb} item {item}, but the index has {items} items"));
            }
        }
        Ok(())
    }
}
