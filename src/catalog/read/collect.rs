//! Gathering rows into names, IDs and typed attributes.

use super::{
    layout::{IdColumns, Layout},
    sample::Sample,
};
use crate::catalog::{
    DecimalMark, Items, MAX_ITEMS, PackedMask, ReadError, ReadErrorKind, ReadOptions, ReadWarning,
    attribute::{Ambiguity, Attribute, Cells, Spelling, canonical_name},
    cell,
    input::{Expected, Header, MAX_COLUMNS, Place, Row, Source, excerpt, plain_name},
    names::NamesBuilder,
    texts::{Texts, TextsBuilder},
};

/// The most attributes in a catalogue file.
pub const MAX_ATTRIBUTES: usize = 256;
/// The columns are chosen from this many rows.
const SAMPLE_ROWS: usize = 1000;
/// What a spreadsheet calls its last row, in which sums of codes pass for codes.
const TOTAL_NAMES: [&str; 4] = ["total", "totals", "grandtotal", "sum"];

/// Reads the ID of each row, as codes or as text.
pub(super) trait IdReader: Default {
    type Ids;

    fn layout(sample: &Sample, options: &ReadOptions) -> Result<Layout, ReadError>;
    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError>;
    fn finish(self, warnings: &mut Vec<ReadWarning>) -> Result<Self::Ids, ReadError>;
    /// Equal IDs, and only they, are spelled alike.
    fn spell(ids: &Self::Ids, item: usize) -> String;
    fn keep(ids: &Self::Ids, items: impl Iterator<Item = usize>) -> Result<Self::Ids, ReadError>;
}

pub(super) struct Collected<T> {
    pub(super) ids: T,
    pub(super) items: Items,
    pub(super) warnings: Vec<ReadWarning>,
    pub(super) first_row: Place,
}

pub(super) fn read<R: IdReader>(
    source: Source,
    options: &ReadOptions,
    expected: &Expected,
) -> Result<Collected<R::Ids>, ReadError> {
    let file = source.name().to_owned();
    let (mut header, mut sample) = (Header::default(), Vec::new());
    let mut collector: Option<Collector<R>> = None;
    let mut warnings = source.read_rows(options, expected, &mut |latest, row| {
        header.delimiter = latest.delimiter;
        let new_names = &latest.names[header.names.len()..];
        header.names.extend_from_slice(new_names);
        if let Some(collector) = &mut collector {
            if !new_names.is_empty() && options.id_columns.is_empty() {
                collector.layout.add_late_levels(&header);
            }
            return collector.push(&header, row);
        }
        sample.push(row.clone());
        if sample.len() == SAMPLE_ROWS {
            collector = Some(Collector::start(&header, &sample, options)?);
        }
        Ok(())
    })?;
    let collector = collector.map_or_else(|| Collector::start(&header, &sample, options), Ok);
    let collected = collector.and_then(|collector| collector.finish(&header, options));
    let mut collected = collected.map_err(|error| error.in_file(&file))?;
    warnings.extend(collected.warnings.into_iter().map(|warning| warning.in_file(&file)));
    collected.warnings = warnings;
    Ok(collected)
}

struct Collector<R> {
    layout: Layout,
    len: usize,
    ids: R,
    names: NamesBuilder,
    /// By column. `None` until the column has a value.
    attributes: Vec<Option<TextsBuilder>>,
    places: Places,
}

