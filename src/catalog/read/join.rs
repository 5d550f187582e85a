//! Attributes that are kept apart from the IDs, and joined to the items by name.

use std::path::Path;

use super::{
    attributes::{AttributeColumns, MAX_ATTRIBUTES, Rows},
    layout,
    name_column::{self, ITEM_NAMES, TEXT_NAMES},
    places::Places,
};
use crate::{
    catalog::{
        Catalog, Items, PackedMask, ReadOptions,
        attribute::{Attribute, Cells},
        counting::Counting,
        names::NamesBuilder,
    },
    table::{
        Collect, ColumnRole, Expected, Header, Place, ReadError, ReadErrorKind, ReadReport,
        ReadWarning, Row, Sample, Source, Table, excerpt, plain_name,
    },
};

/// The attributes that a file has for some items. [`ReadOptions::read_attributes`] reads them, and
/// [`Catalog::with_attributes`] or [`Index::with_attributes`](crate::index::Index::with_attributes)
/// joins them.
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
    /// What did not match, and what else was odd in the file.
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
    /// Gives each item its attributes, in place of any values that it had for them.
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
        let source = Source::open(path.as_ref())?;
        let file = source.name().to_owned();
        let is_column_name = &|name: &str| {
            layout::is_column_name(name, self) || TEXT_NAMES.contains(&&*plain_name(name))
        };
        let start = |sample: &Sample| Joiner::start(sample, items, self);
        let read = source.collect(&self.file, &Expected::names(is_column_name), start);
        let (rows, table) = read
            .and_then(|(joiner, table)| joiner.finish(table, self))
            .map_err(|error| error.in_file(&file))?;
        let (warnings, report) = table.finish(&file);
        Ok(Attributes { rows, warnings, report })
    }
}

struct Joiner<'a> {
    items: &'a Items,
    key: usize,
    /// Another column that matches as well.
    rival: Option<usize>,
    width: usize,
    /// The columns that only count the rows.
    counters: Vec<usize>,
    is_matched: Vec<bool>,
    matched: usize,
    names: NamesBuilder,
    attributes: AttributeColumns,
    places: Places,
    unmatched: Skipped,
    repeated: Skipped,
    counting: Counting,
}

#[derive(Default)]
struct Skipped {
    count: usize,
    first: Option<(String, Place)>,
}

impl Skipped {
    fn add(&mut self, name: &str, row: &Row) {
        self.count += 1;
        self.first.get_or_insert_with(|| (excerpt(name), row.start.clone()));
    }
}

impl Collect for Joiner<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        header.check_width(row)?;
        let name = row.get(self.key);
        self.counting.add(name);
        match self.items.find(name).map(|item| &mut self.is_matched[item as usize]) {
            None => self.unmatched.add(name, row),
            Some(true) => self.repeated.add(name, row),
            Some(is_matched) => {
                *is_matched = true;
                let is_attribute = |column| column != self.key && !self.counters.contains(&column);
                self.attributes.push(self.matched, header, row, is_attribute)?;
                self.names.push(name);
                self.places.push(self.matched, &row.start);
                self.matched += 1;
            }
        }
        Ok(())
    }
}

impl<'a> Joiner<'a> {
    fn start(sample: &Sample, items: &'a Items, options: &ReadOptions) -> Result<Self, ReadError> {
        if sample.rows.is_empty() {
            return Err(ReadError::new(ReadErrorKind::Empty, "the file has no rows"));
        }
        let (key, rival) = match sample.chosen(&options.name_column)? {
            Some(key) => (key, None),
            None => find_key(sample, items)?,
        };
        // `{"1": "Amber Road"}` and `1::Amber Road` do not say what their text is.
        let is_unnamed =
            |column| !sample.has_header() || sample.header.plain(column) == Header::VALUE;
        let title = name_column::title_column(sample, key).filter(|&column| is_unnamed(column));
        Ok(Self {
            items,
            key,
            rival,
            width: sample.width,
            counters: sample
                .columns()
                .filter(|&column| name_column::is_counter(sample, column))
                .collect(),
            is_matched: vec![false; items.len()],
            matched: 0,
            names: NamesBuilder::default(),
            attributes: AttributeColumns::with_title(title),
            places: Places::default(),
            unmatched: Skipped::default(),
            repeated: Skipped::default(),
            counting: Counting::default(),
        })
    }

