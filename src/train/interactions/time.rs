//! Times, of which only the order matters.

use crate::catalog::{
    DateOrder, ReadError, ReadErrorKind, cell,
    input::{Place, excerpt},
};

/// A number or a date, read with the day first and with the month first. NaN is no reading.
#[derive(Clone, Copy, Default)]
pub(super) struct Time {
    pub readings: [f64; 2],
    pub is_date: bool,
}

impl Time {
    pub fn parse(text: &str, order: Option<DateOrder>) -> Option<Self> {
        let number = text.parse().or_else(|_| text.replacen(',', ".", 1).parse());
        if let Some(number) = number.ok().filter(|number: &f64| number.is_finite()) {
            return Some(Self { readings: [number; 2], is_date: false });
        }
        let read = |order| cell::parse_date(text, order).map(|date| date.unix_micros() as f64);
        let orders = [DateOrder::DayFirst, DateOrder::MonthFirst];
        let readings = match read(order) {
            Some(only) => [only; 2],
            None if order.is_some() => return None,
            None => orders.map(|order| read(Some(order)).unwrap_or(f64::NAN)),
        };
        readings.iter().any(|time| !time.is_nan()).then_some(Self { readings, is_date: true })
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
            *is_ruled_out |= reading.is_nan();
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

    /// Which of [`Time::readings`] holds.
    pub fn reading(self) -> Result<usize, ReadError> {
        match (self.is_ruled_out, self.doubt) {
            ([false, false], Some((text, place))) => {
                let message =
                    format!("{text} may have the day or the month first: give --date-order");
                Err(ReadError::new(ReadErrorKind::Ambiguous, message).at(place))
            }
            ([day_first_is_out, _], _) => Ok(usize::from(day_first_is_out)),
        }
    }
}