impl<R: IdReader> Collector<R> {
    fn start(header: &Header, sample: &[Row], options: &ReadOptions) -> Result<Self, ReadError> {
        if sample.is_empty() {
            return Err(ReadError::new(ReadErrorKind::Empty, "the file has no items"));
        }
        let mut collector = Self {
            layout: R::layout(&Sample::new(header, sample), options)?,
            len: 0,
            ids: R::default(),
            names: NamesBuilder::default(),
            attributes: Vec::new(),
            places: Places::default(),
        };
        sample.iter().try_for_each(|row| collector.push(header, row))?;
        Ok(collector)
    }

    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        if self.len == MAX_ITEMS {
            return Err(ReadError::limit("items", MAX_ITEMS).at(row.start.clone()));
        }
        if !matches!(self.layout.id, IdColumns::From(_)) {
            header.check_width(row)?;
        }
        self.ids.push(&self.layout.id, header, row)?;
        if let Some(column) = self.layout.name {
            match row.get(column) {
                "" => {
                    let error = ReadError::expected("the item's name", "");
                    return Err(error.at(row.place(header, column)));
                }
                name => self.names.push(name),
            }
        }
        for column in 0..row.len() {
            if self.layout.is_attribute(column) && !row.get(column).is_empty() {
                let item = self.len;
                let cells = self.attribute(column).map_err(|e| e.at(row.place(header, column)))?;
                cells.pad(item);
                cells.push(row.get(column));
            }
        }
        self.places.push(self.len, &row.start);
        self.len += 1;
        Ok(())
    }

    fn attribute(&mut self, column: usize) -> Result<&mut TextsBuilder, ReadError> {
        if self.attributes.get(column).is_none_or(Option::is_none) {
            if column >= MAX_COLUMNS {
                return Err(ReadError::limit("columns", MAX_COLUMNS));
            }
            if self.attributes.iter().flatten().count() == MAX_ATTRIBUTES {
                return Err(ReadError::limit("attributes", MAX_ATTRIBUTES));
            }
            self.attributes.resize_with(self.attributes.len().max(column + 1), || None);
        }
        Ok(self.attributes[column].get_or_insert_default())
    }

    fn finish(
        self,
        header: &Header,
        options: &ReadOptions,
    ) -> Result<Collected<R::Ids>, ReadError> {
        let Self { layout, len, ids, names, attributes, places } = self;
        let mut warnings = layout.warnings;
        let mut ids = ids.finish(&mut warnings)?;
        let mut names = if layout.name.is_some() { names.finish() } else { options.row_names(len) };

        let last = names.get(len - 1).unwrap_or_default();
        if TOTAL_NAMES.contains(&&*plain_name(&last)) {
            let message =
                format!("{} looks like a row of totals; it is kept as an item", excerpt(&last));
            warnings.push(ReadWarning::new(places.get(len - 1), message));
        }

        let repeats = names.repeats();
        let name_of = |item| excerpt(&names.get(item).unwrap_or_default());
        for &(first, again) in &repeats {
            let (old, new) = (R::spell(&ids, first), R::spell(&ids, again));
            if old != new {
                let (name, old, new) = (name_of(first), excerpt(&old), excerpt(&new));
                let earlier = places.get(first);
                let message = format!(
                    "expected one ID for item {name}, got {new} here and {old} at {earlier} \
                     (if that is not its name, give --name-column or --numbered)"
                );
                let place = header.place(places.get(again), layout.id.first());
                return Err(ReadError::new(ReadErrorKind::Conflict, message).at(place));
            }
        }
        let mut kept = PackedMask::all_set(len);
        if let Some(&(first, again)) = repeats.first() {
            let message = format!(
                "item {} repeats {} with the same ID; only its first row is kept ({} such in all)",
                name_of(first),
                places.get(first),
                repeats.len()
            );
            warnings.push(ReadWarning::new(places.get(again), message));
            let mut repeated = repeats.iter().map(|repeat| repeat.1).peekable();
            kept = (0..len).map(|item| repeated.next_if_eq(&item).is_none()).collect();
            ids = R::keep(&ids, kept.ones())?;
            let mut distinct = NamesBuilder::default();
            kept.ones().for_each(|item| distinct.push(&names.get(item).unwrap_or_default()));
            names = distinct.finish();
        }

        let mut typed: Vec<Attribute> = Vec::new();
        for (column, cells) in attributes.into_iter().enumerate() {
            let Some(mut cells) = cells else { continue };
            cells.pad(len);
            let mut texts = cells.finish();
            if !repeats.is_empty() {
                texts = kept.ones().map(|item| texts.get(item)).collect();
            }
            let name = header.names.get(column).map(|name| canonical_name(name));
            let name = name.filter(|name| !name.is_empty());
            let name = name.unwrap_or_else(|| format!("column_{}", column + 1));
            if typed.iter().any(|attribute| attribute.name == name) {
                let message = format!("two columns are named {}", excerpt(&name));
                return Err(ReadError::new(ReadErrorKind::Columns, message));
            }
            let earlier = options.earlier.as_ref().and_then(|items| items.cells(&name));
            if let Some(Cells::Text(_)) = earlier {
                typed.push(Attribute { name, cells: Cells::Text(texts) });
                continue;
            }
            let place = |row| header.place(places.get(kept.ones().nth(row).unwrap_or(0)), column);
            let cells = infer(&texts, header, options).map_err(|(row, e)| e.at(place(row)))?;
            if let Cells::Text(_) = cells
                && let Some(row) = odd_one_out(&texts)
            {
                let odd = excerpt(texts.get(row));
                let message = format!(
                    "{odd} is unlike the numbers or dates around it, so the column is text"
                );
                warnings.push(ReadWarning::new(place(row), message));
            }
            typed.push(Attribute { name, cells });
        }
        Ok(Collected { ids, items: Items::new(names, typed), warnings, first_row: places.get(0) })
    }
}

