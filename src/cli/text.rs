//! Reading a catalogue whose IDs are text.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use burn_static::{
    Catalog, Index,
    catalog::{Items, ReadOptions},
    text::{TextReport, Tokenizer},
};

use super::{progress, reports::Reports};

/// Reads a catalogue through `tokenizer`, and warns of what tokenising lost.
pub fn read(
    tokenizer: &Tokenizer,
    path: &Path,
    options: &ReadOptions,
    reports: &mut Reports,
) -> anyhow::Result<(Catalog, TextReport)> {
    let spinner = progress::spinner("tokenising the catalogue");
    let (catalog, report) = tokenizer.read_catalog(path, options)?;
    drop(spinner);
    warn_of_losses(&catalog, &report, reports);
    Ok((catalog, report))
}

pub fn warn_of_losses(catalog: &Catalog, report: &TextReport, reports: &mut Reports) {
    reports.add(catalog.warnings(), catalog.report());
    for warning in report.warnings(catalog.items()) {
        eprintln!("warning: {warning}");
    }
}

/// The same as [`read`], as an index with the default settings.
pub fn index(
    tokenizer: &Tokenizer,
    path: &Path,
    options: &ReadOptions,
    reports: &mut Reports,
) -> anyhow::Result<Index> {
    let (catalog, _) = read(tokenizer, path, options, reports)?;
    Ok(tokenizer.label(Index::build(&catalog)?))
}

/// Writes the names of all the items in `report`, as JSON.
pub fn write_report(report: &TextReport, items: &Items, path: &Path) -> io::Result<()> {
    let names = |all: &[u32]| all.iter().filter_map(|&item| items.name(item)).collect::<Vec<_>>();
    let collapsed: Vec<_> = report.collapsed.iter().map(|group| names(group)).collect();
    let json =
        serde_json::json!({"with_unknown": names(&report.with_unknown), "collapsed": collapsed});
    let (text, mut old) = (format!("{json:#}\n"), Vec::new());
    // Every report begins with the same field.
    let start = &text.as_bytes()[..text.find(':').unwrap_or(0)];
    if path.is_file() {
        File::open(path)?.take(start.len() as u64).read_to_end(&mut old)?;
    }
    if !old.is_empty() && old != start {
        return Err(io::Error::other("it exists and is not a report: delete it first"));
    }
    fs::write(path, &text)
}
