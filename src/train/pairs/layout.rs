//! Which columns hold the query, the item and its grade.

use super::PairOptions;
use crate::{
    catalog::usual,
    table::{
        ColumnRole, ReadError, Sample, Usual, cell, list, looks_like_data, message, plain_name,
        plainest,
    },
    train::known::Known,
};

/// Each from the plainest. A `text` beside a prompt is often that prompt with its answer.
pub(in crate::train) const QUERIES: [Usual; 4] = [
    Usual("query question querytext"),
    Usual("input inputtext prompt prompttext messages conversations anchor"),
    Usual("text"),
    Usual("instruction source"),
];
pub(in crate::train) const QUERY_IDS: Usual = Usual("queryid qid topicid questionid");
const ITEMS: [Usual; 4] = [
    Usual("item itemid docid targetitem targetid groundtruth"),
    Usual("title target answer"),
    usual::ITEMS[1],
    Usual(
        "textid corpusid docno passageid output completion response answers positive label rewardmodel",
    ),
];
/// The keys under which a record has the right item.
pub(super) const ITEM_KEYS: Usual =
    Usual("groundtruth itemid item docid pid provenance title content");
const GRADES: Usual = Usual("rel grade judgment judgement escilabel");
/// Outside qrels, these may as well stand for a model's score or for a class.
const VAGUE_GRADES: Usual = Usual("score label");
const SPLIT: Usual = Usual("split");

#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// The text, or its ID in qrels.
    pub query: usize,
    /// It is `query` where a chat ends with its answer.
    pub item: usize,
    /// Whether each cell of items is a list of them.
    pub has_lists: bool,
    pub grade: Option<usize>,
    pub split: Option<usize>,
    pub is_qrels: bool,
}

pub(super) fn is_column_name(name: &str, options: &PairOptions) -> bool {
    let mut all = QUERIES.iter().chain(&ITEMS).chain([&GRADES, &VAGUE_GRADES]);
    is_sure_name(name, options) || all.any(|usual| usual.has(name)) || Usual("relevan").is_in(name)
}

/// A name that makes a first row the header by itself. The others could be titles.
pub(super) fn is_sure_name(name: &str, options: &PairOptions) -> bool {
    let chosen = [&options.query_column, &options.item_column, &options.grade_column];
    [QUERIES[0], Usual("text input"), QUERY_IDS, ITEMS[0], ITEMS[1], SPLIT]
        .iter()
        .any(|usual| usual.has(name))
        || chosen
            .into_iter()
            .flatten()
            .any(|own| !looks_like_data(own) && plain_name(own) == plain_name(name))
}