fn infer(
    texts: &Texts,
    header: &Header,
    options: &ReadOptions,
) -> Result<Cells, (usize, ReadError)> {
    let spelling = Spelling { decimal_mark: options.decimal_mark, date_order: options.date_order };
    let cells = match Cells::infer(texts, spelling) {
        // Only where commas are decimal marks, which semicolons betray, is `1.234` a thousand.
        Err(Ambiguity::Number(row))
            if header.delimiter != Some(b';') && texts.get(row).contains('.') =>
        {
            Cells::infer(texts, Spelling { decimal_mark: Some(DecimalMark::Point), ..spelling })
        }
        cells => cells,
    };
    cells.map_err(|ambiguity| {
        let (row, doubt) = match ambiguity {
            Ambiguity::Number(row) => (row, "a fraction or thousands: give --decimal-mark"),
            Ambiguity::Date(row) => (row, "the day or the month first: give --date-order"),
        };
        let message = format!("{} may have {doubt}", excerpt(texts.get(row)));
        (row, ReadError::new(ReadErrorKind::Ambiguous, message))
    })
}

/// The first cell that keeps a column of numbers or dates from being one.
fn odd_one_out(texts: &Texts) -> Option<usize> {
    let is_typed = |text: &str| {
        let marks = [DecimalMark::Point, DecimalMark::Comma];
        marks.iter().any(|&mark| cell::parse_number(text, mark).is_some())
            || cell::parse_date(text, None).is_some()
    };
    let sample = texts.iter().filter(|text| !cell::is_missing(text)).take(SAMPLE_ROWS);
    let is_mostly_typed = sample.clone().filter(|text| is_typed(text)).count() * 2 > sample.count();
    is_mostly_typed.then(|| texts.iter().position(|t| !cell::is_missing(t) && !is_typed(t)))?
}

/// Where each item is in its file. A run of items on consecutive lines or rows takes one entry.
#[derive(Default)]
struct Places {
    /// A run's first item, its line or row, and its column.
    runs: Vec<(usize, u64, Option<usize>)>,
    has_lines: bool,
}

impl Places {
    fn push(&mut self, item: usize, place: &Place) {
        self.has_lines = place.line.is_some();
        let number = place.line.or(place.row).unwrap_or(0);
        let continues = |&(first, start, column): &(usize, u64, Option<usize>)| {
            start + (item - first) as u64 == number && column == place.column
        };
        if !self.runs.last().is_some_and(continues) {
            self.runs.push((item, number, place.column));
        }
    }

    fn get(&self, item: usize) -> Place {
        let (first, start, column) = self.runs[self.runs.partition_point(|run| run.0 <= item) - 1];
        let number = start + (item - first) as u64;
        Place { column, ..if self.has_lines { Place::line(number) } else { Place::row(number) } }
    }
}
