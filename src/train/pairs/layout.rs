//! Which columns hold the query, the item and its grade.

use super::PairOptions;
use crate::{
    table::{ColumnRole, Place, ReadError, ReadWarning, Sample, looks_like_data, plain_name},
    train::known::Known,
};

/// Each in order of preference, as plain names.
const QUERY_NAMES: [&str; 4] = ["query", "question", "text", "input"];
const RARER_QUERY_NAMES: [&str; 7] =
    ["querytext", "inputtext", "prompt", "prompttext", "anchor", "instruction", "source"];
pub(super) const QUERY_ID_NAMES: [&str; 4] = ["queryid", "qid", "topicid", "questionid"];
const ITEM_NAMES: [&str; 6] = ["item", "itemid", "docid", "title", "target", "answer"];
const RARER_ITEM_NAMES: [&str; 14] = [
    "textid",
    "corpusid",
    "documentid",
    "docno",
    "passageid",
    "pid",
    "productid",
    "asin",
    "parentasin",
    "sku",
    "output",
    "completion",
    "answers",
    "label",
];
const GRADE_NAMES: [&str; 9] = [
    "relevance",
    "rel",
    "grade",
    "relevant",
    "judgment",
    "judgement",
    "escilabel",
    "score",
    "label",
];
const SPLIT_NAME: &str = "split";

pub(super) struct Layout {
    /// The text, or its ID in qrels.
    pub query: usize,
    pub item: usize,
    /// Whether each cell of items is a list of them.
    pub has_lists: bool,
    pub grade: Option<usize>,
    pub split: Option<usize>,
    pub is_qrels: bool,
    pub warnings: Vec<ReadWarning>,
}

pub(super) fn is_column_name(name: &str, options: &PairOptions) -> bool {
    let rarer = [&RARER_QUERY_NAMES[..], &QUERY_ID_NAMES, &RARER_ITEM_NAMES, &GRADE_NAMES];
    is_sure_name(name, options) || rarer.iter().any(|names| names.contains(&&*plain_name(name)))
}

/// A name that makes a first row the header by itself. The others could be titles.
pub(super) fn is_sure_name(name: &str, options: &PairOptions) -> bool {
    let plain = plain_name(name);
    let chosen = [&options.query_column, &options.item_column, &options.grade_column];
    [&QUERY_NAMES[..], &QUERY_ID_NAMES, &ITEM_NAMES, &[SPLIT_NAME]]
        .iter()
        .any(|names| names.contains(&&*plain))
        || chosen.into_iter().flatten().any(|own| !looks_like_data(own) && plain_name(own) == plain)
}

/// A number, or one of the words of the ESCI and WANDS datasets with the gain that ESCI gives it.
pub(super) fn grade(cell: &str) -> Option<f64> {
    match &*cell.to_lowercase() {
        "true" | "yes" | "relevant" | "exact" | "e" => Some(1.0),
        "substitute" | "s" | "partial" => Some(0.1),
        "complement" | "c" => Some(0.01),
        "false" | "no" | "irrelevant" | "not relevant" | "i" => Some(0.0),
        number => number.replacen(',', ".", 1).parse().ok().filter(|grade: &f64| grade.is_finite()),
    }
}

/// A few small numbers, among which is 0.
fn may_be_grades(sample: &Sample, column: usize) -> bool {
    let is_small = |cell: &str| cell.parse::<u8>().is_ok_and(|number| number <= 5);
    let has_zero = sample.cells(column).any(|cell| cell == "0");
    has_zero
        && sample.distinct(column) > 1
        && sample.all(column, is_small)
        && !sample.header.plain(column).ends_with("id")
}

