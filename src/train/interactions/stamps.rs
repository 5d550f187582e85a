//! The days and the visits of a log that has dates.

use std::ops::Range;

use super::{Interactions, Numbering};
use crate::{
    catalog::Date,
    table::{Place, Table},
};

/// When an interaction took place. A user's interactions with equal stamps are one visit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::train) struct Stamp {
    /// Since 1970, in UTC.
    pub day: i32,
    /// A hash of the basket's name, which need only tell apart one user's baskets of one day.
    pub basket: u32,
}

/// Gathers the stamps of a log. It has dates only if every time is one.
#[derive(Default)]
pub(super) struct Dates {
    dated: Vec<Vec<Stamp>>,
    undated_users: usize,
    /// The first time that is no date, such as a number that only counts the rows.
    example: Option<i64>,
}

impl Dates {
    /// Takes a user's stamps in the order of their times, or the first time that has none.
    pub fn add_user(&mut self, stamps: Result<Vec<Stamp>, i64>) {
        match stamps {
            // Unix time in mixed units is out of order.
            Ok(stamps) if stamps.is_sorted_by_key(|stamp| stamp.day) => self.dated.push(stamps),
            other => {
                self.undated_users += 1;
                self.example = self.example.or(other.err());
            }
        }
    }

    pub fn finish(self, table: &mut Table) -> Option<Vec<Vec<Stamp>>> {
        if (1..self.dated.len()).contains(&self.undated_users) {
            let cause = self.example.map_or("the times have several units".into(), |time| {
                format!("the time {time} is no date")
            });
            table.warn(
                Place::default(),
                format!("{cause}, so the log counts as having no dates and no visits"),
            );
        }
        (self.undated_users == 0 && !self.dated.is_empty()).then_some(self.dated)
    }
}

/// The places of one user's `stamps` that fall on these `days`.
pub(in crate::train) fn within(stamps: &[Stamp], days: Range<i32>) -> Range<usize> {
    let before = |day| stamps.partition_point(|stamp| stamp.day < day);
    before(days.start)..before(days.end)
}

impl Interactions {
    /// The interactions before the day `end`, or `None` for a log without dates.
    pub(in crate::train) fn before(&self, end: i32) -> Option<Self> {
        let (mut names, mut users, mut stamps) = (Numbering::default(), Vec::new(), Vec::new());
        let mut user_names = Vec::new();
        for ((items, own), user) in self.users.iter().zip(self.stamps()?).zip(&self.user_names) {
            let kept = within(own, i32::MIN..end);
            if !kept.is_empty() {
                let renumber = |&item: &u32| names.of(self.name(item));
                users.push(items[kept.clone()].iter().map(renumber).collect());
                stamps.push(own[kept].to_vec());
                user_names.push(user.clone());
            }
        }
        Some(Self {
            names: names.names,
            users,
            user_names,
            stamps: Some(stamps),
            is_test_file: false,
            warnings: self.warnings.clone(),
            report: self.report.clone(),
        })
    }

    /// For each of each user's items, if the log has dates.
    pub(in crate::train) fn stamps(&self) -> Option<&[Vec<Stamp>]> {
        self.stamps.as_deref()
    }

    /// Tells its days and visits from others.
    pub(in crate::train) fn dates_fingerprint(&self) -> String {
        let stamps = self.stamps.iter().flatten().flatten();
        let numbers: Vec<_> = stamps.flat_map(|stamp| [stamp.day as u32, stamp.basket]).collect();
        blake3::hash(bytemuck::cast_slice(&numbers)).to_hex()[..16].into()
    }

    /// `None` for a log without dates.
    pub(in crate::train) fn last_day(&self) -> Option<Date> {
        let latest = self.stamps.iter().flatten().filter_map(|stamps| stamps.last());
        latest.map(|stamp| Date::of_day(stamp.day)).max()
    }
}
