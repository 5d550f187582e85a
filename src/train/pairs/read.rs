//! From the rows of a file to queries and their right items.

use std::{
    collections::{HashMap, HashSet},
    mem::take,
    path::Path,
};

use super::{
    Pair, PairOptions, Pairs,
    cells::{self, Asked},
    layout::{self, Layout},
    queries::{self, Queries},
};
use crate::{
    catalog::renumber,
    table::{
        Collect, FileOptions, Line, ReadError, ReadErrorKind, Result, Sample, Source, Table, Tally,
        cell, excerpt, plain_name,
    },
    train::known::{Columns, Lookup},
};

const SPLITS: [&str; 3] = ["train", "validation", "test"];

impl PairOptions {
    /// Reads a file, or standard input for `-`.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Pairs, ReadError> {
        let read = self.queries.as_ref().map(|path| queries::read(path, self)).transpose()?;
        let (queries, table) = read.unzip();
        let options = FileOptions { flag_prefix: "data-", ..self.reading.file.clone() };
        let start = |sample: &Sample| Collector::start(sample, self, queries.as_ref());
        let mut pairs =
            Source::open(path.as_ref())?.collect(&options, &layout::expected(self), start)?;
        if let Some((warnings, report)) = table.map(Table::finish) {
            pairs.warnings.extend(warnings);
            pairs.reports.push(report);
        }
        Ok(pairs)
    }
}

struct Collector<'a> {
    options: &'a PairOptions,
    queries: Option<&'a Queries>,
    layout: Layout,
    width: usize,
    found: Found,
    /// The validation rows beside those for training. The file may be standard input, so there is one pass.
    validation: Found,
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

impl<'a> Collector<'a> {
    fn start(
        sample: &Sample,
        options: &'a PairOptions,
        queries: Option<&'a Queries>,
    ) -> Result<Self> {
        let has = |answer: &str| options.item_of(answer).is_some();
        let lookup: Lookup = options.catalog.is_some().then_some(&has);
        let layout = Layout::find(&mut Columns::new(sample, lookup, layout::ITEM_KEYS), options)?;
        let (found, validation) = Default::default();
        Ok(Self { options, queries, layout, width: sample.width, found, validation })
    }

    /// The names of a row's right items.
    fn items(&self, row: Line, answer: Option<&String>) -> Result<Vec<String>> {
        let (Layout { query, item, has_lists, has_ids, .. }, options) = (self.layout, self.options);
        let is_list = has_lists || row.nested(item).is_some();
        let answers = match row.get(item) {
            _ if item == query => answer.map(|answer| vec![answer.clone()]),
            cell if is_list && !has_ids => cells::answers(cell),
            cell if is_list => Some(vec![cell.into()]),
            _ => Some(vec![row.filled(item, "an item")?.into()]),
        };
        let answers = answers.ok_or_else(|| row.refusal(item, "an answer, or a list of items"))?;
        let name =
            |answer: &str| Some(options.catalog.as_ref()?.name(options.item_of(answer)?)?.into());
        Ok(answers.into_iter().map(|answer| name(&answer).unwrap_or(answer)).collect())
    }

    fn add(&self, row: Line, found: &mut Found) -> Result<()> {
        let Layout { query, grade, .. } = self.layout;
        let refuse =
            |at| row.refusal(at, "a relevance grade").advising("--no-grades ignores the column");
        let grade =
            grade.map_or(Ok(1.0), |at| cell::parse_grade(row.get(at)).ok_or_else(|| refuse(at)))?;
        let queries = match self.queries {
            Some(all) => all.by_id.get(row.filled(query, "a query's ID")?).cloned(),
            None => Some(cells::queries(row, query, self.options.query_lists)?),
        };
        let queries = match queries {
            Some(queries) if grade > 0.0 => queries,
            _ => {
                if grade > 0.0 {
                    found.textless.add(row.get(query), row)
                } else {
                    found.irrelevant += 1
                }
                return Ok(());
            }
        };
        for item in self.items(row, queries[0].answer.as_ref())? {
            for (at, Asked { text, messages, .. }) in queries.iter().cloned().enumerate() {
                let mut group = found.pairs.len();
                if self.layout.is_judged() {
                    let next = found.numbers.len();
                    group = *found.numbers.entry((row.get(query).into(), at)).or_insert(next);
                    if !found.seen.insert((group, item.clone())) {
                        found.repeated += 1;
                        continue;
                    }
                }
                found.pairs.push(Pair { query: text, messages, item: item.clone(), grade, group });
            }
        }
        Ok(())
    }

    fn pairs(&self, mut pairs: Vec<Pair>) -> Result<Pairs> {
        if let Some(items) = &self.options.catalog {
            let names = pairs.iter_mut().map(|pair| &mut pair.item).collect();
            renumber(names, self.options.count_from, items)?;
        }
        Ok(Pairs { pairs, is_judged: self.layout.is_judged(), ..Pairs::default() })
    }
}

impl Collect for Collector<'_> {
    type Output = Pairs;

    fn push(&mut self, row: Line) -> Result<()> {
        row.check_width(self.width)?;
        // In JSON, the key may first appear after the sample.
        let late = || row.header.names.iter().position(|name| name.eq_ignore_ascii_case("split"));
        self.layout.split = self.layout.split.or_else(late);
        let (mut found, mut validation) = (take(&mut self.found), take(&mut self.validation));
        match self.layout.split.zip(self.options.split.as_deref().map(split_name)) {
            Some((at, wanted)) if split_name(row.filled(at, "a split")?) != wanted => {
                let own = split_name(row.get(at));
                match SPLITS.contains(&&*own) {
                    true => found.other_splits.add(row.get(at), row),
                    false => found.unknown_splits.add(row.get(at), row),
                }
                if wanted == "train" && own == "validation" {
                    self.add(row, &mut validation)?;
                }
            }
            _ => self.add(row, &mut found)?,
        }
        (self.found, self.validation) = (found, validation);
        Ok(())
    }

    fn finish(mut self, mut table: Table) -> Result<Pairs> {
        let (found, validation) = (take(&mut self.found), take(&mut self.validation).pairs);
        if found.pairs.is_empty() {
            let wanted = excerpt(self.options.split.as_deref().unwrap_or_default());
            let message = match (
                found.textless.first,
                found.other_splits.first.or(found.unknown_splits.first),
            ) {
                (Some((id, _)), _) => {
                    format!("no query is in the file of queries; the first is {id}")
                }
                _ if found.irrelevant > 0 => {
                    "no row has a grade above 0; --no-grades reads each as a right answer".into()
                }
                (_, Some((other, _))) => format!("no row has the split {wanted}; one has {other}"),
                _ => "there are no pairs".into(),
            };
            return Err(ReadError::new(ReadErrorKind::Empty, message));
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
        let (warnings, report) = table.finish();
        let validation = Some(Box::new(self.pairs(validation)?)).filter(|it| !it.pairs.is_empty());
        Ok(Pairs { validation, warnings, reports: vec![report], ..self.pairs(found.pairs)? })
    }
}

fn split_name(spelling: &str) -> String {
    match plain_name(spelling) {
        name if ["dev", "val", "valid"].contains(&&*name) => "validation".into(),
        name => name,
    }
}
