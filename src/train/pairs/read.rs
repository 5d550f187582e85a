//! From the rows of a file to queries and their right items.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use serde_json::Value;

use super::{
    Pair, PairOptions, Pairs,
    layout::{self, Layout},
    queries::{self, Queries},
    splits::Splits,
};
use crate::{
    catalog::Counting,
    table::{
        Collect, Expected, Header, Place, ReadError, ReadErrorKind, Row, Sample, Source, Table,
        excerpt, list, plain_name,
    },
};

const SPLITS: [&str; 3] = ["train", "validation", "test"];

impl PairOptions {
    /// Reads a file, or standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Pairs, ReadError> {
        let queries =
            self.queries.as_ref().map(|path| queries::read(path, &self.reading.file.shared()));
        let queries = queries.transpose()?;
        let source = Source::open(path.as_ref())?;
        let file = source.name().to_owned();
        let is_column_name = &|name: &str| layout::is_column_name(name, self);
        let is_sure_name = &|name: &str| layout::is_sure_name(name, self);
        let expected =
            Expected { is_sure_name: Some(is_sure_name), ..Expected::names(is_column_name) };
        let is_for_training = self.split.as_deref().is_some_and(|it| split_name(it) == "train");
        let validation = is_for_training.then(|| self.clone().split("validation"));
        let start = |sample: &Sample| {
            let start = |options| Collector::start(sample, options, queries.as_ref());
            let validation = validation.as_ref().map(start).transpose()?;
            Ok(Splits::new(start(self)?, validation))
        };
        let read = source.collect(&self.reading.file, &expected, start);
        let mut pairs = read
            .and_then(|(collector, table)| collector.finish(table, &file))
            .map_err(|error| error.in_file(&file))?;
        if let Some(Queries { warnings, report, .. }) = queries {
            pairs.warnings.extend(warnings);
            pairs.reports.push(report);
        }
        Ok(pairs)
    }
}

pub(super) struct Collector<'a> {
    options: &'a PairOptions,
    queries: Option<&'a Queries>,
    layout: Layout,
    width: usize,
    pairs: Vec<Pair>,
    /// With grades or qrels: the number of each query, and the items that each already has.
    numbers: HashMap<String, usize>,
    seen: HashSet<(usize, String)>,
    irrelevant: usize,
    repeated: usize,
    of_other_splits: usize,
    other_split: Option<String>,
    unknown_split: Option<(String, Place)>,
    /// The rows whose query has no text, and the first of them.
    textless: usize,
    first_textless: Option<(String, Place)>,
}

impl Collect for Collector<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        header.check_width(row)?;
        if header.names.is_empty() && row.len() > self.width {
            let message =
                format!("expected {} cells as in the first rows, got {}", self.width, row.len());
            return Err(ReadError::columns(message).at(row.start.clone()));
        }
        if !self.is_in_split(header, row)? {
            return Ok(());
        }
        let key = row.filled(header, self.layout.query, "a query")?;
        let cell = row.filled(header, self.layout.item, "an item")?;
        let refuse =
            |what, column| ReadError::expected(what, row.get(column)).at(row.place(header, column));
        let grade = match self.layout.grade {
            Some(column) => layout::grade(row.get(column)).ok_or_else(|| {
                refuse("a relevance grade", column).advising("--no-grades ignores the column")
            })?,
            None => 1.0,
        };
        if grade <= 0.0 {
            self.irrelevant += 1;
            return Ok(());
        }
        let Some(query) =
            self.queries.map_or(Some(key), |all| all.texts.get(key).map(String::as_str))
        else {
            self.textless += 1;
            self.first_textless.get_or_insert_with(|| (excerpt(key), row.start.clone()));
            return Ok(());
        };
        let items = match self.layout.has_lists {
            true => item_list(cell).ok_or_else(|| refuse("a list of items", self.layout.item))?,
            false => vec![self.unquoted(cell).into()],
        };
        for item in items {
            let mut group = self.pairs.len();
            if self.is_judged() {
                let next = self.numbers.len();
                group = *self.numbers.entry(key.into()).or_insert(next);
                if !self.seen.insert((group, item.clone())) {
                    self.repeated += 1;
                    continue;
                }
            }
            self.pairs.push(Pair { query: query.into(), item, grade, group });
        }
        Ok(())
    }
}

impl<'a> Collector<'a> {
    fn start(
        sample: &Sample,
        options: &'a PairOptions,
        queries: Option<&'a Queries>,
    ) -> Result<Self, ReadError> {
        if sample.rows.is_empty() {
            return Err(ReadError::columns("there are no pairs"));
        }
        Ok(Self {
            options,
            queries,
            layout: Layout::find(sample, options)?,
            width: sample.width,
            pairs: Vec::new(),
            numbers: HashMap::new(),
            seen: HashSet::new(),
            irrelevant: 0,
            repeated: 0,
            of_other_splits: 0,
            other_split: None,
            unknown_split: None,
            textless: 0,
            first_textless: None,
        })
    }

