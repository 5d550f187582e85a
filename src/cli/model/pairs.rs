//! `train` and `eval` for a checkpoint, on pairs of a query and an item.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    Index,
    models::t5::T5,
    retrieve::{Effort, Retriever, Search},
    text::Tokenizer,
    train::{FineTuning, FineTuningStep, Metrics, Pairs},
};
use clap::builder::RangedU64ValueParser;

use super::table;
use crate::cli::{progress, reports::Reports, with};

pub const HELP: &str = "For a checkpoint: a table or JSON lines of query, item and, optionally, grade and split; or qrels";
const HEADING: &str = "T5";
/// At this length, one query's attention weights take 0.5 GB in `t5-small`.
const MOST_TOKENS: u64 = 4096;

#[derive(clap::Args)]
pub struct TrainArgs {
    /// The checkpoint to fine-tune: a folder, or a hub name such as google/flan-t5-small
    #[arg(long, value_name = "NAME_OR_DIR", help_heading = HEADING)]
    from: Option<PathBuf>,
    /// Train a small T5 from nothing, with this checkpoint's tokenizer
    #[arg(long, value_name = "NAME_OR_DIR", conflicts_with = "from", help_heading = HEADING)]
    tokenizer: Option<PathBuf>,
    /// Stop after this many steps, if the epochs last longer
    #[arg(long, value_name = "N", help_heading = HEADING)]
    max_steps: Option<usize>,
    /// The most tokens in a query, up to 4096; a longer one is refused [default: 512]
    #[arg(long, value_name = "N", help_heading = HEADING)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MOST_TOKENS))]
    max_tokens: Option<usize>,
    /// Cut the end off a longer query instead
    #[arg(long, help_heading = HEADING)]
    truncate: bool,
}

impl TrainArgs {
    pub fn model(&self, seed: u64, device: &Device) -> anyhow::Result<T5> {
        let model = match (&self.from, &self.tokenizer) {
            (Some(checkpoint), _) => T5::open(checkpoint, device)
                .with_context(|| format!("cannot open the model {}", checkpoint.display()))?,
            (None, Some(tokenizer)) => T5::small(Tokenizer::open(tokenizer)?, seed, device)?,
            (None, None) => anyhow::bail!("--pairs needs --from, or --tokenizer for a new model"),
        };
        Ok(with(model, self.max_tokens, T5::max_tokens).truncate(self.truncate))
    }

    pub fn settings(&self) -> FineTuning {
        with(FineTuning::new(), self.max_steps, FineTuning::max_steps)
    }
}

/// Runs the training, with a bar on a terminal and a line for each epoch.
pub fn train(
    settings: &FineTuning,
    model: &T5,
    pairs: &Pairs,
    index: &Index,
    folder: &Path,
    reports: &Reports,
) -> anyhow::Result<()> {
    warn_of_unknown(pairs, index, "are skipped");
    let (bar, mut losses) = (progress::bar("training", 1), Vec::new());
    settings.run(
        model,
        pairs,
        index,
        folder,
        |FineTuningStep { step, steps, loss, saved, .. }| {
            if step == 1 {
                bar.suspend(|| reports.print());
            }
            losses.push(loss);
            let loss = losses.iter().sum::<f32>() / losses.len() as f32;
            let state = format!("step {step}/{steps}: loss {loss:.3}");
            bar.set_length(steps as u64);
            bar.set_message(state.clone());
            bar.inc(1);
            if saved {
                bar.suspend(|| eprintln!("{state}, saved in {}", folder.display()));
                losses.clear();
            }
        },
    )?;
    Ok(())
}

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
fn warn_of_unknown(pairs: &Pairs, index: &Index, fate: &str) -> usize {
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
