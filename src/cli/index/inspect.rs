//! `inspect`.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use burn_static::{
    ErrorKind, PackedMask,
    index::{CdcStats, Index, IndexStats},
};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::cli::{output::printable, preview, progress};

/// How many names of each kind of change the text shows. The JSON has them all.
const NAMES_SHOWN: usize = 10;

/// Describe an index, or show how a catalogue, a log or pairs are read
#[derive(clap::Args)]
pub struct Args {
    /// The file to inspect: an index, a catalogue, a log or pairs
    #[arg(value_name = "FILE")]
    index: PathBuf,
    /// Also show what changed since this older index, and what a chunk store would have to ship
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    preview: preview::Args,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    stats: IndexStats,
    file_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<Comparison>,
}

#[derive(Serialize)]
struct Comparison {
    version: String,
    added: Vec<String>,
    removed: Vec<String>,
    moved: Vec<String>,
    chunks: CdcStats,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let must_be_index =
            self.against.is_some() || self.index.extension().is_some_and(|end| end == "bsi");
        let index = match Index::open(&self.index) {
            Err(error)
                if !must_be_index
                    && matches!(error.kind(), ErrorKind::Io(_) | ErrorKind::WrongFormat) =>
            {
                return self.preview.run(&self.index, self.json);
            }
            index => index?,
        };
        let spinner = progress::spinner("inspecting the index");
        let against = self.against.as_ref().map(|old| self.compare(&index, old)).transpose()?;
        let file_bytes = fs::metadata(&self.index)?.len();
        let report = Report { stats: index.stats(), file_bytes, against };
        drop(spinner);

        let out = &mut io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?);
        }
        write_summary(out, &report)?;
        write_levels(out, &report.stats)?;
        Ok(report.against.iter().try_for_each(|against| write_comparison(out, against))?)
    }

    fn compare(&self, new: &Index, old_path: &Path) -> anyhow::Result<Comparison> {
        let old = Index::open(old_path)?;
        let changes = new.changes_since(&old)?;
        let names = |index: &Index, mask: &PackedMask| {
            mask.ones()
                .filter_map(|item| index.items().name(item as u32).map(String::from))
                .collect()
        };
        Ok(Comparison {
            version: old.version(),
            added: names(new, &changes.added),
            removed: names(&old, &changes.removed),
            moved: names(new, &changes.moved),
            chunks: CdcStats::against(File::open(&self.index)?, File::open(old_path)?)?,
        })
    }
}

fn write_summary(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let stats = &report.stats;
    let mut row = |name: &str, value: String| writeln!(out, "{name:<14}{}", printable(&value));
    row("version", stats.version.clone())?;
    row("items", stats.items.to_string())?;
    row("distinct IDs", stats.distinct_ids.to_string())?;
    let (sharing, most) = (stats.items_sharing_ids, stats.max_items_per_id);
    let shared = match stats.shared_ids {
        0 => "0".into(),
        ids => format!("{ids}, by {sharing} items; at most {most} items on one"),
    };
    row("shared IDs", shared)?;
    let length = match (stats.min_length, stats.max_length) {
        (shortest, longest) if shortest == longest => longest.to_string(),
        (shortest, longest) => format!("{shortest} to {longest}"),
    };
    row("ID length", length)?;
    row("vocabulary", stats.vocab_size.to_string())?;
    row("nodes", stats.nodes.to_string())?;
    let per_item = stats.device_bytes as f64 / stats.items as f64;
    row("on a device", format!("{}, {per_item:.1} bytes an item", size(stats.device_bytes)))?;
    row("file", HumanBytes(report.file_bytes).to_string())?;
    if !stats.attributes.is_empty() {
        row("attributes", stats.attributes.join(", "))?;
    }
    stats.labels.iter().try_for_each(|(key, value)| row("label", format!("{key}: {value:.200}")))
}

fn write_levels(out: &mut impl Write, stats: &IndexStats) -> io::Result<()> {
    writeln!(
        out,
        "\nlevel  layout       nodes         IDs  max branch  mean branch      codebook use  on a device"
    )?;
    for (number, level) in stats.levels.iter().enumerate() {
        writeln!(
            out,
            "{number:>5}  {:<6}  {:>10}  {:>10}  {:>10}  {:>11.2}  {:>8} {:>6.1}%  {:>11}",
            if level.dense { "dense" } else { "sparse" },
            level.nodes,
            level.ids,
            level.max_branch,
            level.mean_branch,
            level.tokens_used,
            100.0 * level.codebook_use,
            size(level.device_bytes),
        )?;
    }
    Ok(())
}

fn write_comparison(out: &mut impl Write, against: &Comparison) -> io::Result<()> {
    writeln!(out, "\nagainst version {}", against.version)?;
    let kinds =
        [("added", &against.added), ("removed", &against.removed), ("moved", &against.moved)];
    for (kind, names) in kinds {
        writeln!(out, "{kind:<14}{}", names.len())?;
        for name in names.iter().take(NAMES_SHOWN) {
            writeln!(out, "  {}", printable(name))?;
        }
        if names.len() > NAMES_SHOWN {
            writeln!(out, "  and {} more", names.len() - NAMES_SHOWN)?;
        }
    }
    let chunks = &against.chunks;
    writeln!(
        out,
        "to ship       {} of {} ({:.1}%), in {} of {} chunks",
        HumanBytes(chunks.unique_bytes()),
        HumanBytes(chunks.total_bytes()),
        100.0 * chunks.ratio(),
        chunks.unique_chunks(),
        chunks.chunks(),
    )
}

fn size(bytes: usize) -> String {
    HumanBytes(bytes as u64).to_string()
}
