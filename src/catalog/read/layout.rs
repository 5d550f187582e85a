//! Which columns hold the ID, and what the others are.

use std::collections::{BTreeMap, HashSet};

use super::{
    attributes::attribute_name,
    headerless,
    name_column::{self, ITEM_NAMES, is_counter},
    spelling,
};
use crate::{
    catalog::ReadOptions,
    table::{Header, ReadError, ReadErrorKind, ReadWarning, Sample, cell, excerpt, plain_name},
};

/// In order of preference, as plain names.
pub(super) const ID_NAMES: [&str; 14] = [
    Header::VALUE,
    "semanticid",
    "semanticids",
    "semid",
    "semids",
    "sid",
    "sids",
    "semanticcode",
    "semanticcodes",
    "semantictokens",
    "codes",
    "tokens",
    "tokenids",
    "codeids",
];
/// These may as well be a product's code, so they count only if nothing else is an ID.
const WEAK_ID_NAMES: [&str; 4] = ["code", "token", "ids", "id"];
const LEVEL_PREFIXES: [&str; 14] = [
    "semanticid",
    "semid",
    "sid",
    "code",
    "codes",
    "codebook",
    "level",
    "lvl",
    "layer",
    "token",
    "tok",
    "c",
    "l",
    "",
];
#[derive(Debug)]
pub(super) enum IdColumns {
    Whole(usize),
    /// A code in each.
    Levels(Vec<usize>),
    /// A code in each column from this one to the row's end.
    From(usize),
}

impl IdColumns {
    pub(super) fn contains(&self, column: usize) -> bool {
        match self {
            Self::Whole(own) => column == *own,
            Self::Levels(own) => own.contains(&column),
            Self::From(first) => column >= *first,
        }
    }

    pub(super) fn first(&self) -> usize {
        match self {
            Self::Whole(first) | Self::From(first) => *first,
            Self::Levels(own) => own[0],
        }
    }
}

#[derive(Debug)]
pub(super) struct Layout {
    pub(super) id: IdColumns,
    /// `None` names the items by their row.
    pub(super) name: Option<usize>,
    /// The columns that are not attributes, besides the name's and any past the sample's.
    pub(super) unused: Vec<bool>,
    /// The column of titles, where it was found in a file without a header.
    pub(super) title: Option<usize>,
    pub(super) warnings: Vec<ReadWarning>,
}

/// Whether a header is likely to have this name.
pub(super) fn is_column_name(name: &str, options: &ReadOptions) -> bool {
    let plain = plain_name(name);
    let mut chosen = options.id_columns.iter().chain(&options.name_column);
    let is_level = level(&plain)
        .is_some_and(|(prefix, _)| prefix.len() > 1 && LEVEL_PREFIXES.contains(&prefix));
    is_level
        || [&ID_NAMES[..], &WEAK_ID_NAMES, &ITEM_NAMES].iter().any(|all| all.contains(&&*plain))
        || chosen.any(|chosen| !cell::is_digits(chosen) && plain_name(chosen) == plain)
}

impl Layout {
    pub(super) fn find(sample: &Sample, options: &ReadOptions) -> Result<Self, ReadError> {
        let name = sample.chosen(&options.name_column)?;
        let mut doubts = Vec::new();
        let id = match chosen_id(sample, options)? {
            Some(id) => id,
            None if sample.has_header() => named_id(sample, name).ok_or_else(|| no_id(sample))?,
            None => {
                let may_guess = name.is_none() && !options.numbered;
                headerless::find_id(sample, name, may_guess, &mut doubts)
                    .ok_or_else(|| no_id(sample))?
            }
        };
        let mut layout = Self::around(id, sample, options)?;
        if options.id_columns.is_empty() && headerless::is_item_number(&layout, sample) {
            // `1 mug` may be a code and a name, but in order and with more cells, it is an item's
            // number and metadata.
            if layout.name.is_none() || (sample.width > 2 && sample.numbers(0).is_sorted()) {
                return Err(no_id(sample));
            }
            doubts.push(
                "took the first column for IDs of one code, though it may number the items".into(),
            );
        }
        if options.name_column.is_none() && layout.name == Some(0) {
            doubts.extend(name_column::doubt_of_first(sample.header));
        }
        let warn = |doubt| ReadWarning::new(sample.rows[0].start.clone(), doubt);
        layout.warnings = doubts.into_iter().map(warn).collect();
        Ok(layout)
    }

    /// The layout that has these ID columns.
    pub(super) fn around(
        id: IdColumns,
        sample: &Sample,
        options: &ReadOptions,
    ) -> Result<Self, ReadError> {
        check_distinct(sample.header)?;
        let name = match sample.chosen(&options.name_column)? {
            None if !options.numbered => name_column::find(sample, &id),
            chosen => chosen,
        };
        let unused = sample.columns().map(|at| id.contains(at) || is_counter(sample, at)).collect();
        Ok(Self { id, name, unused, title: None, warnings: Vec::new() })
    }

    /// JSON may first have the key `code_3` after the rows that the layout was found from.
    pub(super) fn add_late_levels(&mut self, header: &Header) {
        let plain: Vec<_> = header.names.iter().map(|name| plain_name(name)).collect();
        let is_late = |&column: &usize| column >= self.unused.len();
        let extends_id = |family: &Vec<usize>| {
            family[0] == self.id.first()
                && family.iter().any(is_late)
                && family.iter().all(|column| is_late(column) || self.id.contains(*column))
        };
        if let Some(family) = level_families(&plain).into_values().find(extends_id) {
            self.id = IdColumns::Levels(family);
        }
    }

