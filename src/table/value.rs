//! The value of one attribute of one item.

use std::fmt;

use chrono::{DateTime, NaiveDateTime, NaiveTime};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::cell::{self, DateOrder, MAX_EXACT_INTEGER};

/// One item's value of an attribute. It serialises as a plain string or number.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// Text, never empty.
    Text(&'a str),
    /// A finite number.
    Number(f64),
    /// A date, with or without a time of day.
    Date(Date),
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => text.fmt(f),
            // So many digits in a row would be read back as text.
            Self::Number(number) if number.abs() > MAX_EXACT_INTEGER => {
                format!("{number:e}").replace('e', "e+").fmt(f)
            }
            Self::Number(number) => number.fmt(f),
            Self::Date(date) => date.fmt(f),
        }
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Text(text) => serializer.serialize_str(text),
            Self::Number(number) if number.fract() == 0.0 && number.abs() <= MAX_EXACT_INTEGER => {
                serializer.serialize_i64(number as i64)
            }
            Self::Number(number) => serializer.serialize_f64(number),
            Self::Date(date) => date.serialize(serializer),
        }
    }
}

/// A moment in UTC, to the microsecond, in the years 1 to 9999.
///
/// It is shown and serialised as `2011-06-01`, or as `2011-06-01T09:30:00Z` unless it is midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(NaiveDateTime);

impl Date {
    pub(crate) fn from_unix_micros(micros: i64) -> Option<Self> {
        const YEARS_1_TO_9999: std::ops::Range<i64> =
            -62_135_596_800_000_000..253_402_300_800_000_000;
        let moment = DateTime::from_timestamp_micros(micros)?;
        YEARS_1_TO_9999.contains(&micros).then(|| Self(moment.naive_utc()))
    }

    /// Microseconds since the start of 1970.
    pub fn unix_micros(self) -> i64 {
        self.0.and_utc().timestamp_micros()
    }
}

#[cfg(feature = "train")]
impl Date {
    const DAY_MICROS: i64 = 86_400_000_000;

    /// Whole days since the start of 1970.
    pub(crate) fn day(self) -> i32 {
        self.unix_micros().div_euclid(Self::DAY_MICROS) as i32
    }

    /// The start of a date's [`day`](Self::day).
    pub(crate) fn of_day(day: i32) -> Self {
        let start = DateTime::from_timestamp_micros(i64::from(day) * Self::DAY_MICROS);
        Self(start.expect("it is the day of a date").naive_utc())
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.date(), self.0.time()) {
            (day, NaiveTime::MIN) => f.pad(&day.to_string()),
            (day, time) => f.pad(&format!("{day}T{time}Z")),
        }
    }
}

impl Serialize for Date {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Date {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        cell::parse_date(&text, None::<DateOrder>).ok_or_else(|| {
            de::Error::invalid_value(de::Unexpected::Str(&text), &"a date such as 2011-06-01")
        })
    }
}