impl Layout {
    /// The sample has a row at least.
    pub fn find(sample: &Sample, options: &PairOptions) -> Result<Self, ReadError> {
        let (header, known) = (sample.header, Known { sample, catalog: options.catalog.as_ref() });
        let is_qrels = options.queries.is_some();
        let mut query = sample.chosen(&options.query_column)?;
        let chosen_item = sample.chosen(&options.item_column)?;
        let mut graded = sample.chosen(&options.grade_column)?;
        let has_grades = |&column: &usize| sample.mostly(column, |cell| grade(cell).is_some());
        let named = |lists: &[&[&str]], taken: [Option<usize>; 2]| {
            let found = lists.concat().into_iter().filter_map(|name| header.find(&[name]));
            found
                .filter(|&at| !taken.contains(&Some(at)) && sample.cells(at).next().is_some())
                .collect::<Vec<_>>()
        };

        let likely_item;
        if sample.has_header() {
            let names: &[&[&str]] = if is_qrels {
                &[&QUERY_ID_NAMES, &["query", "topic"]]
            } else {
                &[&QUERY_NAMES, &RARER_QUERY_NAMES]
            };
            query = query.or_else(|| named(names, [chosen_item, graded]).first().copied());
            let items = named(&[&ITEM_NAMES, &RARER_ITEM_NAMES], [query, graded]);
            likely_item =
                chosen_item.or(items.first().copied()).or_else(|| header.find(&ITEM_NAMES));
            if graded.is_none() {
                let is_free = |column: &usize| ![query, likely_item].contains(&Some(*column));
                let is_spelled_out = |&column: &usize| header.plain(column).contains("relevan");
                let spelled_out = sample.columns().filter(is_free).filter(is_spelled_out);
                graded = spelled_out
                    .chain(named(&[&GRADE_NAMES], [query, likely_item]))
                    .find(has_grades);
            }
        } else {
            let taken = [query, chosen_item, graded];
            let mut free: Vec<_> =
                sample.columns().filter(|&at| !taken.contains(&Some(at))).collect();
            // TREC's qrels have the round of judging after the query.
            free.retain(|&column| !(is_qrels && sample.width == 4 && column == 1));
            query = query.or_else(|| (!free.is_empty()).then(|| free.remove(0)));
            if graded.is_none() && free.len() == 1 + usize::from(chosen_item.is_none()) {
                graded = free.pop_if(|column| has_grades(column) && sample.distinct(*column) <= 10);
            }
            likely_item = chosen_item.or(free.first().copied().filter(|_| free.len() == 1));
        }
        let split = header.find(&[SPLIT_NAME]);
        let others = sample.columns().filter(|&at| ![query, graded, split].contains(&Some(at)));
        let item = chosen_item.or_else(|| known.item_column(likely_item, others.clone()));

        let has_ids = |column| {
            sample.all(column, |cell| {
                looks_like_data(cell)
                    || !cell.contains(' ') && cell.contains(|c: char| c.is_ascii_digit())
            })
        };
        let looks_like_qrels = match sample.has_header() {
            true => query.is_none() && header.find(&QUERY_ID_NAMES).is_some(),
            false => sample.width > 2 && options.query_column.is_none() && has_ids(0),
        };
        let refuse =
            |message: String| Err(ReadError::columns(message).at(sample.rows[0].start.clone()));
        if looks_like_qrels && !is_qrels {
            let message = "these look like qrels, which name each query by an ID: give the \
                           queries' text with --queries";
            return refuse(message.into());
        }
        let (Some(query), Some(item)) = (query, item) else {
            let columns = header.describe(sample.width);
            return refuse(format!(
                "expected the columns query and item; {columns}: give --query-column \
                 and --item-column"
            ));
        };

        let has_lists = sample
            .all(item, |cell| cell.starts_with('[') && cell.ends_with(']') && !known.has(cell));
        let grade = graded.filter(|_| !options.ungraded);
        let mut layout =
            Self { query, item, has_lists, grade, split, is_qrels, warnings: Vec::new() };
        let mut warn = |message| layout.warnings.push(ReadWarning::new(Place::default(), message));
        if Some(item) != likely_item {
            warn(format!(
                "took {} for the items, as it matches the catalogue",
                header.mention(item)
            ));
        }
        let lacks_grades = graded.is_none() && !options.ungraded;
        for column in others.filter(|&column| column != item) {
            let name = header.plain(column);
            let is_named = ITEM_NAMES.contains(&&*name) || RARER_ITEM_NAMES.contains(&&*name);
            if known.has_items(column) || (is_named && known.catalog.is_none()) {
                warn(format!(
                    "{} looks like items, but is not read; --item-column chooses them",
                    header.mention(column)
                ));
            } else if lacks_grades && GRADE_NAMES.contains(&&*name) {
                warn(format!(
                    "{} is not read, as its cells are not grades",
                    header.mention(column)
                ));
            } else if lacks_grades && may_be_grades(sample, column) {
                warn(format!(
                    "{} may hold grades, but is not read; --grade-column chooses them",
                    header.mention(column)
                ));
            }
        }
        // Outside qrels, these two names may as well stand for a model's score or for a class.
        let is_vague = |&column: &usize| {
            !is_qrels
                && options.grade_column.is_none()
                && ["score", "label"].contains(&&*header.plain(column))
        };
        if let Some(column) = grade.filter(is_vague) {
            warn(format!(
                "took {} for grades, so only rows above 0 count; --no-grades reads them all",
                header.mention(column)
            ));
        }
        Ok(layout)
    }

    pub fn role(&self, column: usize) -> ColumnRole {
        match Some(column) {
            _ if column == self.query && self.is_qrels => ColumnRole::QueryId,
            _ if column == self.query => ColumnRole::Query,
            _ if column == self.item => ColumnRole::Item,
            own if own == self.grade => ColumnRole::Grade,
            own if own == self.split => ColumnRole::Split,
            _ => ColumnRole::Unread,
        }
    }
}