    pub(super) fn is_attribute(&self, column: usize) -> bool {
        let is_unused =
            self.unused.get(column).copied().unwrap_or_else(|| self.id.contains(column));
        !is_unused && self.name != Some(column)
    }
}

/// Whether a header names a column of IDs.
#[cfg(any(feature = "train", feature = "text"))]
pub(crate) fn has_id_column(header: &Header) -> bool {
    header.find(&ID_NAMES[1..]).is_some()
}

/// The column that looks most like whole IDs. Dates and decimal commas look a little like them.
pub(super) fn id_column(sample: &Sample, candidates: impl Iterator<Item = usize>) -> Option<usize> {
    let mut id = Vec::new();
    let scored = candidates.filter_map(|column| {
        let mut longest = 0;
        let is_id = |cell: &str| {
            let fault = spelling::parse_id(cell, &mut id).err().map(|error| error.kind());
            let is_id = matches!(fault, None | Some(ReadErrorKind::Limit))
                && (id.len() > 1 || cell.starts_with('['))
                && spelling::parse_code(cell).is_err();
            longest = longest.max(if is_id { id.len() } else { 0 });
            is_id
        };
        sample.mostly(column, is_id).then(|| {
            let is_date = sample.mostly(column, |cell| cell::parse_date(cell, None).is_some());
            (!is_date, longest, std::cmp::Reverse(column))
        })
    });
    scored.max().map(|(.., column)| column.0)
}

pub(super) fn chosen_id(
    sample: &Sample,
    options: &ReadOptions,
) -> Result<Option<IdColumns>, ReadError> {
    let columns = options.id_columns.iter().map(|name| sample.header.choose(name, sample.width));
    let columns = columns.collect::<Result<Vec<_>, _>>()?;
    Ok((!columns.is_empty()).then(|| in_columns(columns)))
}

pub(super) fn in_columns(columns: Vec<usize>) -> IdColumns {
    if columns.len() == 1 { IdColumns::Whole(columns[0]) } else { IdColumns::Levels(columns) }
}

fn no_id(sample: &Sample) -> ReadError {
    let message = format!(
        "found no column of IDs such as 12 7 99 ({}): choose one with --id-column, index text with \
         --tokenizer, or make IDs of the titles with `burn-static ids FILE -o items.csv --embed \
         sentence-transformers/all-MiniLM-L6-v2`",
        sample.header.describe(sample.width)
    );
    ReadError::new(ReadErrorKind::Columns, message).at(sample.rows[0].start.clone())
}

fn check_distinct(header: &Header) -> Result<(), ReadError> {
    let mut seen = HashSet::new();
    let mut names = header.names.iter().filter(|name| !name.is_empty());
    names.find(|name| !seen.insert(attribute_name(name))).map_or(Ok(()), |name| {
        let message = format!("two columns are named {}", excerpt(name));
        Err(ReadError::new(ReadErrorKind::Columns, message))
    })
}

fn named_id(sample: &Sample, name: Option<usize>) -> Option<IdColumns> {
    let free = |column: &usize| Some(*column) != name;
    if let Some(column) = sample.header.find(&ID_NAMES).filter(free) {
        // `item,codes` above `a,12,7,99`.
        let spills = column + 1 == sample.width
            && sample.rows[0].len() > sample.width
            && cell::is_digits(sample.rows[0].get(column));
        return Some(if spills { IdColumns::From(column) } else { IdColumns::Whole(column) });
    }
    let plain: Vec<_> = sample.header.names.iter().map(|name| plain_name(name)).collect();
    let families = level_families(&plain);
    let is_numeric = |columns: &&Vec<usize>| sample.is_data(columns[0]);
    let usual = LEVEL_PREFIXES.iter().filter_map(|prefix| families.get(prefix)).find(is_numeric);
    let by_content = || {
        let columns = (0..sample.width).filter(free);
        id_column(sample, columns.filter(|&column| !sample.has_dates_or_prices(column)))
    };
    let lettered = || {
        let is_letter = |&column: &usize| plain[column].len() == 1 && sample.is_data(column);
        Some((0..sample.width).filter(free).filter(is_letter).collect::<Vec<_>>())
            .filter(|columns| columns.len() > 1)
    };
    let weak = || {
        let column = sample.header.find(&WEAK_ID_NAMES).filter(free)?;
        // A lone `id` of plain numbers beside other columns names the items.
        let is_name = plain[column] == "id" && sample.mostly(column, cell::is_digits);
        (sample.is_data(column) && (!is_name || sample.width == 1)).then_some(column)
    };
    usual
        .cloned()
        .or_else(|| by_content().map(|column| vec![column]))
        .or_else(|| families.values().filter(|family| family.len() > 1).find(is_numeric).cloned())
        .or_else(lettered)
        .or_else(|| weak().map(|column| vec![column]))
        .map(in_columns)
}

/// `code2` is `("code", 2)`.
fn level(plain: &str) -> Option<(&str, usize)> {
    let prefix = plain.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((prefix, plain[prefix.len()..].parse().ok()?))
}

/// For each prefix whose numbers count up from 0 or 1, its columns in that order.
pub(super) fn level_families(plain: &[String]) -> BTreeMap<&str, Vec<usize>> {
    let mut families = BTreeMap::<_, Vec<_>>::new();
    for (column, name) in plain.iter().enumerate() {
        if let Some((prefix, number)) = level(name) {
            families.entry(prefix).or_default().push((number, column));
        }
    }
    let ordered = families.into_iter().filter_map(|(prefix, mut family)| {
        family.sort_unstable();
        let counts_up = family[0].0 <= 1 && family.windows(2).all(|two| two[1].0 - two[0].0 == 1);
        counts_up.then(|| (prefix, family.into_iter().map(|(_, column)| column).collect()))
    });
    ordered.collect()
}
