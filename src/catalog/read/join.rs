//! Attributes that are kept apart from the IDs, and joined to the items by name.

use std::path::Path;

use super::{
    attributes::{AttributeColumns, MAX_ATTRIBUTES, Rows},
    name_column,
    places::Places,
    usual,
};
use crate::{
    catalog::{
        Catalog, Items, PackedMask, ReadOptions,
        attribute::{Attribute, Cells},
        counting::Counting,
        names::NamesBuilder,
    },
    table::{
        Collect, ColumnRole, Expected, FileOptions, Header, Line, Place, ReadError, ReadReport,
        ReadWarning, Readings, Result, Sample, Source, Table, Tally, Usual, excerpt, plainest,
    },
};

/// Item attributes from a separate file. [`ReadOptions::read_attributes`] reads them, and
/// [`Catalog::with_attributes`] or [`Index::with_attributes`](crate::index::Index::with_attributes)
/// joins them to the items by name.
///
/// ```no_run
/// use burn_static::{Catalog, catalog::ReadOptions};
///
/// let catalog = Catalog::read("index.json")?;
/// let attributes = ReadOptions::new().read_attributes("item.json", catalog.items())?;
/// attributes.warnings().iter().for_each(|warning| eprintln!("{warning}"));
/// let catalog = catalog.with_attributes(&attributes);
/// # Ok::<(), burn_static::catalog::ReadError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Attributes {
    rows: Items,
    warnings: Vec<ReadWarning>,
    report: ReadReport,
}

impl Attributes {
    /// The warnings about the file, such as names that did not match.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// How the file was read.
    pub fn report(&self) -> &ReadReport {
        &self.report
    }

    /// `items` with these attributes. A value here replaces one there.
    pub(crate) fn join_to(&self, items: &Items) -> Items {
        let row_of = |item| Some(self.rows.find(&items.name(item)?)? as usize);
        let rows: Vec<_> = (0..items.len() as u32).map(row_of).collect();
        let mut joined = items.attributes.to_vec();
        joined.retain(|old| self.rows.cells(&old.name).is_none());
        for Attribute { name, cells } in self.rows.attributes.iter() {
            let old = items.cells(name);
            let value =
                |item: usize| rows[item].and_then(|row| cells.get(row)).or_else(|| old?.get(item));
            let values = || (0..items.len()).map(value);
            let is_text = |cells: &Cells| matches!(cells, Cells::Text(_));
            // Text that was declared so must not be taken for numbers again.
            let cells = match is_text(cells) && old.is_none_or(is_text) {
                true => Cells::Text(Cells::spell(values())),
                false => Cells::from_values(values),
            };
            joined.push(Attribute { name: name.clone(), cells });
        }
        Items::new(items.names.clone(), joined)
    }
}

impl Catalog {
    /// Joins `attributes` to the items by name. A new value replaces the item's old value.
    #[must_use]
    pub fn with_attributes(self, attributes: &Attributes) -> Self {
        Self { items: attributes.join_to(&self.items), ..self }
    }
}

impl ReadOptions {
    /// Reads the attributes of `items` from a table, JSON or Parquet with a row for each name. The
    /// column of names is the one that matches `items`, unless [`name_column`](Self::name_column)
    /// is set. Rows of other items are counted and skipped.
    pub fn read_attributes(
        &self,
        path: impl AsRef<Path>,
        items: &Items,
    ) -> Result<Attributes, ReadError> {
        let options = FileOptions { flag_prefix: "attributes-", ..self.file.clone() };
        let expected = Expected { has_prose: true, ..usual::expected(self, &[usual::TITLES]) };
        Source::open(path.as_ref())?
            .collect(&options, &expected, |it| Joiner::start(it, items, self))
    }
}

struct Joiner<'a> {
    items: &'a Items,
    options: &'a ReadOptions,
    key: usize,
    width: usize,
    usual_width: usize,
    /// The columns that only count the rows.
    counters: Vec<usize>,
    is_matched: Vec<bool>,
    attributes: AttributeColumns,
    found: Found,
}

#[derive(Default)]
struct Found {
    matched: usize,
    names: NamesBuilder,
    places: Places,
    unmatched: Tally,
    repeated: Tally,
    counting: Counting,
}

impl<'a> Joiner<'a> {
    fn start(sample: &Sample, items: &'a Items, options: &'a ReadOptions) -> Result<Self> {
        let key =
            sample.chosen(&options.name_column)?.map_or_else(|| find_key(sample, items), Ok)?;
        // `{"1": "Amber Road"}` and `1::Amber Road` do not say what their text is.
        let is_unnamed =
            |&at: &usize| !sample.has_header() || sample.header.name(at) == Header::VALUE;
        Ok(Self {
            items,
            options,
            key,
            width: sample.width,
            usual_width: sample.usual_width(),
            counters: sample.select(|column| name_column::is_counter(sample, column)),
            is_matched: vec![false; items.len()],
            attributes: AttributeColumns::with_title(
                name_column::title_column(sample, key).filter(is_unnamed),
            ),
            found: Found::default(),
        })
    }
}

