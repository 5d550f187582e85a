//! From the rows of a file to queries and their right items.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use super::{
    Pair, PairOptions, Pairs, cells,
    layout::{self, Layout},
    queries::{self, Queries},
    splits::Splits,
};
use crate::{
    catalog::renumber,
    table::{
        Collect, Expected, FileOptions, Header, ReadError, ReadErrorKind, Row, Sample, Source,
        Table, Tally, cell, excerpt, plain_name,
    },
    train::known::{Known, Lookup},
};

const SPLITS: [&str; 3] = ["train", "validation", "test"];

impl PairOptions {
    /// Reads a file, or standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Pairs, ReadError> {
        let queries = self.queries.as_ref().map(|path| queries::read(path, self));
        let queries = queries.transpose()?;
        let source = Source::open(path.as_ref())?;
        let file = source.name().to_owned();
        let is_column_name = &|name: &str| layout::is_column_name(name, self);
        let is_sure_name = &|name: &str| layout::is_sure_name(name, self);
        let expected = Expected {
            is_sure_name: Some(is_sure_name),
            has_prose: true,
            is_qrels: queries.is_some(),
            ..Expected::names(is_column_name)
        };
        let is_for_training = self.split.as_deref().is_some_and(|it| split_name(it) == "train");
        let validation = is_for_training.then(|| self.clone().split("validation"));
        let start = |sample: &Sample| {
            let start = |options| Collector::start(sample, options, queries.as_ref());
            let validation = validation.as_ref().map(start).transpose()?;
            Ok(Splits::new(start(self)?, validation))
        };
        let options = FileOptions { flag_prefix: "data-", ..self.reading.file.clone() };
        let read = source.collect(&options, &expected, start);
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
    found: Found,
}

/// What the rows so far hold.
#[derive(Default)]
struct Found {
    pairs: Vec<Pair>,
    /// With grades or qrels: the number of each query, and the items that each already has.
    numbers: HashMap<(String, usize), usize>,
    seen: HashSet<(usize, String)>,
    irrelevant: usize,
    repeated: usize,
    other_splits: Tally,
    unknown_splits: Tally,
    /// The rows whose query is not in the file of queries.
    textless: Tally,
}

impl Collect for Collector<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        header.check_width(row, self.width)?;
        if !self.is_in_split(header, row)? {
            return Ok(());
        }
        let (Layout { query, item, .. }, is_judged) = (self.layout, self.is_judged());
        let found = &mut self.found;
        let grade = match self.layout.grade {
            Some(column) => cell::parse_grade(row.get(column)).ok_or_else(|| {
                row.refusal(header, column, "a relevance grade")
                    .advising("--no-grades ignores the column")
            })?,
            None => 1.0,
        };
        let queries = match self.queries {
            Some(all) => all.by_id.get(row.filled(header, query, "a query's ID")?).cloned(),
            None => Some(cells::queries(header, row, query, self.options.query_lists)?),
        };
        if grade <= 0.0 {
            found.irrelevant += 1;
            return Ok(());
        }
        let Some(queries) = queries else {
            found.textless.add(row.get(query), row);
            return Ok(());
        };
        let answers = match &queries[0].answer {
            answer if item == query => answer.clone().map(|answer| vec![answer]),
            _ if self.options.item_of(row.get(item)).is_some() => Some(vec![row.get(item).into()]),
            _ if self.layout.has_lists || row.nested(item).is_some() => {
                cells::answers(row.get(item))
            }
            _ => Some(vec![row.filled(header, item, "an item")?.into()]),
        };
        for answer in
            answers.ok_or_else(|| row.refusal(header, item, "an answer, or a list of items"))?
        {
            let name = self.options.item_of(&answer).zip(self.options.catalog.as_ref());
            let name = name.and_then(|(item, items)| items.name(item)).map_or(answer, String::from);
            for (at, asked) in queries.iter().cloned().enumerate() {
                let mut group = found.pairs.len();
                if is_judged {
                    let next = found.numbers.len();
                    group = *found.numbers.entry((row.get(query).into(), at)).or_insert(next);
                    if !found.seen.insert((group, name.clone())) {
                        found.repeated += 1;
                        continue;
                    }
                }
                found.pairs.push(Pair {
                    query: asked.text,
                    messages: asked.messages,
                    item: name.clone(),
                    grade,
                    group,
                });
            }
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
        let has = |answer: &str| options.item_of(answer).is_some();
        let lookup: Lookup = options.catalog.is_some().then_some(&has);
        let layout = Layout::find(&Known::new(sample, lookup, layout::ITEM_KEYS), options)?;
        Ok(Self { options, queries, layout, width: sample.width, found: Found::default() })
    }

    pub fn has_splits(&self) -> bool {
        self.layout.split.is_some()
    }

    /// The pairs alone, with no warnings or report.
    pub fn into_bare(mut self) -> Result<Pairs, ReadError> {
        if let Some(items) = &self.options.catalog {
            let names = self.found.pairs.iter_mut().map(|pair| &mut pair.item).collect();
            renumber(names, self.options.count_from, items)?;
        }
        Ok(Pairs { is_judged: self.is_judged(), pairs: self.found.pairs, ..Pairs::default() })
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
        let is_known = SPLITS.contains(&&*split_name(own));
        if is_known { &mut self.found.other_splits } else { &mut self.found.unknown_splits }
            .add(own, row);
        Ok(false)
    }

    pub fn finish(self, mut table: Table, file: &str) -> Result<Pairs, ReadError> {
        let found = &self.found;
        if found.pairs.is_empty() {
            return Err(self.why_empty());
        }
        let report = &mut table.report;
        report.add_all(&table.header, self.width, |column| self.layout.role(column));
        report.counts.push(("pairs", found.pairs.len()));
        report.count_any("queries", found.numbers.len());
        report.count_any("rows judged irrelevant", found.irrelevant);
        report.count_any("repeated rows skipped", found.repeated);
        report.count_any("rows of other splits", found.other_splits.count);
        table.skipped(&found.unknown_splits, "rows of an unknown split");
        table.skipped(&found.textless, "rows whose query is not in the file of queries");
        let (warnings, report) = table.finish(file);
        Ok(Pairs { warnings, reports: vec![report], ..self.into_bare()? })
    }

    fn why_empty(self) -> ReadError {
        let Found { textless, other_splits, unknown_splits, irrelevant, .. } = self.found;
        match (textless.first, other_splits.first.or(unknown_splits.first), &self.options.split) {
            (Some((id, place)), ..) => {
                ReadError::columns(format!("no query is in the file of queries; the first is {id}"))
                    .at(place)
            }
            _ if irrelevant > 0 => ReadError::new(
                ReadErrorKind::Empty,
                "no row has a grade above 0; --no-grades reads each as a right answer",
            ),
            (_, Some((other, _)), Some(wanted)) => ReadError::columns(format!(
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