    fn finish(self, mut table: Table, options: &ReadOptions) -> Result<(Items, Table), ReadError> {
        let Self { items, key, matched, unmatched, repeated, .. } = self;
        let lacking = self.is_matched.iter().position(|is_matched| !is_matched);
        let lacking = lacking.and_then(|item| items.name(item as u32)).map(|name| excerpt(&name));
        if let Some((name, place)) = unmatched.first {
            if matched == 0 {
                let (column, own) = (table.header.mention(key), lacking.unwrap_or_default());
                return Err(ReadError::columns(format!(
                    "no row matches an item: {column} has names such as {name}, and the catalogue \
                     such as {own}; --join-column chooses another column"
                )));
            }
            table.warn(
                place,
                format!("skipped {} rows that match no item, such as {name}", unmatched.count),
            );
        }
        if let Some((name, place)) = repeated.first {
            let message = format!(
                "item {name} comes again; only its first row is kept ({} such in all)",
                repeated.count
            );
            table.warn(place, message);
        }
        if let Some(rival) = self.rival {
            let (own, rival) = (table.header.mention(key), table.header.mention(rival));
            table.warn(
                Place::default(),
                format!("joined by {own}, though {rival} matches as well; --join-column chooses"),
            );
        }
        let without = items.len() - matched;
        if let Some(name) = lacking {
            table.warn(
                Place::default(),
                format!("{without} of {} items have no row here, such as {name}", items.len()),
            );
        }
        if let Some(message) = self.counting.mismatch(items) {
            table.warn(Place::default(), message);
        }
        table.report.counts.push(("items matched", matched));
        table.report.count_any("items without a row", without);
        table.report.count_any("rows without an item", unmatched.count);
        table.report.count_any("repeated rows skipped", repeated.count);

        let rows = Rows { kept: &PackedMask::all_set(matched), place: &|row| self.places.get(row) };
        let roles = |column| Vec::from_iter((column == key).then_some(ColumnRole::Name));
        let attributes = self.attributes.finish(&rows, self.width, roles, options, &mut table)?;
        let new = attributes.iter().filter(|attribute| items.cells(&attribute.name).is_none());
        if items.attributes.len() + new.count() > MAX_ATTRIBUTES {
            return Err(ReadError::limit("attributes", MAX_ATTRIBUTES));
        }
        if attributes.is_empty() {
            return Err(ReadError::columns("the file has names, but no attributes beside them"));
        }
        Ok((Items::new(self.names.finish(), attributes), table))
    }
}

/// The first column that matches, of those that are meant to name the items and then of the others.
/// Numbers match by chance, so this also gives any other column that matches as well.
fn find_key(sample: &Sample, items: &Items) -> Result<(usize, Option<usize>), ReadError> {
    let header = sample.header;
    let mut meant: Vec<_> = ITEM_NAMES.iter().filter_map(|name| header.find(&[name])).collect();
    meant.extend(header.index);
    meant.extend(sample.columns().filter(|&column| header.plain(column).ends_with("id")));
    if header.delimiter.is_some() || header.is_typed {
        meant.extend(sample.columns().find(|&column| !name_column::is_counter(sample, column)));
    }
    let share = |column| match sample.distinct(column) * 2 > sample.rows.len() {
        true => sample.share(column, |cell| items.find(cell).is_some()),
        false => 0.0,
    };
    let matching = meant.iter().copied().find(|&column| share(column) > 0.0);
    let other = || sample.columns().find(|&column| share(column) >= 0.5);
    let Some(key) = matching.or_else(other).or(meant.first().copied()) else {
        let columns = header.describe(sample.width);
        return Err(ReadError::columns(format!(
            "found no column of item names ({columns}): give --join-column"
        )));
    };
    let least = share(key).max(0.5);
    let mut others = sample
        .columns()
        .filter(|&column| column != key && !name_column::is_counter(sample, column));
    Ok((key, others.find(|&column| share(column) >= least)))
}
