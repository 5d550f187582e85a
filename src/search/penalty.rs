//! The length penalty, and the bound that it puts on the scores below a prefix.

use std::ops::RangeInclusive;

use super::PENALTIES;
use crate::{Error, error::within, kernel::plan::FLOOR};

/// The exponent of an ID's length.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Penalty(pub f32);

/// What a log-probability is multiplied by.
#[derive(Clone, Copy)]
pub(super) struct Scale(pub f32);

impl Penalty {
    pub fn check(self) -> Result<(), Error> {
        within("the length penalty", self.0, *PENALTIES.start(), *PENALTIES.end())
    }

    pub fn at(self, length: usize) -> Scale {
        Scale(if self.0 == 0.0 { 1.0 } else { (length as f32).powf(-self.0) })
    }

    /// The most favourable scale among `lengths`. A log-probability only falls along a path, so no
    /// ID of one of these lengths scores more than its prefix does at this scale.
    pub fn kindest(self, lengths: RangeInclusive<usize>) -> Scale {
        self.at(if self.0 > 0.0 { *lengths.end() } else { *lengths.start() })
    }
}

impl Scale {
    pub fn times(self, log_prob: f32) -> f32 {
        (log_prob * self.0).max(FLOOR)
    }
}
