//! Metrics as text.

use std::io::{self, Write};

use burn_static::{
    retrieve::{Effort, Search},
    train::{Metrics, Report, Split, Unconstrained},
};

pub fn write_heading(
    out: &mut impl Write,
    split: Split,
    users: usize,
    search: &str,
    exclude_seen: bool,
) -> io::Result<()> {
    let (split, seen) = (split_name(split), if exclude_seen { "excluded" } else { "allowed" });
    writeln!(out, "{split} items of {users} users, {search}, seen items {seen}")
}

pub fn search_name(search: Search, beam: usize) -> String {
    if search == Search::Exact { "exact search".into() } else { format!("beam {beam}") }
}

pub fn write_effort(out: &mut impl Write, effort: &Effort) -> io::Result<()> {
    let [rows, calls, proven] =
        [effort.rows, effort.calls, effort.proven].map(|sum| effort.per_query(sum));
    writeln!(
        out,
        "a query took {rows:.1} rows in {calls:.1} calls; the top 10 is proven for {:.1}% of them",
        100.0 * proven
    )
}

pub fn split_name(split: Split) -> &'static str {
    if split == Split::Test { "test" } else { "validation" }
}

pub fn write_report(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let search = search_name(report.search, report.beam);
    write_heading(out, report.split, report.users, &search, report.exclude_seen)?;
    let rows = [
        ("model", report.model),
        ("model, unconstrained", report.unconstrained.metrics),
        ("popularity", report.baselines.popularity),
        ("last-item transitions", report.baselines.transitions),
    ];
    write_rows(out, &rows)?;
    write_effort(out, &report.effort)?;
    write_invalid(out, &report.unconstrained)?;

    let Some(cold) = &report.cold_start else { return Ok(()) };
    let (users, items, split) = (cold.users, cold.new_items, split_name(report.split));
    writeln!(
        out,
        "\ncold start: the {users} users whose {split} item is one of {items} new items"
    )?;
    let rows = [
        ("unconstrained", cold.unconstrained.metrics),
        ("whole catalogue", cold.whole_catalog),
        ("filter on new items", cold.filtered),
        ("random new item", cold.random),
    ];
    write_rows(out, &rows)?;
    write_invalid(out, &cold.unconstrained)
}

pub fn write_rows(out: &mut impl Write, rows: &[(&str, Metrics)]) -> io::Result<()> {
    writeln!(out, "{:22}   recall@1   recall@5  recall@10     ndcg@5    ndcg@10", "")?;
    rows.iter().try_for_each(|(name, m)| {
        let cells = [m.recall_at_1, m.recall_at_5, m.recall_at_10, m.ndcg_at_5, m.ndcg_at_10];
        writeln!(out, "{name:22}{}", cells.map(|cell| format!("{cell:11.4}")).concat())
    })
}

fn write_invalid(out: &mut impl Write, unconstrained: &Unconstrained) -> io::Result<()> {
    let percent = 100.0 * unconstrained.invalid_share;
    writeln!(out, "without the constraint, {percent:.1}% of the top 10 IDs do not exist")
}
