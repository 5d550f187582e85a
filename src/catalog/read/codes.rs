//! The IDs of a catalogue whose file holds codes.

use super::{
    collect::IdReader,
    id_columns,
    layout::{IdColumns, Layout},
};
use crate::{
    catalog::{CatalogError, Ids, MAX_ID_LENGTH, MAX_VOCAB_SIZE, ReadOptions, ids::IdsBuilder},
    table::{Header, ReadError, ReadErrorKind, ReadWarning, Row, Sample, Table, cell},
};

#[derive(Default)]
pub(super) struct Codes {
    ids: IdsBuilder,
    id: Vec<u32>,
    warning: Option<ReadWarning>,
    /// Set while each ID so far is one run of digits.
    digits: Option<Box<Digits>>,
    /// Set if each ID is one number, whose digits in this base are its codes.
    base: Option<u64>,
    packed: Vec<u64>,
}

/// The IDs with a code for each digit. Only the whole column shows whether that is meant.
#[derive(Default)]
struct Digits {
    ids: IdsBuilder,
    is_declared: bool,
    /// No number has one.
    has_leading_zero: bool,
    /// Why the IDs cannot be one code each.
    fault_as_codes: Option<ReadError>,
}

impl IdReader for Codes {
    type Ids = Ids;

    fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout), ReadError> {
        let layout = Layout::around(id_columns::find(sample, options)?, None, sample, options)?;
        let base = options.id_base.map(u64::from);
        if base.is_some_and(|base| !(2..=MAX_VOCAB_SIZE as u64).contains(&base)) {
            return Err(ReadError::value(format!("--id-base must be from 2 to {MAX_VOCAB_SIZE}")));
        }
        let is_declared = options.digits == Some(true);
        let digits = (options.digits != Some(false) && base.is_none())
            .then(|| Box::new(Digits { is_declared, ..Digits::default() }));
        Ok((Self { digits, base, ..Self::default() }, layout))
    }

    #[inline]
    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        if self.base.is_some() {
            let refuse = |_| row.refusal(header, columns.first(), "an ID that is one whole number");
            self.packed.push(row.get(columns.first()).parse().map_err(refuse)?);
            return Ok(());
        }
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
        digits.has_leading_zero |= text.len() > 1 && text.starts_with('0');
        self.id.clear();
        self.id.extend(text.bytes().map(|digit| u32::from(digit - b'0')));
        digits.ids.push(&self.id).map_err(|error| past_limit(error).at(place()))?;
        self.digits = Some(digits);
        Ok(())
    }

    fn finish(mut self, table: &mut Table) -> Result<Ids, ReadError> {
        if let Some(base) = self.base {
            // A number does not show the zeros before it, so all IDs are as long as the largest.
            let top = self
                .packed
                .iter()
                .max()
                .and_then(|largest| largest.checked_ilog(base))
                .unwrap_or(0);
            for number in self.packed {
                let code = |level| (number / base.pow(level) % base) as u32;
                self.ids.push(&Vec::from_iter((0..=top).rev().map(code))).map_err(past_limit)?;
            }
            table.note(format!("{} codes in base {base}", top + 1));
        }
        let ids = match self.digits.map(|digits| *digits) {
            Some(digits) if digits.is_declared || digits.has_leading_zero => {
                table.note("a code for each digit");
                digits.ids
            }
            Some(Digits { fault_as_codes: Some(fault), .. }) => {
                return Err(fault.advising(
                    "--digits reads a code for each digit, and --id-base unpacks a number",
                ));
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
        columns.read(header, row, &mut self.id)?;
        if let IdColumns::Levels(all) = columns
            && let (Some(&empty), None) = (all.get(self.id.len()), &self.warning)
        {
            let message = "this level is empty, so the ID is shorter (the first such row)";
            self.warning = Some(ReadWarning::new(row.place(header, empty), message));
        }
        self.ids.push(&self.id).map_err(|error| past_limit(error).at(row.start.clone()))
    }
}