impl Layout {
    /// The sample has a row at least.
    pub fn find(known: &Known, options: &PairOptions) -> Result<Self, ReadError> {
        let (sample, header, is_qrels) =
            (known.sample, known.sample.header, options.queries.is_some());
        let (mut item, mut grade) =
            (sample.chosen(&options.item_column)?, sample.chosen(&options.grade_column)?);
        let refuse =
            |message: &str| Err(ReadError::columns(message).at(sample.rows[0].start.clone()));
        let missing = format!(
            "expected the columns query and item; {}: give --query-column and --item-column",
            header.describe(sample.width)
        );
        let query = match sample.chosen(&options.query_column)? {
            None => find_query(sample, [item, grade], is_qrels)?,
            chosen => chosen,
        };
        let is_id = |cell: &str| looks_like_data(cell) || cell::is_key(cell);
        let looks_like_qrels = match sample.has_header() {
            true => query.is_none() && header.find(QUERY_IDS).is_some(),
            false => sample.width > 2 && options.query_column.is_none() && sample.all(0, is_id),
        };
        if looks_like_qrels && !is_qrels {
            return refuse(
                "these look like qrels, which name each query by an ID: give the queries' text with --queries",
            );
        }
        let Some(query) = query else { return refuse(&missing) };

        let split = header.find(SPLIT);
        // TREC's qrels have the round of judging after the query.
        let round = (is_qrels && !sample.has_header() && sample.width == 4).then_some(1);
        let mut free =
            sample.select(|at| ![Some(query), item, grade, split, round].contains(&Some(at)));
        let has_grades = |&at: &usize| sample.mostly(at, |cell| cell::parse_grade(cell).is_some());
        if !sample.has_header() && grade.is_none() && free.len() == 1 + usize::from(item.is_none())
        {
            grade = free.pop_if(|at| has_grades(at) && sample.distinct(*at) <= 10);
        }
        if item.is_none() {
            let is_named = |usual: Usual, at| free.contains(&at) && usual.has(header.name(at));
            let mut likely = Vec::from(ITEMS.map(|usual| {
                sample.select(|at| is_named(usual, at) && sample.cells(at).next().is_some())
            }));
            // A `label` beside another answer is a grade.
            if likely[3].len() > 1 {
                likely[3].retain(|&at| !VAGUE_GRADES.has(header.name(at)));
            }
            likely.push(
                sample.select(|at| {
                    is_named(ITEMS[0], at) || !sample.has_header() && free.contains(&at)
                }),
            );
            let others =
                sample.select(|at| free.contains(&at) && !Usual("hist seq").is_in(header.name(at)));
            let has_answer = |cell: &str| {
                let messages = list::parse(cell).and_then(|list| message::messages(&list));
                messages.is_some_and(|all| all[all.len() - 1].role == "assistant")
            };
            item = match sample.mostly(query, has_answer) && likely.iter().all(Vec::is_empty) {
                true => Some(query),
                false => known.item_column(&likely, &others)?,
            };
        }
        let Some(item) = item else { return refuse(&missing) };
        free.retain(|at| *at != item && has_grades(at));
        if grade.is_none() && !options.ungraded {
            grade = find_grade(sample, &free, is_qrels)?;
        }
        let has_lists =
            known.of(item).has_lists && sample.all(item, |cell| cell.starts_with(['[', '{']));
        Ok(Self {
            query,
            item,
            has_lists,
            grade: grade.filter(|_| !options.ungraded),
            split,
            is_qrels,
        })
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

fn find_query(
    sample: &Sample,
    taken: [Option<usize>; 2],
    is_qrels: bool,
) -> Result<Option<usize>, ReadError> {
    let free = sample.select(|at| !taken.contains(&Some(at)));
    if !sample.has_header() {
        return Ok(free.first().copied());
    }
    let groups = if is_qrels { &[QUERY_IDS, Usual("query topic")][..] } else { &QUERIES };
    let named = |least: usize| {
        let fits = |usual: &Usual, at| {
            free.contains(&at) && usual.has(sample.header.name(at)) && sample.distinct(at) >= least
        };
        plainest(groups.iter().map(|usual| sample.select(|at| fits(usual, at))))
    };
    // An instruction that never changes is no query, beside one that does. A file may begin with many rows of one query.
    let is_sure = |at: &usize| groups[0].has(sample.header.name(*at));
    let filled = named(1);
    let columns =
        if filled.iter().any(is_sure) { filled } else { plainest([named(2), filled, named(0)]) };
    sample.readings("the queries", "--query-column", &columns).settle()
}

/// `free` has the columns whose cells can be grades.
fn find_grade(sample: &Sample, free: &[usize], is_qrels: bool) -> Result<Option<usize>, ReadError> {
    let among = |test: &dyn Fn(&str, usize) -> bool| {
        sample.select(|at| free.contains(&at) && test(sample.header.name(at), at))
    };
    let is_yes_or_no =
        |cell: &str| cell.parse::<f64>().ok().is_none_or(|number| number == 0.0 || number == 1.0);
    let plain = plainest([
        among(&|name, _| Usual("relevan").is_in(name) || GRADES.has(name)),
        among(&|name, at| VAGUE_GRADES.has(name) && (is_qrels || sample.all(at, is_yes_or_no))),
    ]);
    let is_small = |cell: &str| cell.parse::<u8>().is_ok_and(|number| number <= 5);
    let vague = among(&|name, at| {
        let has_zero = sample.cells(at).any(|cell| cell == "0") && sample.distinct(at) > 1;
        VAGUE_GRADES.has(name)
            || has_zero
                && sample.all(at, is_small)
                && !sample.counts_rows(at)
                && !Usual("id user").is_in(name)
    });
    let may_have_none = plain.is_empty();
    let grades = sample.readings("the grades", "--grade-column", &plainest([plain, vague]));
    grades.or(may_have_none, None, "in no column", "--no-grades").settle()
}
