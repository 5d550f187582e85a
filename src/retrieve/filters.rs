//! The filters of one index: blocked items, and bounded caches of prepared conditions and boosts.

use std::{
    collections::BTreeSet,
    hash::Hash,
    num::NonZeroUsize,
    sync::{Mutex, OnceLock},
};

use lru::LruCache;

use super::{BoostBy, Query, QueryError};
use crate::{
    Boosts, DeviceIndex, Filter, PackedMask, Rules, device::DeviceError, lock::lock, memory::Budget,
};

const MAX_CACHED: usize = 256;

pub(super) struct Filters {
    index: DeviceIndex,
    /// `None` while the index has no blocked item.
    unblocked: Option<PackedMask>,
    /// The filter of those items. Every query without a condition needs it, so it is always kept.
    unconditional: OnceLock<Filter>,
    /// By condition, with the blocked items taken out.
    by_condition: Cache<String, Filter>,
    boosts: Cache<BoostKey, Boosts>,
    /// The most that one filter takes.
    pub filter_bytes: usize,
    /// The most that one set of boosts takes.
    pub boost_bytes: usize,
}

/// Boosts are prepared for one filter, so that an item which it refuses draws no beam.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct BoostKey {
    attribute: String,
    weight_bits: u64,
    condition: Option<String>,
}

impl BoostKey {
    pub fn new(by: &BoostBy, condition: Option<&str>) -> Self {
        let (attribute, weight_bits) = (by.attribute.clone(), by.weight.to_bits());
        Self { attribute, weight_bits, condition: condition.map(String::from) }
    }
}

impl Filters {
    pub fn new(index: &DeviceIndex, blocked: &BTreeSet<String>, budget: &Budget) -> Self {
        let items = index.index().items();
        let present: Vec<_> = blocked.iter().filter(|name| items.find(name).is_some()).collect();
        let mask = (!present.is_empty()).then(|| items.mask_of(present).ok()).flatten();

        // A filter has a bit per item and per node, and at most a bit per byte of the index.
        let bits = items.len() + index.index().transitions().node_count();
        let filter_bytes = (bits + index.index().device_bytes()).div_ceil(8);
        // Boosts have a number for each of those, and at most as many bytes as the index for its cells.
        let boost_bytes = bits * size_of::<f32>() + index.index().device_bytes() + filter_bytes;
        Self {
            index: index.clone(),
            unblocked: mask.map(|blocked| blocked.not()),
            unconditional: OnceLock::new(),
            by_condition: Cache::new(budget.filter_cache / filter_bytes),
            boosts: Cache::new(budget.boost_cache / boost_bytes),
            filter_bytes,
            boost_bytes,
        }
    }

    /// The rules for the blocked items, and for the query's `where` and `boost_by`.
    pub fn rules_for(&self, query: &Query) -> Result<Rules, QueryError> {
        let condition = query.condition.as_deref();
        let (rules, filter) = match &query.boost_by {
            Some(by) => {
                let boosts = self.boosts(by, condition)?;
                (Rules::new().boost_by(&boosts), boosts.filter().cloned())
            }
            None => (Rules::new(), self.filter(condition)?),
        };
        Ok(match filter {
            Some(filter) => rules.filter(&filter),
            None => rules,
        })
    }

    /// The items that meet `condition` and are not blocked, or `None` for all of them.
    fn filter(&self, condition: Option<&str>) -> Result<Option<Filter>, QueryError> {
        let prepare = |mask: &PackedMask| self.index.filter(mask).map_err(QueryError::failed);
        let Some(condition) = condition else {
            if let (Some(unblocked), None) = (&self.unblocked, self.unconditional.get()) {
                _ = self.unconditional.set(prepare(unblocked)?);
            }
            return Ok(self.unconditional.get().cloned());
        };
        let filter = self.by_condition.get_or_make(condition.into(), || {
            let matching = self.index.index().items().matching(condition);
            let matching = matching.map_err(|error| QueryError::invalid("where", error))?;
            match &self.unblocked {
                Some(unblocked) => prepare(&matching.and(unblocked).map_err(QueryError::failed)?),
                None => prepare(&matching),
            }
        });
        filter.map(Some)
    }

    /// The boosts of the items that [`filter`](Self::filter) allows, which hold that filter.
    fn boosts(&self, by: &BoostBy, condition: Option<&str>) -> Result<Boosts, QueryError> {
        self.boosts.get_or_make(BoostKey::new(by, condition), || {
            let amounts = by.amounts(self.index.index().items())?;
            let filter = self.filter(condition)?;
            self.index.boosts(amounts, filter.as_ref()).map_err(|error| match error {
                DeviceError::Boosts { reason } => QueryError::invalid("boost_by", reason),
                error => QueryError::failed(error),
            })
        })
    }
}

/// The latest values. It is `None` if not even one fits.
struct Cache<K, V>(Option<Mutex<LruCache<K, V>>>);

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    fn new(room: usize) -> Self {
        Self(NonZeroUsize::new(room.min(MAX_CACHED)).map(|room| Mutex::new(LruCache::new(room))))
    }

    fn get_or_make(
        &self,
        key: K,
        make: impl FnOnce() -> Result<V, QueryError>,
    ) -> Result<V, QueryError> {
        let Some(cache) = &self.0 else { return make() };
        if let Some(value) = lock(cache).get(&key) {
            return Ok(value.clone());
        }
        let value = make()?;
        lock(cache).put(key, value.clone());
        Ok(value)
    }
}
