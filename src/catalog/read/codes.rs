//! The IDs of a catalogue whose file holds codes.

use super::{collect::IdReader, find_id, id_columns::IdColumns, layout::Layout};
use crate::{
    Error,
    catalog::{
        Ids, MAX_ID_LENGTH, MAX_VOCAB_SIZE, ReadOptions, ids::IdsBuilder, texts::TextsBuilder,
    },
    table::{Line, Place, ReadError, ReadErrorKind, Result, Sample, Table, cell},
};

#[derive(Default)]
pub(super) struct Codes {
    ids: IdsBuilder,
    id: Vec<u32>,
    /// The first empty level.
    gap: Option<Place>,
    /// The `digits` option. `base` is the `id_base` option.
    has_digits: Option<bool>,
    base: Option<u64>,
    /// Set while each ID so far is one run of digits. Only the whole column shows what those are.
    numbers: Option<TextsBuilder>,
    /// Why the numbers cannot be one code each.
    fault: Option<ReadError>,
}

impl Codes {
    pub(super) fn start(sample: &Sample, options: &ReadOptions) -> Result<(Self, Layout)> {
        let layout = Layout::around(find_id::find(sample, options)?, None, sample, options)?;
        let (has_digits, base) = (options.digits, options.id_base.map(u64::from));
        if base.is_some_and(|base| !(2..=MAX_VOCAB_SIZE as u64).contains(&base)) {
            return Err(ReadError::value(format!("--id-base must be from 2 to {MAX_VOCAB_SIZE}")));
        }
        let numbers = (has_digits != Some(false)).then(TextsBuilder::default);
        Ok((Self { has_digits, base, numbers, ..Self::default() }, layout))
    }
}

impl IdReader for Codes {
    type Ids = Ids;

    #[inline]
    fn push(&mut self, columns: &IdColumns, row: Line) -> Result<()> {
        let pushed = columns.read(row, &mut self.id).and_then(|()| {
            self.ids.push(&self.id).map_err(|error| past_limit(error).at(row.start.clone()))
        });
        if self.gap.is_none() {
            self.gap = columns
                .all
                .get(self.id.len())
                .filter(|_| pushed.is_ok() && columns.all.len() > 1)
                .map(|&empty| row.place(empty));
        }
        let Some(numbers) = &mut self.numbers else { return pushed };
        let text = row.get(columns.first());
        if columns.of(row).count() == 1 && cell::is_digits(text) && text.len() <= MAX_ID_LENGTH {
            numbers.push(text);
            self.fault = self.fault.take().or(pushed.err());
            return Ok(());
        } else if self.has_digits.is_some() || self.base.is_some() {
            return Err(row.refusal(columns.first(), "an ID of digits such as 0410"));
        }
        self.numbers = None;
        self.fault.take().map_or(pushed, Err)
    }

    fn finish(self, table: &mut Table) -> Result<Ids> {
        if let Some(place) = self.gap {
            table.warn(place, "this level is empty, so the ID is shorter (the first such row)");
        }
        let Some(numbers) = self.numbers.map(TextsBuilder::finish) else {
            return self.ids.finish().map_err(past_limit);
        };
        if let Some(base) = self.base {
            let parse = |text: &str| {
                text.parse().map_err(|_| ReadError::expected("an ID below 2^64", text))
            };
            let numbers = numbers.iter().map(parse).collect::<Result<Vec<u64>>>()?;
            // A number does not show the zeros before it, so all IDs are as long as the largest.
            let top =
                numbers.iter().filter_map(|number| number.checked_ilog(base)).max().unwrap_or(0);
            table.note(format!("{} codes in base {base}", top + 1));
            let code = |number: u64, level| (number / base.pow(level) % base) as u32;
            return ids_of(
                numbers
                    .iter()
                    .map(|&it| Vec::from_iter((0..=top).rev().map(|level| code(it, level)))),
            );
        }
        // No number has a leading zero.
        if self.has_digits.is_some() || numbers.iter().any(|it| it.len() > 1 && it.starts_with('0'))
        {
            table.note("a code for each digit");
            return ids_of(
                numbers
                    .iter()
                    .map(|it| Vec::from_iter(it.bytes().map(|digit| u32::from(digit - b'0')))),
            );
        }
        table.note("each ID is one code");
        let advice = "--digits reads a code for each digit, and --id-base unpacks a number";
        self.fault
            .map_or_else(|| self.ids.finish().map_err(past_limit), |it| Err(it.advising(advice)))
    }

    fn spell(ids: &Ids, item: usize) -> String {
        ids.get(item).iter().map(u32::to_string).collect::<Vec<_>>().join(" ")
    }

    fn keep(ids: &Ids, items: impl Iterator<Item = usize>) -> Result<Ids> {
        ids_of(items.map(|item| ids.get(item)))
    }
}

fn ids_of(mut all: impl Iterator<Item = impl AsRef<[u32]>>) -> Result<Ids> {
    let mut ids = IdsBuilder::default();
    all.try_for_each(|id| ids.push(id.as_ref())).and_then(|()| ids.finish()).map_err(past_limit)
}

fn past_limit(error: Error) -> ReadError {
    ReadError::new(ReadErrorKind::Limit, error.to_string())
}