    pub fn has_splits(&self) -> bool {
        self.layout.split.is_some()
    }

    /// The pairs alone, with no warnings or report. `None` if there are none.
    pub fn into_bare(self) -> Option<Pairs> {
        let pairs = Pairs { is_judged: self.is_judged(), pairs: self.pairs, ..Pairs::default() };
        (!pairs.pairs.is_empty()).then_some(pairs)
    }

    fn is_judged(&self) -> bool {
        self.layout.grade.is_some() || self.layout.is_qrels
    }

    fn is_in_split(&mut self, header: &Header, row: &Row) -> Result<bool, ReadError> {
        // In JSON, the key may first appear after the sample.
        self.layout.split = self
            .layout
            .split
            .or_else(|| header.names.iter().position(|name| name.eq_ignore_ascii_case("split")));
        let (Some(column), Some(wanted)) = (self.layout.split, &self.options.split) else {
            return Ok(true);
        };
        let own = row.filled(header, column, "a split")?;
        if split_name(own) == split_name(wanted) {
            return Ok(true);
        }
        if !SPLITS.contains(&&*split_name(own)) {
            self.unknown_split.get_or_insert_with(|| (excerpt(own), row.start.clone()));
        }
        self.of_other_splits += 1;
        self.other_split.get_or_insert_with(|| excerpt(own));
        Ok(false)
    }

    /// Instruction data puts a title in quotes. The catalogue shows whether they belong to it.
    fn unquoted<'c>(&self, cell: &'c str) -> &'c str {
        let has =
            |name| self.options.catalog.as_ref().is_some_and(|items| items.find(name).is_some());
        let inner = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map(str::trim);
        inner.filter(|inner| has(inner) && !has(cell)).unwrap_or(cell)
    }

    pub fn finish(mut self, mut table: Table, file: &str) -> Result<Pairs, ReadError> {
        if self.pairs.is_empty() {
            return Err(self.why_empty());
        }
        table.warnings.append(&mut self.layout.warnings);
        let is_judged = self.is_judged();
        if let Some((split, place)) = self.unknown_split {
            table.warn(place, format!("rows of an unknown split are skipped, such as {split}"));
        }
        if let Some((id, place)) = self.first_textless {
            let count = self.textless;
            table.warn(
                place,
                format!(
                    "skipped {count} rows whose query is not in the file of queries, such as {id}"
                ),
            );
        }
        let mut counting = Counting::default();
        self.pairs.iter().for_each(|pair| counting.add(&pair.item));
        if let Some(message) =
            self.options.catalog.as_ref().and_then(|items| counting.mismatch(items))
        {
            table.warn(Place::default(), message);
        }

        let report = &mut table.report;
        report.add_all(&table.header, self.width, |column| self.layout.role(column));
        report.counts.push(("pairs", self.pairs.len()));
        report.count_any("queries", self.numbers.len());
        report.count_any("rows judged irrelevant", self.irrelevant);
        report.count_any("repeated rows skipped", self.repeated);
        report.count_any("rows of other splits", self.of_other_splits);
        report.count_any("rows without a query", self.textless);
        let (warnings, report) = table.finish(file);
        Ok(Pairs {
            pairs: self.pairs,
            is_judged,
            validation: None,
            warnings,
            reports: vec![report],
        })
    }

    fn why_empty(self) -> ReadError {
        match (self.first_textless, self.other_split, &self.options.split) {
            (Some((id, place)), ..) => {
                ReadError::columns(format!("no query is in the file of queries; the first is {id}"))
                    .at(place)
            }
            _ if self.irrelevant > 0 => ReadError::new(
                ReadErrorKind::Empty,
                "no row has a grade above 0; --no-grades reads each as a right answer",
            ),
            (_, Some(other), Some(wanted)) => ReadError::columns(format!(
                "no row has the split {}; one has {other}",
                excerpt(wanted)
            )),
            _ => ReadError::columns("there are no pairs"),
        }
    }
}

fn split_name(spelling: &str) -> String {
    match plain_name(spelling) {
        name if ["dev", "val", "valid"].contains(&&*name) => "validation".into(),
        name => name,
    }
}

/// The names in a list. A record of the KILT benchmark gives the titles of its provenance.
fn item_list(cell: &str) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for value in list::bracketed(cell)? {
        let Value::Object(mut record) = value else {
            names.push(list::text(value)?);
            continue;
        };
        match record.remove("provenance") {
            Some(Value::Array(pages)) => {
                names.extend(pages.iter().filter_map(|page| list::text(page.get("title")?.clone())))
            }
            _ if record.contains_key("answer") => {}
            _ => return None,
        }
    }
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    Some(names)
}
