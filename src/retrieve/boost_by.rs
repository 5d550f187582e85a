//! From an attribute to a boost for every item.

use rayon::prelude::*;

use super::{BoostBy, QueryError};
use crate::{
    catalog::{Items, Value},
    table::excerpt,
};

const MICROS_PER_DAY: f64 = 86_400e6;

impl BoostBy {
    pub(super) fn amounts(&self, items: &Items) -> Result<Vec<f32>, QueryError> {
        let refuse = |reason: String| Err(QueryError::invalid("boost_by", reason));
        let name = excerpt(&self.attribute);
        let Some(value) = items.column(&self.attribute) else {
            return Err(QueryError::no_attribute("boost_by", &self.attribute, items));
        };
        let all = || (0..items.len() as u32).into_par_iter();
        let origin = match (0..items.len() as u32).find_map(&value) {
            Some(Value::Text(text)) => {
                let example = excerpt(text);
                return refuse(format!(
                    "{name} must be a number or a date, and is text like {example}"
                ));
            }
            Some(Value::Date(_)) => {
                all().filter_map(|item| number(value(item)?)).min_by(f64::total_cmp)
            }
            _ => None,
        };
        let amount = |item: u32| match value(item).and_then(number) {
            Some(number) => ((number - origin.unwrap_or(0.0)) * self.weight) as f32,
            None => 0.0,
        };
        Ok(all().map(amount).collect())
    }
}

/// The value as a number. A date counts as its days since 1970.
fn number(value: Value) -> Option<f64> {
    match value {
        Value::Number(number) => Some(number),
        Value::Date(date) => Some(date.unix_micros() as f64 / MICROS_PER_DAY),
        Value::Text(_) => None,
    }
}
