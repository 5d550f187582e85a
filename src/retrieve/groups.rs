//! The items that share a value of an attribute, which is what a cap counts.

use rayon::prelude::*;

use super::QueryError;
use crate::catalog::{Items, Value};

/// A value, in a form that can be hashed and sorted. The order only brings equal values together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Group<'a> {
    Text(&'a str),
    Number { bits: u64 },
    Date { micros: i64 },
}

/// One attribute, as the group of each item.
pub(super) struct Grouping<'a> {
    pub attribute: &'a str,
    value_of: Box<dyn Fn(u32) -> Option<Value<'a>> + Sync + 'a>,
    items: u32,
}

impl<'a> Grouping<'a> {
    pub fn new(items: &'a Items, attribute: &'a str) -> Result<Self, QueryError> {
        let Some(value_of) = items.column(attribute) else {
            return Err(QueryError::no_attribute("caps", attribute, items));
        };
        Ok(Self { attribute, value_of: Box::new(value_of), items: items.len() as u32 })
    }

    /// An item without a value is in no group.
    pub fn group_of(&self, item: u32) -> Option<Group<'a>> {
        Some(match (self.value_of)(item)? {
            Value::Text(text) => Group::Text(text),
            // Adding 0 turns -0 into 0.
            Value::Number(number) => Group::Number { bits: (number + 0.0).to_bits() },
            Value::Date(date) => Group::Date { micros: date.unix_micros() },
        })
    }

    /// Every item, group by group.
    pub fn sorted_items(&self) -> Vec<u32> {
        let mut items = Vec::from_iter(0..self.items);
        items.par_sort_unstable_by_key(|&item| self.group_of(item));
        items
    }

    /// The items of `group`, among the [`sorted_items`](Self::sorted_items).
    pub fn members<'s>(&self, group: Group, sorted: &'s [u32]) -> &'s [u32] {
        let start = sorted.partition_point(|&item| self.group_of(item) < Some(group));
        let end = sorted.partition_point(|&item| self.group_of(item) <= Some(group));
        &sorted[start..end]
    }
}
