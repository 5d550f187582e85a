//! From a query's rules in names to rules in item numbers.

use burn_static::{Rules, catalog::Items};
use pyo3::prelude::*;

/// The items that a search may return, from `Index.filter`. Its length is their number.
#[pyclass(frozen, from_py_object, module = "burn_static")]
#[derive(Clone)]
pub struct Filter(pub burn_static::Filter);

#[pymethods]
impl Filter {
    fn __len__(&self) -> usize {
        self.0.items().count()
    }
}

/// An amount to add to every item's score, from `Index.boosts`.
#[pyclass(frozen, from_py_object, module = "burn_static")]
#[derive(Clone)]
pub struct Boosts(pub burn_static::Boosts);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct NamedRules {
    filter: Option<Filter>,
    allow: Option<Vec<String>>,
    exclude: Vec<String>,
    prefix: Vec<u32>,
    boost: Vec<(String, f32)>,
    boost_by: Option<Boosts>,
}

impl NamedRules {
    /// The rules, and the names in `allow` and `boost` that were skipped, each once.
    pub fn resolve(self, items: &Items) -> (Rules, Vec<String>) {
        let mut unknown = Vec::new();
        let mut find = |name: String| {
            let item = items.find(&name);
            if item.is_none() {
                unknown.push(name);
            }
            item
        };
        let excluded = self.exclude.iter().filter_map(|name| items.find(name));
        let mut rules = Rules::new().exclude(excluded).prefix(self.prefix);
        if let Some(allowed) = self.allow {
            rules = rules.allow(allowed.into_iter().filter_map(&mut find));
        }
        let boosted = self.boost.into_iter();
        rules = rules.boost(boosted.filter_map(|(name, amount)| Some((find(name)?, amount))));
        if let Some(filter) = self.filter {
            rules = rules.filter(&filter.0);
        }
        if let Some(boosts) = self.boost_by {
            rules = rules.boost_by(&boosts.0);
        }
        unknown.sort_unstable();
        unknown.dedup();
        (rules, unknown)
    }
}
