//! A measurement as text.

use std::{
    collections::BTreeSet,
    fmt::{self, Formatter},
};

use super::{ColdStart, Cutoffs, Measurement, MetricsAt, NextVisit, Split, Subset, Unconstrained};
use crate::retrieve::{Effort, Search};

impl fmt::Display for Measurement {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        Table::new(&self.cutoffs).write(out, self)
    }
}

/// The cut-offs that get a column.
struct Table {
    precision: BTreeSet<usize>,
    recall: BTreeSet<usize>,
    ndcg: BTreeSet<usize>,
}

impl Table {
    /// Without `cutoffs`, it has the five metrics that are always measured.
    fn new(Cutoffs(cutoffs): &Cutoffs) -> Self {
        if cutoffs.is_empty() {
            return Self { precision: [].into(), recall: [1, 5, 10].into(), ndcg: [5, 10].into() };
        }
        Self { precision: [].into(), recall: cutoffs.clone(), ndcg: cutoffs.clone() }
    }

    /// A visit has many right items, so precision says most.
    fn for_visits(Cutoffs(cutoffs): &Cutoffs) -> Self {
        if cutoffs.is_empty() {
            return Self { precision: [1, 5, 10].into(), recall: [10].into(), ndcg: [10].into() };
        }
        Self { precision: cutoffs.clone(), recall: cutoffs.clone(), ndcg: cutoffs.clone() }
    }

    fn write(&self, out: &mut Formatter, found: &Measurement) -> fmt::Result {
        writeln!(out, "{}", heading(found))?;
        let mut rows = vec![("model", &found.by_item), ("model, by ID", &found.by_id)];
        if let Some(unconstrained) = &found.unconstrained {
            rows.push(("model, unconstrained", &unconstrained.metrics));
        }
        let new = found.new_products.as_ref();
        let new_next = new.and_then(|new| new.next_item.as_ref());
        rows.extend(new_next.map(|new| ("model, new products", &new.metrics)));
        rows.extend(found.bm25.as_ref().map(|bm25| ("BM25", bm25)));
        if let Some(baselines) = &found.baselines {
            rows.push(("popularity", &baselines.popularity));
            rows.extend(baselines.recent_popularity.as_ref().map(|it| ("recent popularity", it)));
            rows.push(("buy again", &baselines.buy_again));
            rows.push(("last-item transitions", &baselines.transitions));
            rows.push(("co-occurrence counts", &baselines.co_occurrence));
        }
        self.write_rows(out, &rows)?;
        write_effort(out, &found.effort)?;
        if let Some(unconstrained) = &found.unconstrained {
            write_invalid(out, unconstrained)?;
        }
        if let Some(visit) = &found.next_visit {
            let new = new.and_then(|new| new.next_visit.as_ref());
            Self::for_visits(&found.cutoffs).write_visit(out, visit, new)?;
        }
        if let Some(new) = new.filter(|new| new.items > 0) {
            let [items, visits] =
                [&new.next_item, &new.next_visit].map(|it| it.as_ref().map_or(0, |it| it.cases));
            writeln!(
                out,
                "\nthe {} new products, unsold before the period, are {items} of the next items and in {visits} of the visits",
                new.items
            )?;
        }
        match &found.cold_start {
            Some(cold) => self.write_cold_start(out, cold, found.split),
            None => Ok(()),
        }
    }

    fn write_visit(
        &self,
        out: &mut Formatter,
        visit: &NextVisit,
        new: Option<&Subset>,
    ) -> fmt::Result {
        writeln!(out, "\nnext visit: the first in the period of {} users", visit.users)?;
        let mut rows = vec![("model", &visit.model)];
        rows.extend(new.map(|new| ("model, new products", &new.metrics)));
        rows.push(("popularity", &visit.baselines.popularity));
        rows.push(("recent popularity", &visit.baselines.recent_popularity));
        rows.push(("buy again", &visit.baselines.buy_again));
        self.write_rows(out, &rows)
    }

    fn write_cold_start(
        &self,
        out: &mut Formatter,
        cold: &ColdStart<MetricsAt>,
        split: Option<Split>,
    ) -> fmt::Result {
        let whose = match split {
            Some(split) => format!("users whose {} item", split_name(split)),
            None => "rows whose target".into(),
        };
        let (count, items) = (cold.users, cold.new_items);
        writeln!(out, "\ncold start: the {count} {whose} is one of {items} new items")?;
        let rows = [
            ("unconstrained", &cold.unconstrained.metrics),
            ("whole catalogue", &cold.whole_catalog),
            ("filter on new items", &cold.filtered),
            ("random new item", &cold.random),
        ];
        self.write_rows(out, &rows)?;
        write_invalid(out, &cold.unconstrained)
    }

    fn write_rows(&self, out: &mut Formatter, rows: &[(&str, &MetricsAt)]) -> fmt::Result {
        let recall = self.recall.iter().map(|k| format!("recall@{k}"));
        let precision = self.precision.iter().map(|k| format!("precision@{k}"));
        let names: Vec<_> =
            precision.chain(recall).chain(self.ndcg.iter().map(|k| format!("ndcg@{k}"))).collect();
        let width = names.iter().map(String::len).fold(10, usize::max);
        write!(out, "{:22}", "")?;
        names.iter().try_for_each(|name| write!(out, " {name:>width$}"))?;
        for (name, metrics) in rows {
            write!(out, "\n{name:22}")?;
            let recall = self.recall.iter().filter_map(|&k| metrics.recall(k));
            let precision = self.precision.iter().filter_map(|&k| metrics.precision(k));
            for value in
                precision.chain(recall).chain(self.ndcg.iter().filter_map(|&k| metrics.ndcg(k)))
            {
                write!(out, " {value:width$.4}")?;
            }
        }
        writeln!(out)
    }
}

fn split_name(split: Split) -> &'static str {
    if split == Split::Test { "test" } else { "validation" }
}

fn heading(found: &Measurement) -> String {
    let search = match found.search {
        Search::Exact => "exact search".into(),
        _ => format!("beam {}", found.beam),
    };
    let (queries, seen) = (found.queries, if found.exclude_seen { "excluded" } else { "allowed" });
    if let Some(period) = found.period {
        let until = period.until.map(|day| format!(" until {day}")).unwrap_or_default();
        let since = period.since;
        return format!(
            "next item: {queries} cases since {since}{until}, {search}, seen items {seen}"
        );
    }
    match (found.pairs, found.split.map(split_name)) {
        (Some(pairs), _) if queries < pairs => {
            format!("{pairs} pairs, {search}, {queries} queries")
        }
        (Some(pairs), _) => format!("{pairs} pairs, {search}"),
        (None, Some(split)) => {
            format!("{split} items of {queries} users, {search}, seen items {seen}")
        }
        (None, None) => format!("{queries} test rows, {search}, seen items {seen}"),
    }
}

fn write_effort(out: &mut Formatter, effort: &Effort) -> fmt::Result {
    let [rows, calls, proven] =
        [effort.rows, effort.calls, effort.proven_queries].map(|sum| effort.per_query(sum));
    writeln!(
        out,
        "a query took {rows:.1} rows in {calls:.1} calls; the top 10 is proven for {:.1}% of them",
        100.0 * proven
    )
}

fn write_invalid(out: &mut Formatter, unconstrained: &Unconstrained<MetricsAt>) -> fmt::Result {
    let percent = 100.0 * unconstrained.invalid_share;
    writeln!(out, "without the constraint, {percent:.1}% of the top 10 IDs do not exist")
}
