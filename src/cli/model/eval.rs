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

use super::{
    interactions::{self, InteractionArgs},
    table,
};
use crate::cli::{
    device::DeviceArgs,
    progress,
    reading::{TextArgs, one_of},
    with,
};

const SPLITS: &[(&str, Split)] = &[("test", Split::Test), ("validation", Split::Validation)];

/// Measure a model's recall and NDCG on held-out items, beside baselines
#[derive(clap::Args)]
pub struct Args {
    /// The model's folder
    #[arg(long, value_name = "DIR")]
    model: PathBuf,
    #[arg(long, value_name = "FILE", help = interactions::HELP)]
    interactions: PathBuf,
    /// The index to rank against [default: the folder's]
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
    /// Each user's last item, or the one before it
    #[arg(long, default_value = "test", value_parser = one_of(SPLITS))]
    split: Split,
    /// The beam width [default: 50]
    #[arg(long, value_name = "N")]
    beam: Option<usize>,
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
    #[command(flatten)]
    columns: InteractionArgs,
    #[command(flatten)]
    text: TextArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let model = Recommender::open(&self.model, &self.device.device()?)
            .with_context(|| format!("cannot open the model {}", self.model.display()))?;
        let index = Index::read(self.index.unwrap_or_else(|| Retriever::index_path(&self.model)))?;
        let model = model.for_index(&index)?;
        let interactions = self.columns.read(&self.interactions, self.text.options())?;
        let evaluation = with(Evaluation::new(), self.beam, Evaluation::beam)
            .split(self.split)
            .exclude_seen(self.exclude_seen)
            .cold_start(self.cold_start);
        let report = follow(&evaluation, &model, &interactions)?;
        interactions::warn_of(&report.unknown);

        let mut out = io::stdout().lock();
        match self.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?,
            false => table::write_report(&mut out, &report)?,
        }
        Ok(())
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
