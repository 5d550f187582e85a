//! Gathering rows into names, IDs and attributes.

use super::{
    attributes::{AttributeColumns, Rows},
    id_columns::IdColumns,
    layout::Layout,
    places::Places,
    usual,
};
use crate::{
    catalog::{
        Items, MAX_ITEMS, PackedMask, ReadOptions,
        names::{Names, NamesBuilder},
    },
    table::{
        Collect, ColumnRole, Expected, Line, Place, ReadError, ReadErrorKind, Result, Sample,
        Source, Table, Usual, excerpt, list,
    },
};

/// What a spreadsheet calls its last row, in which sums of codes pass for codes.
const TOTALS: Usual = Usual("total totals grandtotal sum");

/// Reads the ID of each row, as codes, as text or as a vector.
pub(super) trait IdReader: Sized {
    type Ids;

    fn push(&mut self, columns: &IdColumns, row: Line) -> Result<()>;
    fn finish(self, table: &mut Table) -> Result<Self::Ids>;
    /// An item's ID as text. Two texts are equal exactly when the IDs are.
    fn spell(ids: &Self::Ids, item: usize) -> String;
    fn keep(ids: &Self::Ids, items: impl Iterator<Item = usize>) -> Result<Self::Ids>;
}

pub(crate) struct Collected<T> {
    pub(crate) ids: T,
    pub(crate) items: Items,
    pub(crate) table: Table,
    pub(crate) first_row: Place,
}

impl<T> Collected<T> {
    /// Whether the names are only the rows' numbers.
    #[cfg(feature = "train")]
    pub(crate) fn is_numbered(&self) -> bool {
        matches!(self.items.names, Names::Numbered(_))
    }
}

/// `start` finds the layout, whose ID columns have this `role`.
pub(super) fn read<R: IdReader>(
    source: Source,
    options: &ReadOptions,
    expected: &Expected,
    role: ColumnRole,
    start: impl Fn(&Sample) -> Result<(R, Layout)>,
) -> Result<Collected<R::Ids>> {
    if options.transposed == Some(true) {
        return Err(ReadError::columns("--transpose is for an array, and this is a table"));
    }
    source.collect(&options.file, expected, |sample| {
        let (ids, layout) = start(sample)?;
        Ok(Collector {
            options,
            role,
            known_columns: sample.header.names.len(),
            width: sample.usual_width(),
            has_name_lists: layout
                .name
                .is_some_and(|at| !layout.id.contains(at) && sample.has_lists(at)),
            len: 0,
            ids,
            names: NamesBuilder::default(),
            attributes: AttributeColumns::with_title(layout.title),
            places: Places::default(),
            layout,
        })
    })
}

struct Collector<'a, R> {
    options: &'a ReadOptions,
    role: ColumnRole,
    layout: Layout,
    /// The columns that the header had when the layout was last brought up to date.
    known_columns: usize,
    width: usize,
    /// Whether each cell of names is a list of the items that share the row's ID.
    has_name_lists: bool,
    len: usize,
    ids: R,
    names: NamesBuilder,
    attributes: AttributeColumns,
    places: Places,
}

