//! Times: their order, and their days.

use chrono::{DateTime, NaiveDate};

use crate::table::{
    Place, ReadError, ReadErrorKind, Result,
    cell::{self, DateOrder},
    excerpt,
};

const NO_READING: i64 = i64::MIN;

/// A number or a date. It has two parts, as an `f64` would make nanoseconds tie.
#[derive(Clone, Copy, Default)]
pub(super) struct Time {
    /// A whole number or microseconds, with the day first and with the month first.
    pub readings: [i64; 2],
    /// What orders two times of one reading.
    pub rest: f64,
    pub is_date: bool,
}

impl Time {
    pub fn parse(text: &str, order: Option<DateOrder>) -> Option<Self> {
        Self::number(text).or_else(|| Self::date(text, order))
    }

    fn number(text: &str) -> Option<Self> {
        let (whole, rest) = match text.split_once(['.', ',']) {
            None if let Ok(whole) = text.parse() => (whole, 0.0),
            Some((whole, digits))
                if cell::is_digits(whole) && cell::is_digits(digits) && whole.len() < 19 =>
            {
                (whole.parse().ok()?, format!("0.{digits}").parse().ok()?)
            }
            _ => {
                let number =
                    text.replacen(',', ".", 1).parse().ok().filter(|n: &f64| n.is_finite())?;
                let whole = (number.floor() as i64).max(NO_READING + 1);
                (whole, number - whole as f64)
            }
        };
        Some(Self { readings: [whole; 2], rest, is_date: false })
    }

    fn date(text: &str, order: Option<DateOrder>) -> Option<Self> {
        let read = |order| cell::parse_date(text, order).map(|date| date.unix_micros());
        // As Twitter and Foursquare write it.
        let spelled = || DateTime::parse_from_str(text, "%a %b %d %T %z %Y").ok();
        let orders = [DateOrder::DayFirst, DateOrder::MonthFirst];
        let readings = match read(order) {
            Some(only) => [only; 2],
            None if let Some(moment) = spelled() => [moment.timestamp_micros(); 2],
            None if order.is_some() => return None,
            None => orders.map(|order| read(Some(order)).unwrap_or(NO_READING)),
        };
        // A date keeps six digits of a second.
        let fraction = text.split_once(':').and_then(|(_, clock)| clock.split_once('.'));
        let digits = fraction
            .into_iter()
            .flat_map(|(_, after)| after.bytes().take_while(u8::is_ascii_digit));
        let places = digits.skip(6).zip([0.1, 0.01, 0.001]);
        let rest = places.fold(0.0, |sum, (digit, place)| sum + f64::from(digit - b'0') * place);
        (readings != [NO_READING; 2]).then_some(Self { readings, rest, is_date: true })
    }

    /// A time of day, such as `09:30:00`.
    pub fn of_day(text: &str) -> Option<Self> {
        cell::parse_time(text).map(|micros| Self { readings: [micros; 2], ..Self::default() })
    }

    /// Days since 1970 by each reading, if this is a date, a number such as `20240105`, or Unix
    /// time in seconds or in a smaller unit.
    pub fn days(&self) -> Option<[i64; 2]> {
        /// From 1989 to 2039.
        const SECONDS: std::ops::Range<i64> = 600_000_000..2_200_000_000;
        let number = self.readings[0];
        if self.is_date {
            return Some(self.readings.map(|micros| micros.div_euclid(86_400_000_000)));
        } else if (19_000_101..21_000_101).contains(&number) {
            let (year, month, day) = (number / 10_000, number / 100 % 100, number % 100);
            let date = NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32)?;
            return Some([(date - DateTime::UNIX_EPOCH.date_naive()).num_days(); 2]);
        }
        let mut seconds =
            [1, 1_000, 1_000_000, 1_000_000_000].into_iter().map(|unit| number / unit);
        seconds.find(|seconds| SECONDS.contains(seconds)).map(|seconds| [seconds / 86_400; 2])
    }
}

/// Finds the one way in which all the times of a column can be read.
#[derive(Default)]
pub(super) struct Clock {
    has_dates: Option<bool>,
    is_ruled_out: [bool; 2],
    /// The first time whose readings differ.
    doubt: Option<(String, Place)>,
}

impl Clock {
    pub fn read(
        &mut self,
        text: &str,
        order: Option<DateOrder>,
        place: impl Fn() -> Place,
    ) -> Result<Time, ReadError> {
        let refuse = |expected| ReadError::expected(expected, text).at(place());
        let time =
            Time::parse(text, order).ok_or_else(|| refuse("a time, as a number or a date"))?;
        for (is_ruled_out, reading) in self.is_ruled_out.iter_mut().zip(time.readings) {
            *is_ruled_out |= reading == NO_READING;
        }
        if *self.has_dates.get_or_insert(time.is_date) != time.is_date
            || self.is_ruled_out == [true; 2]
        {
            return Err(refuse("a time that is written like the ones above"));
        }
        if self.doubt.is_none() && time.readings[0] != time.readings[1] {
            self.doubt = Some((excerpt(text), place()));
        }
        Ok(time)
    }

    /// The day of a time that it has read with these `readings`, if that is a moment.
    pub fn day(&self, readings: [i64; 2], reading: usize) -> Option<i32> {
        let time = Time { readings, rest: 0.0, is_date: self.has_dates? };
        Some(time.days()?[reading] as i32)
    }

    /// Which of [`Time::readings`] holds.
    pub fn reading(&self) -> Result<usize> {
        match (self.is_ruled_out, self.doubt.clone()) {
            ([false, false], Some((text, place))) => {
                let message =
                    format!("{text} may have the day or the month first: give --date-order");
                Err(ReadError::new(ReadErrorKind::Ambiguous, message).at(place))
            }
            ([day_first_is_out, _], _) => Ok(usize::from(day_first_is_out)),
        }
    }
}
