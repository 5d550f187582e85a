//! The filters of one index: blocked items, and a bounded cache of prepared conditions.

use std::{
    collections::BTreeSet,
    num::NonZeroUsize,
    sync::{Mutex, MutexGuard, PoisonError},
};

use lru::LruCache;

use super::QueryError;
use crate::{DeviceIndex, Filter, PackedMask};

const MAX_CACHED: usize = 256;
const MAX_CACHED_BYTES: usize = 256 << 20;

pub(super) struct Filters {
    index: DeviceIndex,
    /// `None` while the index has no blocked item.
    unblocked: Option<PackedMask>,
    /// By condition, with the blocked items taken out. The key `None` has no condition.
    cache: Mutex<LruCache<Option<String>, Filter>>,
}

impl Filters {
    pub fn new(index: &DeviceIndex, blocked: &BTreeSet<String>) -> Self {
        let items = index.index().items();
        let present: Vec<_> = blocked.iter().filter(|name| items.find(name).is_some()).collect();
        let mask = (!present.is_empty()).then(|| items.mask_of(present).ok()).flatten();

        // A filter has a bit per item and per node, and at most a bit per byte of the index.
        let bits = items.len() + index.index().transitions().node_count();
        let bytes = (bits + index.index().device_bytes()).div_ceil(8);
        let capacity = NonZeroUsize::new((MAX_CACHED_BYTES / bytes).min(MAX_CACHED));
        let cache = Mutex::new(LruCache::new(capacity.unwrap_or(NonZeroUsize::MIN)));
        Self { index: index.clone(), unblocked: mask.map(|blocked| blocked.not()), cache }
    }

    /// The items that meet `condition` and are not blocked, or `None` for all of them.
    pub fn get(&self, condition: Option<&str>) -> Result<Option<Filter>, QueryError> {
        let key = condition.map(String::from);
        if let Some(filter) = self.cache().get(&key) {
            return Ok(Some(filter.clone()));
        }
        let matching = condition.map(|condition| self.index.index().items().matching(condition));
        let matching = matching.transpose().map_err(|error| QueryError::invalid("where", error))?;
        let mask = match (matching, &self.unblocked) {
            (None, None) => return Ok(None),
            (None, Some(unblocked)) => unblocked.clone(),
            (Some(matching), None) => matching,
            (Some(matching), Some(unblocked)) => {
                matching.and(unblocked).map_err(QueryError::failed)?
            }
        };
        let filter = self.index.filter(&mask).map_err(QueryError::failed)?;
        self.cache().put(key, filter.clone());
        Ok(Some(filter))
    }

    fn cache(&self) -> MutexGuard<'_, LruCache<Option<String>, Filter>> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
