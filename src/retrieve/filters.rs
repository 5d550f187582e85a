//! The filters of one index: blocked items, and bounded caches of what queries need prepared.

use std::{
    collections::BTreeSet,
    hash::Hash,
    num::NonZeroUsize,
    sync::{Arc, Mutex, OnceLock},
};

use lru::LruCache;

use super::{BoostBy, MAX_EXCLUDED, Query, QueryError, groups::Grouping};
use crate::{
    Boosts, DeviceIndex, ErrorKind, Filter, PackedMask, Rules, lock::lock, memory::Budget,
};

const MAX_CACHED: usize = 256;
/// Excluding one item from a search takes about as long as filtering this many items.
const ITEMS_PER_EXCLUSION: usize = 16;

pub(super) struct Filters {
    index: DeviceIndex,
    /// The items that are not blocked, or `None` if the index has no blocked item.
    unblocked: Option<PackedMask>,
    /// The filter of those items. Every query without a condition needs it, so it is always kept.
    unconditional: OnceLock<Filter>,
    /// The filters for queries' conditions, without the blocked items.
    by_condition: Cache<FilterKey, Filter>,
    boosts: Cache<BoostKey, Boosts>,
    /// By attribute, the items in the order of their groups.
    by_group: Cache<String, Arc<Vec<u32>>>,
    /// The most that one filter takes.
    pub filter_bytes: usize,
    /// The most that one set of boosts takes.
    pub boost_bytes: usize,
}

/// The items that meet a query's `where`, and one of some quotas' conditions if there are any.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct FilterKey {
    condition: Option<String>,
    any_of: Vec<String>,
}

impl FilterKey {
    pub fn new<'a>(query: &Query, any_of: impl IntoIterator<Item = &'a str>) -> Self {
        let any_of = any_of.into_iter().map(String::from).collect();
        Self { condition: query.condition.clone(), any_of }
    }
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
        // Boosts have a number for each of those, and at most as many bytes as the index for its
        // cells.
        let boost_bytes = bits * size_of::<f32>() + index.index().device_bytes() + filter_bytes;
        Self {
            index: index.clone(),
            unblocked: mask.map(|blocked| blocked.not()),
            unconditional: OnceLock::new(),
            by_condition: Cache::new(budget.filter_cache / filter_bytes),
            boosts: Cache::new(budget.boost_cache / boost_bytes),
            by_group: Cache::new(budget.group_cache / (items.len() * size_of::<u32>())),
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
        let Some(condition) = condition else {
            if let (Some(unblocked), None) = (&self.unblocked, self.unconditional.get()) {
                _ = self.unconditional.set(self.prepare(unblocked)?);
            }
            return Ok(self.unconditional.get().cloned());
        };
        self.matching(FilterKey { condition: Some(condition.into()), any_of: Vec::new() }).map(Some)
    }

    /// The items of `key` that are not blocked.
    pub fn matching(&self, key: FilterKey) -> Result<Filter, QueryError> {
        let items = self.index.index().items();
        let mask_of = |field: &str, condition: &str| {
            items.matching(condition).map_err(|error| QueryError::invalid(field, error))
        };
        self.by_condition.get_or_make(key.clone(), || {
            let mut mask = match key.any_of.is_empty() {
                true => PackedMask::all_set(items.len()),
                false => PackedMask::all_clear(items.len()),
            };
            for condition in &key.any_of {
                mask = mask.or(&mask_of("quotas", condition)?).map_err(QueryError::failed)?;
            }
            let wanted = key.condition.as_ref().map(|it| mask_of("where", it)).transpose()?;
            for other in wanted.iter().chain(&self.unblocked) {
                mask = mask.and(other).map_err(QueryError::failed)?;
            }
            self.prepare(&mask)
        })
    }

    fn prepare(&self, mask: &PackedMask) -> Result<Filter, QueryError> {
        self.index.filter(mask).map_err(QueryError::failed)
    }

    /// `rules` that leave out these `items` too: as exclusions if they are few, or else by a
    /// filter.
    pub fn without(&self, rules: Rules, items: Vec<u32>) -> Result<Rules, QueryError> {
        if self.are_few(items.len(), rules.excluded.len()) {
            return Ok(rules.exclude(items));
        }
        let mut mask = match &rules.filter {
            Some(filter) => filter.items().clone(),
            None => PackedMask::all_set(self.index.index().items().len()),
        };
        for item in items {
            mask.set(item as usize, false).map_err(QueryError::failed)?;
        }
        Ok(rules.filter(&self.prepare(&mask)?))
    }

    /// Whether `more` items are few enough to pass as exclusions, on top of the `excluded` ones.
    fn are_few(&self, more: usize, excluded: usize) -> bool {
        excluded + more <= MAX_EXCLUDED
            && more * ITEMS_PER_EXCLUSION <= self.index.index().items().len()
    }

    /// See [`Grouping::sorted_items`].
    pub fn sorted_by_group(&self, grouping: &Grouping) -> Result<Arc<Vec<u32>>, QueryError> {
        self.by_group.get_or_make(grouping.attribute.into(), || Ok(grouping.sorted_items().into()))
    }

    /// The most memory that the `queries` of a batch need for filters and boosts that they do not
    /// share.
    pub fn own_bytes<'a>(&self, queries: impl Iterator<Item = &'a Query>) -> usize {
        let items = self.index.index().items().len();
        let (mut bytes, mut for_groups) = (0, 0);
        for query in queries {
            let excluded = query.exclude.as_ref().map_or(0, Vec::len);
            if !query.selects() && self.are_few(query.seen().count(), excluded) {
                continue;
            }
            // One for each quota, and two for a further search.
            bytes += (2 + query.quotas.as_ref().map_or(0, Vec::len)) * self.filter_bytes;
            bytes += usize::from(query.boost_by.is_some()) * self.boost_bytes;
            // One query at a time sorts the items by group, and lists those of each cap's full
            // ones.
            let caps = query.caps.as_ref().map_or(0, |caps| caps.len());
            for_groups = for_groups.max(2 * caps * items * size_of::<u32>());
        }
        bytes + for_groups
    }

    /// The boosts of the items that [`filter`](Self::filter) allows, which hold that filter.
    fn boosts(&self, by: &BoostBy, condition: Option<&str>) -> Result<Boosts, QueryError> {
        self.boosts.get_or_make(BoostKey::new(by, condition), || {
            let amounts = by.amounts(self.index.index().items())?;
            let filter = self.filter(condition)?;
            self.index.boosts(amounts, filter.as_ref()).map_err(|error| match error.kind() {
                ErrorKind::Input => QueryError::invalid("boost_by", error),
                _ => QueryError::failed(error),
            })
        })
    }
}

/// A cache of the most recently used values. It is `None` if not even one value fits.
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
