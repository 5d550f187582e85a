//! The IDs of a catalogue whose file holds codes.

use super::{
    collect::IdReader,
    layout::{IdColumns, Layout},
    spelling,
};
use crate::{
    catalog::{CatalogError, Ids, MAX_ID_LENGTH, ReadOptions, ids::IdsBuilder},
    table::{Header, Place, ReadError, ReadErrorKind, ReadWarning, Row, Sample, Table, cell},
};

#[derive(Default)]
pub(super) struct Codes {
    ids: IdsBuilder,
    id: Vec<u32>,
    warning: Option<ReadWarning>,
    /// Set while each ID so far is one run of digits.
    digits: Option<Box<Digits>>,
}

/// The IDs with a code for each digit. Only the whole column shows whether that is meant.
#[derive(Default)]
struct Digits {
    ids: IdsBuilder,
    is_declared: bool,
    first_leading_zero: Option<Place>,
    /// Why the IDs cannot be one code each.
    fault_as_codes: Option<ReadError>,
}

impl IdReader for Codes {
    type Ids = Ids;

    fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout), ReadError> {
        let layout = Layout::find(sample, options)?;
        let is_declared = options.digits == Some(true);
        let digits = (options.digits != Some(false))
            .then(|| Box::new(Digits { is_declared, ..Digits::default() }));
        Ok((Self { digits, ..Self::default() }, layout))
    }

    #[inline]
    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        let Some(mut digits) = self.digits.take() else {
            return self.push_codes(columns, header, row);
        };
        let (text, place) = (row.get(columns.first()), || row.place(header, columns.first()));
        let is_alone = (0..row.len()).filter(|&column| columns.contains(column)).count() == 1;
        if !is_alone || !cell::is_digits(text) || text.len() > MAX_ID_LENGTH {
            if digits.is_declared {
                return Err(ReadError::expected("an ID of digits such as 0410", text).at(place()));
            }
            return digits
                .fault_as_codes
                .map_or_else(|| self.push_codes(columns, header, row), Err);
        }
        if digits.fault_as_codes.is_none() {
            digits.fault_as_codes = self.push_codes(columns, header, row).err();
        }
        if text.len() > 1 && text.starts_with('0') {
            digits.first_leading_zero.get_or_insert_with(place);
        }
        self.id.clear();
        self.id.extend(text.bytes().map(|digit| u32::from(digit - b'0')));
        digits.ids.push(&self.id).map_err(|error| past_limit(error).at(place()))?;
        self.digits = Some(digits);
        Ok(())
    }

    fn finish(self, table: &mut Table) -> Result<Ids, ReadError> {
        let ids = match self.digits.map(|digits| *digits) {
            Some(digits) if digits.is_declared || digits.first_leading_zero.is_some() => {
                if let Some(place) = digits.first_leading_zero.filter(|_| !digits.is_declared) {
                    let message = "a leading zero shows that the IDs are not numbers, so each \
                                   digit is a code; --no-digits reads each ID as one code";
                    table.warn(place, message);
                }
                table.report.notes.push("a code for each digit".into());
                digits.ids
            }
            Some(Digits { fault_as_codes: Some(fault), .. }) => {
                return Err(fault.advising("--digits reads a code for each digit"));
            }
            digits => {
                table.report.notes.extend(digits.map(|_| "each ID is one code".into()));
                table.warnings.extend(self.warning);
                self.ids
            }
        };
        ids.finish().map_err(|error| ReadError::new(ReadErrorKind::Empty, error.to_string()))
    }

    fn spell(ids: &Ids, item: usize) -> String {
        ids.get(item).iter().map(u32::to_string).collect::<Vec<_>>().join(" ")
    }

    fn keep(ids: &Ids, items: impl Iterator<Item = usize>) -> Result<Ids, ReadError> {
        let mut kept = IdsBuilder::default();
        let pushed = items.into_iter().try_for_each(|item| kept.push(ids.get(item)));
        let kept = pushed.and_then(|()| kept.finish());
        kept.map_err(past_limit)
    }
}

fn past_limit(error: CatalogError) -> ReadError {
    ReadError::new(ReadErrorKind::Limit, error.to_string())
}

impl Codes {
    #[inline]
    fn push_codes(
        &mut self,
        columns: &IdColumns,
        header: &Header,
        row: &Row,
    ) -> Result<(), ReadError> {
        match *columns {
            IdColumns::Whole(column) => spelling::parse_id(row.get(column), &mut self.id)
                .map_err(|error| error.at(row.place(header, column)))?,
            IdColumns::From(first) => self.levels(first..row.len().max(first + 1), header, row)?,
            IdColumns::Levels(ref all) => {
                let used = all.iter().rposition(|&column| !row.get(column).is_empty());
                let used = used.map_or(1, |last| last + 1);
                self.levels(all[..used].iter().copied(), header, row)?;
                if let (Some(&empty), None) = (all.get(used), &self.warning) {
                    let message = "this level is empty, so the ID is shorter (the first such row)";
                    self.warning = Some(ReadWarning::new(row.place(header, empty), message));
                }
            }
        }
        self.ids.push(&self.id).map_err(|error| past_limit(error).at(row.start.clone()))
    }

    fn levels(
        &mut self,
        columns: impl Iterator<Item = usize>,
        header: &Header,
        row: &Row,
    ) -> Result<(), ReadError> {
        self.id.clear();
        for column in columns {
            let code = match self.id.len() {
                MAX_ID_LENGTH => Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH)),
                _ => spelling::parse_code(row.get(column)),
            };
            self.id.push(code.map_err(|error| error.at(row.place(header, column)))?);
        }
        Ok(())
    }
}
