//! Which columns hold the query, the item and its grade.

use super::PairOptions;
use crate::{
    catalog::usual,
    table::{
        ColumnRole, Expected, ReadError, Result, Usual, cell, list, looks_like_data, message,
        plainest,
    },
    train::known::{Column, Columns, QUERIES, QUERY_IDS},
};

const ITEMS: [Usual; 4] = [
    Usual("item itemid docid targetitem targetid groundtruth"),
    Usual("title target answer"),
    usual::ITEMS[1],
    Usual(
        "textid corpusid docno passageid output completion response answers positive rewardmodel",
    ),
];
/// The keys under which a record has the right item.
pub(super) const ITEM_KEYS: Usual =
    Usual("groundtruth itemid item docid pid provenance title content answerpid answer");
const GRADES: Usual = Usual("relevance rel grade judgment judgement escilabel");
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
    /// Whether a list is the codes of one ID.
    pub has_ids: bool,
    pub grade: Option<usize>,
    pub split: Option<usize>,
    pub is_qrels: bool,
}

pub(super) fn expected(options: &PairOptions) -> Expected<'_> {
    /// Alone in a first row, one of these could be a title.
    const WORDS: Usual = Usual(
        "anchor source messages instruction prompt answers label score grade rel positive response output completion",
    );
    let names = [&QUERIES[..], &ITEMS, &[QUERY_IDS, GRADES, VAGUE_GRADES, SPLIT]].concat();
    let chosen = [&options.query_column, &options.item_column, &options.grade_column];
    let (chosen, is_qrels) = (chosen.into_iter().flatten().collect(), options.queries.is_some());
    Expected { names, chosen, words: Some(WORDS), has_prose: true, is_qrels, prefers_lines: false }
}

impl Layout {
    /// The sample has a row at least.
    pub fn find(columns: &mut Columns, options: &PairOptions) -> Result<Self> {
        let (sample, is_qrels) = (columns.sample, options.queries.is_some());
        let (item, mut grade) =
            (columns.chosen(&options.item_column)?, columns.chosen(&options.grade_column)?);
        let split = columns.take(columns.named(SPLIT));
        let query = columns
            .chosen(&options.query_column)?
            .map_or_else(|| find_query(columns, is_qrels), |at| Ok(Some(at)))?;
        let is_id = |cell: &str| looks_like_data(cell) || cell::is_key(cell);
        let looks_like_qrels = match sample.has_header() {
            true => query.is_none() && columns.named(QUERY_IDS).is_some(),
            false => sample.width > 2 && options.query_column.is_none() && sample.all(0, is_id),
        };
        if looks_like_qrels && !is_qrels {
            let message = "these look like qrels, which name each query by an ID: give --queries";
            return Err(ReadError::columns(message));
        }
        if !sample.has_header() {
            // TREC's qrels have the round of judging after the query.
            columns.take((is_qrels && sample.width == 4).then_some(1));
            let mut free = columns.free(|_| true);
            if grade.is_none() && free.len() == 1 + usize::from(item.is_none()) {
                grade = columns
                    .take(free.pop_if(|at| has_grades(columns, *at) && sample.distinct(*at) <= 10));
            }
        }
        let item = if item.is_none() { find_item(columns, query)? } else { item };
        let (Some(query), Some(item)) = (query, item) else {
            return Err(
                sample.missing("columns query and item", "give --query-column and --item-column")
            );
        };
        let grade = match grade {
            _ if options.ungraded => None,
            None => find_grade(columns, is_qrels)?,
            chosen => chosen,
        };
        let has_lists =
            sample.all(item, |cell| cell.starts_with(['[', '{']) && cell.ends_with([']', '}']));
        let has_ids = sample.mostly(item, |cell| options.item_of(cell).is_some());
        Ok(Self { query, item, has_lists, has_ids, grade, split, is_qrels })
    }