impl<R: IdReader> Collect for Collector<'_, R> {
    type Output = Collected<R::Ids>;

    #[inline]
    fn push(&mut self, row: Line) -> Result<()> {
        let header = row.header;
        if header.names.len() > self.known_columns && self.options.id_columns.is_empty() {
            self.layout.add_late_levels(header);
            self.known_columns = header.names.len();
        }
        if !self.layout.id.is_open {
            row.check_width(self.width)?;
        }
        let Some(column) = self.layout.name else { return self.push_item(row) };
        if !self.has_name_lists && row.nested(column).is_none() {
            self.names.push(row.filled(column, "the item's name")?);
            return self.push_item(row);
        }
        let names =
            list::bracketed(row.get(column)).and_then(|all| list::names(all, usual::ITEM_KEYS));
        for name in names.ok_or_else(|| row.refusal(column, "a name or a list of names"))? {
            self.names.push(&name);
            self.push_item(row)?;
        }
        Ok(())
    }

    fn finish(self, mut table: Table) -> Result<Collected<R::Ids>> {
        let Self { options, role, layout, len, ids, names, attributes, places, .. } = self;
        if len == 0 {
            return Err(ReadError::empty("items"));
        }
        let mut ids = ids.finish(&mut table)?;
        let mut names =
            options.final_names(layout.name.map(|_| names.finish()), len, &mut table)?;

        let last = names.get(len - 1).unwrap_or_default();
        let has_own_names = layout.name.is_some_and(|name| !layout.id.contains(name));
        if TOTALS.has(&last)
            && has_own_names
            && table.header.delimiter.is_some()
            && options.name_column.is_none()
        {
            let message = format!(
                "{} looks like a row of totals: delete it, or keep it as an item with --name-column",
                excerpt(&last)
            );
            return Err(ReadError::new(ReadErrorKind::Ambiguous, message).at(places.get(len - 1)));
        }

        let kept = first_of_each_name::<R>(&names, &ids, &layout, &places, &mut table)?;
        let count = kept.count();
        if count < len {
            ids = R::keep(&ids, kept.ones())?;
            let mut distinct = NamesBuilder::default();
            kept.ones().for_each(|item| distinct.push(&names.get(item).unwrap_or_default()));
            names = distinct.finish();
        }
        table.report.counts.push(("items", count));
        table.report.count_any("repeated rows skipped", len - count);

        let place = |row| places.get(kept.ones().nth(row).unwrap_or(0));
        let roles = |column| {
            let name = (layout.name == Some(column)).then_some(ColumnRole::Name);
            name.into_iter().chain(layout.id.contains(column).then_some(role)).collect()
        };
        let rows = Rows { kept: &kept, place: &place };
        let attributes =
            attributes.finish(&rows, layout.unused.len(), roles, options, &mut table)?;
        let items = Items::new(names, attributes);
        Ok(Collected { ids, items, table, first_row: places.get(0) })
    }
}

impl<R: IdReader> Collector<'_, R> {
    #[inline]
    fn push_item(&mut self, row: Line) -> Result<()> {
        if self.len == MAX_ITEMS {
            return Err(ReadError::limit("items", MAX_ITEMS).at(row.start.clone()));
        }
        self.ids.push(&self.layout.id, row)?;
        self.attributes.push(self.len, row, |column| self.layout.is_attribute(column))?;
        self.places.push(self.len, &row.start);
        self.len += 1;
        Ok(())
    }
}

/// The rows that do not repeat a name. One that does must repeat the ID too.
fn first_of_each_name<R: IdReader>(
    names: &Names,
    ids: &R::Ids,
    layout: &Layout,
    places: &Places,
    table: &mut Table,
) -> Result<PackedMask> {
    let repeats = names.repeats();
    let name_of = |item| excerpt(&names.get(item).unwrap_or_default());
    for &(first, again) in &repeats {
        let (old, new) = (R::spell(ids, first), R::spell(ids, again));
        if old != new {
            let (name, old, new) = (name_of(first), excerpt(&old), excerpt(&new));
            let earlier = places.get(first);
            let message = format!(
                "expected one ID for item {name}, got {new} here and {old} at {earlier} \
                 (if that is not its name, give --name-column or --numbered)"
            );
            let place = table.header.place(places.get(again), layout.id.first());
            return Err(ReadError::new(ReadErrorKind::Conflict, message).at(place));
        }
    }
    let Some(&(first, again)) = repeats.first() else {
        return Ok(PackedMask::all_set(names.len()));
    };
    let message = format!(
        "item {} repeats {} with the same ID; only its first row is kept ({} such in all)",
        name_of(first),
        places.get(first),
        repeats.len()
    );
    table.warn(places.get(again), message);
    let mut repeated = repeats.iter().map(|repeat| repeat.1).peekable();
    Ok((0..names.len()).map(|item| repeated.next_if_eq(&item).is_none()).collect())
}