impl Collect for Joiner<'_> {
    type Output = Attributes;

    fn push(&mut self, row: Line) -> Result<()> {
        row.check_width(self.usual_width)?;
        let (name, found) = (row.get(self.key), &mut self.found);
        found.counting.add(name);
        match self.items.find(name).map(|item| &mut self.is_matched[item as usize]) {
            None => found.unmatched.add(name, row),
            Some(true) => found.repeated.add(name, row),
            Some(is_matched) => {
                *is_matched = true;
                let is_attribute = |column| column != self.key && !self.counters.contains(&column);
                self.attributes.push(found.matched, row, is_attribute)?;
                found.names.push(name);
                found.places.push(found.matched, &row.start);
                found.matched += 1;
            }
        }
        Ok(())
    }

    fn finish(self, mut table: Table) -> Result<Attributes> {
        let Self { items, options, key, found, .. } = self;
        let lacking = self.is_matched.iter().position(|is_matched| !is_matched);
        let lacking = lacking.and_then(|item| items.name(item as u32)).map(|name| excerpt(&name));
        if let (0, Some((name, _))) = (found.matched, &found.unmatched.first) {
            let (column, own) = (table.header.mention(key), lacking.unwrap_or_default());
            return Err(ReadError::columns(format!(
                "no row matches an item: {column} has names such as {name}, and the catalogue \
                 such as {own}; --join-column chooses another column"
            )));
        }
        if let Some(own) =
            found.counting.shifted_start(items).filter(|_| options.name_column.is_none())
        {
            Readings::of("this file's numbers")
                .or(
                    true,
                    (),
                    format!("counted from {own}"),
                    &format!("--count-from {own}, for the catalogue"),
                )
                .or(true, (), "the catalogue's names", &format!("--join-column {}", key + 1))
                .settle()?;
        }
        let (all, without) = (items.len(), items.len() - found.matched);
        if let Some(name) = lacking {
            let message = format!("{without} of {all} items have no row here, such as {name}");
            table.warn(Place::default(), message);
        }
        table.report.counts.push(("items matched", found.matched));
        table.report.count_any("items without a row", without);
        table.skipped(&found.unmatched, "rows without an item");
        table.skipped(&found.repeated, "rows that repeat an item");

        let (kept, place) = (&PackedMask::all_set(found.matched), &|row| found.places.get(row));
        let roles = |column| Vec::from_iter((column == key).then_some(ColumnRole::Name));
        let attributes = self.attributes.finish(
            &Rows { kept, place },
            self.width,
            roles,
            options,
            &mut table,
        )?;
        let new = attributes.iter().filter(|attribute| items.cells(&attribute.name).is_none());
        if items.attributes.len() + new.count() > MAX_ATTRIBUTES {
            return Err(ReadError::limit("attributes", MAX_ATTRIBUTES));
        } else if attributes.is_empty() {
            return Err(ReadError::columns("the file has names, but no attributes beside them"));
        }
        let (warnings, report) = table.finish();
        Ok(Attributes { rows: Items::new(found.names.finish(), attributes), warnings, report })
    }
}

/// The column that matches the catalogue, of those that are meant to name items or else of the
/// others.
fn find_key(sample: &Sample, items: &Items) -> Result<usize> {
    let header = sample.header;
    let is_item = |cell: &str| items.find(cell).is_some();
    let own = sample.select(|at| !name_column::is_counter(sample, at));
    let first = Vec::from_iter(own.first().copied().filter(|_| header.delimiter.is_some()));
    let mut groups = vec![header.all(Usual(Header::KEY))];
    groups.extend(usual::ITEMS.map(|usual| header.all(usual)));
    groups.push(sample.select(|at| header.index == Some(at) || header.plain(at).ends_with("id")));
    // Numbers match by chance, so a column that is not called a name has rivals in all that match.
    let matching = sample.select(|at| own.contains(&at) && sample.mostly(at, is_item));
    let likely = plainest(groups.clone()).first().or(first.first()).copied();
    groups.extend([[first, matching].concat(), sample.select(|at| sample.mostly(at, is_item))]);
    for group in &mut groups {
        group.retain(|&at| {
            sample.distinct(at) * 2 > sample.rows.len() && sample.cells(at).any(is_item)
        });
    }
    let key = sample.readings("the names", "--join-column", &plainest(groups)).settle()?;
    key.or(likely).ok_or_else(|| sample.missing("column of item names", "give --join-column"))
}
