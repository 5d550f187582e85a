//! `eval` for a checkpoint, on pairs of a query and an item.

use std::io::{self, Write};

use burn_static::{
    Index,
    models::t5::T5,
    retrieve::{Effort, Retriever, Search},
    train::{Metrics, Pairs},
};

use super::table;
use crate::cli::{progress, reports::Reports};

pub const HELP: &str = "For a checkpoint: a table or JSON lines of query, item and, optionally, grade and split; or qrels";

/// As in a recommender's report, the metrics are at the top level.
#[derive(serde::Serialize)]
struct Report {
    pairs: usize,
    /// Present if a query has several right items.
    #[serde(skip_serializing_if = "Option::is_none")]
    queries: Option<usize>,
    unknown_pairs: usize,
    beam: usize,
    search: Search,
    #[serde(flatten)]
    metrics: Metrics,
    #[serde(flatten)]
    effort: Effort,
}

pub fn eval(
    retriever: &Retriever,
    pairs: &Pairs,
    beam: Option<usize>,
    reports: &Reports,
    json: bool,
) -> anyhow::Result<()> {
    let unknown = warn_of_unknown(pairs, retriever.index(), "are misses");
    let (count, beam) = (pairs.iter().len(), beam.unwrap_or(T5::DEFAULT_BEAM));
    let bar = progress::bar("evaluating", count as u64);
    let mut effort = Effort::default();
    let metrics = pairs
        .evaluate_counting(retriever, beam, &mut effort, |done| bar.set_position(done as u64))?;
    drop(bar);
    reports.print();

    let queries = Some(pairs.queries()).filter(|&queries| queries < count);
    let (search, mut out) = (retriever.search(), io::stdout().lock());
    if json {
        let report =
            Report { pairs: count, queries, unknown_pairs: unknown, beam, search, metrics, effort };
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?);
    }
    let grouped = queries.map(|queries| format!(", {queries} queries")).unwrap_or_default();
    writeln!(out, "{count} pairs, {}{grouped}", table::search_name(search, beam))?;
    table::write_rows(&mut out, &[("model", metrics)])?;
    Ok(table::write_effort(&mut out, &effort)?)
}

/// Gives the number of pairs whose item the index lacks.
pub fn warn_of_unknown(pairs: &Pairs, index: &Index, fate: &str) -> usize {
    let items = pairs.iter().map(|(_, item)| item);
    let unknown: Vec<_> = items.filter(|item| index.items().find(item).is_none()).collect();
    if let Some(first) = unknown.first() {
        let (count, all) = (unknown.len(), pairs.iter().len());
        eprintln!(
            "warning: {count} of {all} pairs have an unknown item, such as {first:?}, and {fate}"
        );
    }
    unknown.len()
}
