//! The settings that name a day.

use super::Interactions;
use crate::{Error, catalog::Date, table::cell, train::error::require};

/// The day that a user wrote for the setting `name`.
pub(super) fn parse_day(name: &'static str, text: &str) -> Result<i32, Error> {
    let midnight = cell::parse_date(text, None).filter(|&date| Date::of_day(date.day()) == date);
    midnight
        .map(Date::day)
        .ok_or_else(|| Error::setting(name, "a day such as 2011-10-01", format!("{text:?}")))
}

impl Interactions {
    /// Returns the interactions before `day`, which is written as `2011-10-01` and begins at
    /// midnight UTC. The log must have dates.
    pub fn until(&self, day: &str) -> Result<Self, Error> {
        let name = "the end of the log";
        let earlier = self.before(parse_day(name, day)?).ok_or_else(Error::no_dates)?;
        require(!earlier.users().is_empty(), name, "after its first day", day)?;
        Ok(earlier)
    }
}
