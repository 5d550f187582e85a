//! What one query may return.

use super::{MAX_EXCLUDED, SearchError, exclusions};
use crate::device::{DeviceIndex, Filter};

/// One query's filter, exclusions and prefix. They combine, and the default allows every item.
///
/// ```
/// # use burn::tensor::Tensor;
/// use burn_static::{Backend, BeamSearch, Catalog, Index, Rules, Step};
///
/// # let device = Backend::default().device()?;
/// # let model = |step: &Step| Tensor::<2>::zeros([step.batch() * step.beams(), 3], &device);
/// let index = Index::build(&Catalog::from_ids([[0, 1], [0, 2], [2, 2]])?)?.to_device(&device)?;
/// let rules = [Rules::new().prefix([0]).exclude([0])];
/// let hits = BeamSearch::new(20).run_with(&model, &["a query"], &index, &rules)?.remove(0)?;
/// assert_eq!(hits.len(), 1);
/// assert_eq!(hits[0].tokens(), [0, 2]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Rules {
    filter: Option<Filter>,
    excluded: Vec<u32>,
    prefix: Vec<u32>,
}

impl Rules {
    /// Rules that allow every item.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows only the items of `filter`.
    pub fn filter(mut self, filter: &Filter) -> Self {
        self.filter = Some(filter.clone());
        self
    }

    /// Leaves out these item numbers too, up to [`MAX_EXCLUDED`] in all.
    /// [`Items::find`](crate::catalog::Items::find) gives the number for a name.
    pub fn exclude(mut self, items: impl IntoIterator<Item = u32>) -> Self {
        self.excluded.extend(items);
        self
    }

    /// Allows only IDs that begin with these codes. They pass through the model and count in the
    /// score.
    pub fn prefix(mut self, codes: impl IntoIterator<Item = u32>) -> Self {
        self.prefix = codes.into_iter().collect();
        self
    }

    /// `None` if no item has the prefix.
    pub(super) fn resolve(
        &self,
        query: usize,
        on: &DeviceIndex,
    ) -> Result<Option<Resolved>, SearchError> {
        let (index, filter) = (on.index(), self.filter.clone());
        if filter.as_ref().is_some_and(|filter| !filter.suits(on)) {
            return Err(SearchError::ForeignFilter { query });
        }
        if self.excluded.len() > MAX_EXCLUDED {
            return Err(SearchError::TooManyExcluded { query, got: self.excluded.len() });
        }
        let items = index.items().len();
        if let Some(&item) = self.excluded.iter().find(|&&item| item as usize >= items) {
            return Err(SearchError::UnknownExcluded { query, item, items });
        }

        let (mut forced, mut position) = (Vec::new(), 0);
        for (depth, &code) in self.prefix.iter().enumerate() {
            let child = index.levels().get(depth).and_then(|level| level.find(position, code));
            let Some(child) = child else { return Ok(None) };
            forced.push(index.edge(depth, child));
            position = child;
        }
        let mut excluded = self.excluded.clone();
        excluded.retain(|&item| filter.as_ref().is_none_or(|filter| filter.allows(item)));
        excluded.sort_unstable();
        excluded.dedup();
        let dead_edges = exclusions::dead_edges(index, filter.as_ref(), &excluded);
        Ok(Some(Resolved { filter, excluded, dead_edges, forced }))
    }
}

/// [`Rules`] in terms of one index.
#[derive(Debug)]
pub(super) struct Resolved {
    pub filter: Option<Filter>,
    /// Ascending.
    excluded: Vec<u32>,
    dead_edges: Vec<Vec<u32>>,
    /// The prefix's edge at each of its levels.
    pub forced: Vec<u32>,
}

impl Resolved {
    /// Ascending: the edges of `level` below which the exclusions leave nothing.
    pub fn dead_edges(&self, level: usize) -> &[u32] {
        self.dead_edges.get(level).map_or(&[], Vec::as_slice)
    }

    pub fn allows_all(&self) -> bool {
        self.filter.is_none() && self.excluded.is_empty() && self.forced.is_empty()
    }

    pub fn allows(&self, item: u32) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.allows(item))
            && self.excluded.binary_search(&item).is_err()
    }

    /// Whether an ID that ends at an inner node of `level` might be refused.
    pub fn doubts(&self, level: usize) -> bool {
        self.filter.is_some() || !self.excluded.is_empty() || level + 1 < self.forced.len()
    }
}