    pub fn is_judged(&self) -> bool {
        self.grade.is_some() || self.is_qrels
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

fn find_query(columns: &mut Columns, is_qrels: bool) -> Result<Option<usize>> {
    let sample = columns.sample;
    if !sample.has_header() {
        return Ok(columns.take(columns.free(|_| true).first().copied()));
    }
    let groups = if is_qrels { &[QUERY_IDS, Usual("query topic")][..] } else { &QUERIES };
    // An instruction that never changes is no query beside one that does, but a plain query may repeat.
    let fits = |it: &Column, least: usize| {
        sample.distinct(it.at) >= least.min(if it.is(groups[0]) { 1 } else { 2 })
    };
    let named = |least| {
        plainest(groups.iter().map(|&usual| columns.free(|it| it.is(usual) && fits(it, least))))
    };
    let mut found = plainest([2, 1, 0].map(named));
    // An `input` may only add a category to the instruction.
    if let Some(own) = found.first().map(|&at| columns.all[at]).filter(|it| !it.is(groups[0])) {
        let is_richer = |at| sample.distinct(at) > 10 * sample.distinct(own.at);
        found.extend(columns.free(|it| groups.iter().any(|&all| it.is(all)) && is_richer(it.at)));
    }
    let readings = sample.readings("the queries", "--query-column", &found);
    Ok(columns.take(readings.settle()?))
}

fn find_item(columns: &mut Columns, query: Option<usize>) -> Result<Option<usize>> {
    let sample = columns.sample;
    let mut likely =
        Vec::from(ITEMS.map(|usual| columns.free(|it| it.is(usual) && it.filled > 0.0)));
    likely
        .push(columns.free(|it| it.is(ITEMS[0]) || it.is(Usual("label")) || !sample.has_header()));
    let has_answer = |cell: &str| {
        let messages = list::parse(cell).and_then(|list| message::messages(&list));
        messages.is_some_and(|all| all[all.len() - 1].role == "assistant")
    };
    let has_none =
        likely.concat().iter().all(|&at| columns.has_catalog && columns.all[at].share == 0.0);
    match query.is_some_and(|at| sample.mostly(at, has_answer)) && has_none {
        true => Ok(query),
        false => columns.items(&likely, |it| !it.mentions(Usual("hist seq")) && !it.is(QUERY_IDS)),
    }
}

fn has_grades(columns: &Columns, at: usize) -> bool {
    columns.sample.mostly(at, |cell| cell::parse_grade(cell).is_some())
}

fn find_grade(columns: &Columns, is_qrels: bool) -> Result<Option<usize>> {
    let sample = columns.sample;
    let among =
        |test: &dyn Fn(&Column) -> bool| columns.free(|it| test(it) && has_grades(columns, it.at));
    let is_yes_or_no = |cell: &str| cell.parse().ok().is_none_or(|it: f64| it == 0.0 || it == 1.0);
    let plain = plainest([
        among(&|it| it.mentions(Usual("relevan")) || it.is(GRADES)),
        among(&|it| it.is(VAGUE_GRADES) && (is_qrels || sample.all(it.at, is_yes_or_no))),
    ]);
    // A few small numbers, or yes and no, of which some are not above 0.
    let is_small = |at| {
        let grades: Vec<_> =
            sample.cells(at).map(|it| cell::parse_grade(it).unwrap_or(9.0)).collect();
        let is_mark = |grade: &f64| grade.fract() == 0.0 && (-1.0..=5.0).contains(grade);
        grades.iter().any(|&it| it <= 0.0) && sample.distinct(at) > 1 && grades.iter().all(is_mark)
    };
    let vague = among(&|it| {
        it.is(VAGUE_GRADES)
            || is_small(it.at) && !it.mentions(Usual("id user index")) && !it.name.is_empty()
    });
    let may_have_none = plain.is_empty();
    let grades = sample.readings("the grades", "--grade-column", &plainest([plain, vague]));
    grades.or(may_have_none, None, "in no column", "--no-grades").settle()
}
