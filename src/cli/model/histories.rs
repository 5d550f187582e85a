//! `eval` for a checkpoint whose prompt reads a history.

use std::io::{self, Write};

use burn_static::{
    retrieve::{Effort, MAX_EXCLUDED, MAX_HISTORY, Query, Retriever, Search},
    train::{Interactions, Metrics, Split, UnknownItems},
};

use super::{data, table};
use crate::cli::{progress, reports::Reports};

/// The users that are searched between two moves of the bar.
const CHUNK: usize = 64;

pub struct HeldOut {
    pub split: Split,
    pub beam: usize,
    pub exclude_seen: bool,
}

/// The fields of a recommender's report that need no recommender.
#[derive(serde::Serialize)]
struct Report {
    split: Split,
    users: usize,
    beam: usize,
    search: Search,
    exclude_seen: bool,
    #[serde(flatten)]
    metrics: Metrics,
    #[serde(flatten)]
    effort: Effort,
    unknown: UnknownItems,
}

impl HeldOut {
    pub fn eval(
        &self,
        retriever: &Retriever,
        log: &Interactions,
        reports: &Reports,
        json: bool,
    ) -> anyhow::Result<()> {
        let Self { split, beam, exclude_seen } = *self;
        let unknown = log.unknown_items(retriever.index());
        data::warn_of(&unknown);
        let held_out = if split == Split::Test { 1 } else { 2 };
        let mut users = log.sequences().filter(|items| items.len() >= held_out).peekable();
        anyhow::ensure!(users.peek().is_some(), "no user has an item to hold out");

        let (bar, mut ranks) =
            (progress::bar("evaluating", log.sequences().len() as u64), Vec::new());
        let (search, mut effort) = (retriever.search(), Effort::default());
        while users.peek().is_some() {
            let (mut queries, mut targets) = (Vec::new(), Vec::new());
            for items in users.by_ref().take(CHUNK) {
                let items: Vec<_> = items.collect();
                queries.push(self.query(&items[..items.len() - held_out]));
                targets.push(items[items.len() - held_out]);
            }
            let answers = retriever.retrieve_counting(&queries, &mut effort);
            for (answer, target) in answers.into_iter().zip(targets) {
                ranks.push(answer?.hits.iter().position(|hit| hit.item == target));
            }
            bar.set_position(ranks.len() as u64);
        }
        drop(bar);
        reports.print();

        let (users, metrics, mut out) = (ranks.len(), Metrics::of(ranks), io::stdout().lock());
        if json {
            let report =
                Report { split, users, beam, search, exclude_seen, metrics, effort, unknown };
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?);
        }
        table::write_heading(
            &mut out,
            split,
            users,
            &table::search_name(search, beam),
            exclude_seen,
        )?;
        table::write_rows(&mut out, &[("model", metrics)])?;
        Ok(table::write_effort(&mut out, &effort)?)
    }

    fn query(&self, before: &[&str]) -> Query {
        let latest = |most: usize| before[before.len().saturating_sub(most)..].iter().copied();
        let query = Query::from_history(latest(MAX_HISTORY)).top_k(10).beam(self.beam);
        if self.exclude_seen { query.exclude(latest(MAX_EXCLUDED)) } else { query }
    }
}
