//! The filters of one index: blocked items, and bounded caches of prepared conditions and boosts.

use std::{collections::BTreeSet, hash::Hash, num::NonZeroUsize, sync::Mutex};

use lru::LruCache;

use super::{BoostBy, QueryError};
use crate::{Boosts, DeviceIndex, Filter, PackedMask, device::DeviceError, lock::lock};

const MAX_CACHED: usize = 256;
const MAX_CACHED_BYTES: usize = 256 << 20;
const MAX_BOOST_BYTES: usize = 1 << 30;

pub(super) struct Filters {
    index: DeviceIndex,
    /// `None` while the index has no blocked item.
    unblocked: Option<PackedMask>,
    /// By condition, with the blocked items taken out. The key `None` has no condition.
    cache: Mutex<LruCache<Option<String>, Filter>>,
    boosts: Mutex<LruCache<BoostKey, Boosts>>,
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
    pub fn new(index: &DeviceIndex, blocked: &BTreeSet<String>) -> Self {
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
            cache: cache(MAX_CACHED_BYTES / filter_bytes),
            boosts: cache(MAX_BOOST_BYTES / boost_bytes),
        }
    }

    /// The items that meet `condition` and are not blocked, or `None` for all of them.
    pub fn get(&self, condition: Option<&str>) -> Result<Option<Filter>, QueryError> {
        let key = condition.map(String::from);
        if let Some(filter) = lock(&self.cache).get(&key) {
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
        lock(&self.cache).put(key, filter.clone());
        Ok(Some(filter))
    }

    /// The boosts of the items that [`get`](Self::get) allows, which hold that filter.
    pub fn boosts(&self, by: &BoostBy, condition: Option<&str>) -> Result<Boosts, QueryError> {
        let key = BoostKey::new(by, condition);
        if let Some(boosts) = lock(&self.boosts).get(&key) {
            return Ok(boosts.clone());
        }
        let (amounts, filter) = (by.amounts(self.index.index().items())?, self.get(condition)?);
        let boosts = self.index.boosts(amounts, filter.as_ref()).map_err(|error| match error {
            DeviceError::Boosts { reason } => QueryError::invalid("boost_by", reason),
            error => QueryError::failed(error),
        })?;
        lock(&self.boosts).put(key, boosts.clone());
        Ok(boosts)
    }
}

fn cache<K: Hash + Eq, V>(room: usize) -> Mutex<LruCache<K, V>> {
    Mutex::new(LruCache::new(NonZeroUsize::new(room.min(MAX_CACHED)).unwrap_or(NonZeroUsize::MIN)))
}
