//! `eval`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use burn_static::{
    Index,
    models::Recommender,
    retrieve::Retriever,
    train::{Evaluation, Interactions, Report, Split},
};
#[cfg(feature = "t5")]
use burn_static::{
    models::t5::T5,
    retrieve::{InputKind, ModelOptions},
};

use super::{
    data::{self, DataArgs},
    table,
};
#[cfg(feature = "t5")]
use super::{histories::HeldOut, pairs};
use crate::cli::{
    device::DeviceArgs,
    progress,
    reading::{TextArgs, one_of},
    reports::Reports,
    search::SearchArgs,
    with,
};

const SPLITS: &[(&str, Split)] = &[("test", Split::Test), ("validation", Split::Validation)];

/// Measure a model's recall and NDCG on held-out items, beside baselines
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("data").required(true)))]
pub struct Args {
    /// The model's folder, or a checkpoint's name on the Hugging Face hub
    #[arg(long, value_name = "DIR")]
    model: PathBuf,
    #[arg(long, value_name = "FILE", group = "data", help = data::HELP)]
    #[cfg_attr(feature = "t5", arg(conflicts_with = "PairArgs"))]
    interactions: Option<PathBuf>,
    #[cfg(feature = "t5")]
    #[arg(long, value_name = "FILE", group = "data", help = pairs::HELP)]
    #[arg(conflicts_with_all = ["exclude_seen", "cold_start", "LogArgs"])]
    pairs: Option<PathBuf>,
    /// The index to rank against [default: the folder's]
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
    /// Each user's last item, or the one before it; with --pairs, the rows of this split
    #[arg(long, default_value = "test", value_parser = one_of(SPLITS))]
    split: Split,
    /// The beam width [default: 50; a checkpoint: 10]
    #[arg(long, value_name = "N")]
    beam: Option<usize>,
    #[command(flatten)]
    search: SearchArgs,
    /// Leave each user's earlier items out of every ranking
    #[arg(long)]
    exclude_seen: bool,
    /// Also measure the items that the model was not trained on
    #[arg(long)]
    cold_start: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "t5")]
    #[command(flatten)]
    checkpoint: crate::cli::checkpoint::CheckpointArgs,
    #[command(flatten)]
    columns: DataArgs,
    #[command(flatten)]
    text: TextArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let device = self.device.device()?;
        #[cfg(feature = "t5")]
        if T5::is_checkpoint(&self.model) || self.checkpoint.options()? != ModelOptions::new() {
            let retriever = self.checkpoint.open(&self.model, self.index.as_deref(), &device)?;
            return self.run_checkpoint(&self.search.apply(&retriever));
        }
        let model = Recommender::open(&self.model, &device)
            .with_context(|| format!("cannot open the model {}", self.model.display()))?;
        let index = Index::read(self.index.unwrap_or_else(|| Retriever::index_path(&self.model)))?;
        let model = model.for_index(&index)?;
        let file = self.interactions.context("a recommender is measured with --interactions")?;
        let mut reports = Reports::default();
        let interactions = self.columns.interactions(
            &file,
            self.text.options(),
            Some(index.items()),
            &mut reports,
        )?;
        let evaluation = with(Evaluation::new(), self.beam, Evaluation::beam)
            .search(self.search.search)
            .budget(self.search.budget)
            .split(self.split)
            .exclude_seen(self.exclude_seen)
            .cold_start(self.cold_start);
        let report = follow(&evaluation, &model, &interactions)?;
        data::warn_of(&report.unknown);
        reports.print();

        let mut out = io::stdout().lock();
        match self.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?,
            false => table::write_report(&mut out, &report)?,
        }
        Ok(())
    }

    #[cfg(feature = "t5")]
    fn run_checkpoint(&self, retriever: &Retriever) -> anyhow::Result<()> {
        let (reads, items) = (retriever.input_kind(), Some(retriever.index().items()));
        let mut reports = Reports::default();
        if let Some(file) = &self.pairs {
            anyhow::ensure!(
                reads != InputKind::History,
                "this prompt reads no text: measure it with --interactions"
            );
            let pairs = self.columns.pairs(
                file,
                Some(table::split_name(self.split)),
                self.text.options(),
                items,
                &mut reports,
            )?;
            return pairs::eval(retriever, &pairs, self.beam, &reports, self.json);
        }
        let file = self.interactions.as_ref().filter(|_| reads != InputKind::Text);
        let file = file.context(
            "a checkpoint is measured with --pairs, unless its --prompt reads `history`",
        )?;
        anyhow::ensure!(!self.cold_start, "--cold-start is for a recommender");
        let beam = self.beam.unwrap_or(T5::DEFAULT_BEAM);
        let held_out = HeldOut { split: self.split, beam, exclude_seen: self.exclude_seen };
        let log = self.columns.interactions(file, self.text.options(), items, &mut reports)?;
        held_out.eval(retriever, &log, &reports, self.json)
    }
}

/// Runs an evaluation, with a bar on a terminal.
pub fn follow(
    evaluation: &Evaluation,
    model: &Recommender,
    interactions: &Interactions,
) -> anyhow::Result<Report> {
    let bar = progress::bar("evaluating", 1);
    Ok(evaluation.run(model, interactions, |done, total| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    })?)
}
