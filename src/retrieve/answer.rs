//! The answer to a query, as it is serialised to JSON.

use serde::{Deserialize, Serialize};

use crate::{Hit, catalog::Items};

/// The items that a query found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Answer {
    /// The query's `id`, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<serde_json::Value>,
    /// The items found, best first. There are at most `top_k`.
    pub hits: Vec<ItemHit>,
    /// How many of the first hits are certainly the best of all allowed items. With caps and
    /// quotas, how many certainly match the list that the true ranking would give.
    #[serde(default)]
    #[cfg_attr(feature = "http", schema(required = true))]
    pub proven: usize,
    /// True if the time ran out, so that these are only the hits found so far. Absent otherwise.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub timed_out: bool,
    /// The unknown items of `history`, `allow` and `boost`, which were skipped. Each is listed
    /// once. Absent if there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unknown_items: Vec<String>,
    /// The version of the index that the hits come from.
    pub index_version: String,
    /// The version of the model that ranked the hits.
    #[serde(default)]
    #[cfg_attr(feature = "http", schema(required = true))]
    pub model_version: String,
}

/// One item of an answer. Items that share an ID each have an entry, ordered by boost and then by
/// their place in the catalogue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct ItemHit {
    /// The item's name.
    pub item: String,
    /// The score that hits are ranked by: `log_prob`, after any length penalty, plus any boost.
    pub score: f32,
    /// The log-probability of the item's ID. When sampling, it is computed at the temperature and
    /// among the items that the query allows. For a recommender it includes the model's counts, and
    /// is a lower bound.
    #[serde(default)]
    #[cfg_attr(feature = "http", schema(required = true))]
    pub log_prob: f32,
    /// The item's attributes, as strings and numbers.
    #[cfg_attr(feature = "http", schema(value_type = Object))]
    pub attributes: serde_json::Map<String, serde_json::Value>,
    /// The item's ID.
    pub codes: Vec<u32>,
}

impl ItemHit {
    /// An entry for each of the first `top_k` items of `hits`.
    pub(super) fn list(hits: &[Hit], items: &Items, top_k: usize) -> Vec<Self> {
        let entry = |hit: &Hit, item: u32| Self {
            item: items.name(item).unwrap_or_default().into_owned(),
            score: hit.score(),
            log_prob: hit.log_prob(),
            attributes: attributes_json(items, item),
            codes: hit.codes().to_vec(),
        };
        let entries =
            hits.iter().flat_map(|hit| hit.items().iter().map(move |&item| entry(hit, item)));
        entries.take(top_k).collect()
    }
}

pub(crate) fn attributes_json(
    items: &Items,
    item: u32,
) -> serde_json::Map<String, serde_json::Value> {
    items.attributes(item).map(|(name, value)| (name.into(), serde_json::json!(value))).collect()
}
