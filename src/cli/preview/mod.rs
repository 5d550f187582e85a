//! `inspect` for a catalogue, a log or pairs: how it is read, and its first rows.

mod args;
#[cfg(feature = "train")]
mod data;
mod rows;

use std::{
    io::{self, Write},
    path::Path,
};

pub use args::Args;
use burn_static::{Catalog, catalog::ReadReport};
use rows::{ROWS_SHOWN, Row, row};
use serde::Serialize;
use serde_json::{Value, json};

use super::reports::Reports;
use crate::cli::output::printable;

/// The most characters of a value that the text shows. The JSON has them all.
const TEXT_SHOWN: usize = 100;

#[derive(Serialize)]
struct Preview<'a> {
    kind: &'static str,
    files: &'a [ReadReport],
    warnings: &'a [String],
    rows: Vec<Row>,
}

impl Args {
    pub fn run(&self, file: &Path, json: bool) -> anyhow::Result<()> {
        let mut reports = Reports::default();
        let (kind, rows) = self.read(file, &mut reports)?;
        reports.print();
        let preview = Preview { kind, files: &reports.files, warnings: &reports.warnings, rows };
        let out = &mut io::stdout().lock();
        match json {
            true => Ok(writeln!(out, "{}", serde_json::to_string_pretty(&preview)?)?),
            false => Ok(preview.write(out)?),
        }
    }

    fn read(&self, file: &Path, reports: &mut Reports) -> anyhow::Result<(&'static str, Vec<Row>)> {
        #[cfg(feature = "train")]
        if let Some(read) = self.read_data(file, reports)? {
            return Ok(read);
        }
        let catalog = self.catalog(file, reports)?;
        let items = catalog.items();
        let item = |item: u32| {
            let attributes: Row =
                items.attributes(item).map(|(name, value)| (name.into(), json!(value))).collect();
            row([
                ("name", json!(items.name(item))),
                ("id", json!(catalog.id(item))),
                ("attributes", attributes.into()),
            ])
        };
        Ok(("catalog", (0..catalog.len().min(ROWS_SHOWN) as u32).map(item).collect()))
    }

    fn catalog(&self, file: &Path, reports: &mut Reports) -> anyhow::Result<Catalog> {
        let options = self.reading.options();
        #[cfg(feature = "text")]
        let catalog = match &self.tokenizer {
            Some(name) => {
                let tokenizer = burn_static::text::Tokenizer::open(name)?;
                super::text::read(&tokenizer, file, &options, reports)?.0
            }
            None => super::reading::read(&options, file, reports)?,
        };
        #[cfg(not(feature = "text"))]
        let catalog = super::reading::read(&options, file, reports)?;
        Ok(match self.reading.attributes(catalog.items(), reports)? {
            Some(attributes) => catalog.with_attributes(&attributes),
            None => catalog,
        })
    }
}

impl Preview<'_> {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        for report in self.files {
            writeln!(out, "{} ({})", printable(&report.file), report.format)?;
            for column in &report.columns {
                writeln!(out, "  {:<11}{column}", column.role)?;
            }
            for (what, count) in &report.counts {
                writeln!(out, "  {count:<10} {what}")?;
            }
            report.notes.iter().try_for_each(|note| writeln!(out, "  {note}"))?;
        }
        let heading = match self.kind {
            "catalog" => "a catalogue, whose first items are",
            "log" => "a log, whose first users have these items, oldest first",
            _ => "pairs, of which the first are",
        };
        writeln!(out, "\nThis was read as {heading}:")?;
        for row in &self.rows {
            let fields = ["name", "id", "query", "messages", "item", "items"]
                .iter()
                .filter_map(|name| row.get(*name));
            let turn = |it: &Value| {
                format!("{}: {}", it["role"].as_str().unwrap_or_default(), shown(&it["content"]))
            };
            let field = |value: &Value| match value
                .as_array()
                .filter(|all| all.iter().any(Value::is_object))
            {
                Some(turns) => Vec::from_iter(turns.iter().map(turn)).join(" "),
                None => shown(value),
            };
            let mut line: Vec<_> = fields.map(field).collect();
            if let Some(Value::Object(attributes)) = row.get("attributes") {
                line.extend(
                    attributes.iter().map(|(name, value)| format!("{name}={}", shown(value))),
                );
            }
            line.extend(row.get("length").map(|length| format!("({length} in all)")));
            writeln!(out, "  {}", printable(&line.join("  ")))?;
        }
        Ok(())
    }
}

fn shown(value: &Value) -> String {
    let text = value.to_string();
    match text.char_indices().nth(TEXT_SHOWN) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}
