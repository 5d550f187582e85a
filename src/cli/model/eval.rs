//! `eval`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use burn_static::{
    retrieve::{InputKind, MAX_TOP_K, Retriever},
    train::{Dataset, Evaluation, Measurement, Split},
};
use clap::builder::RangedU64ValueParser;

use super::data::{self, DataArgs};
#[cfg(feature = "checkpoints")]
use super::pairs;
use crate::cli::{
    device::DeviceArgs,
    flags::{one_of, with},
    progress,
    reading::TextArgs,
    reports::Reports,
    search::SearchArgs,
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
    #[cfg_attr(feature = "checkpoints", arg(conflicts_with = "PairArgs"))]
    interactions: Option<PathBuf>,
    /// A table of test cases, with a history and a target on each row
    #[arg(long, value_name = "FILE", group = "data")]
    #[arg(conflicts_with_all = ["split", "time_column", "basket_column", "sequences", "since", "until"])]
    #[cfg_attr(feature = "checkpoints", arg(conflicts_with = "PairArgs"))]
    test: Option<PathBuf>,
    #[cfg(feature = "checkpoints")]
    #[arg(long, value_name = "FILE", group = "data", help = pairs::HELP)]
    #[arg(conflicts_with_all = ["exclude_seen", "cold_start", "LogArgs", "since", "until"])]
    pairs: Option<PathBuf>,
    /// The index to rank against [default: the folder's]
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
    /// The split to measure: each user's last item (test) or the one before it (validation);
    /// with --pairs, the rows of this split
    #[arg(long, default_value = "test", value_parser = one_of(SPLITS))]
    split: Split,
    /// Measure the next item and the next visit on the log's days from this date on, such as
    /// 2011-10-01
    #[arg(long, value_name = "DATE", conflicts_with = "split")]
    since: Option<String>,
    /// End the period of --since before this day [default: with the log]
    #[arg(long, value_name = "DATE", requires = "since")]
    until: Option<String>,
    /// Up to 20 cut-offs of recall and NDCG, such as 1,5,10,50
    #[arg(long, value_name = "K,...", value_delimiter = ',')]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_TOP_K as u64))]
    at: Vec<usize>,
    /// The width of a beam search [default: 50, a checkpoint 10, or the largest cut-off if that is
    /// more]
    #[arg(long, value_name = "N")]
    beam: Option<usize>,
    #[command(flatten)]
    search: SearchArgs,
    /// Leave each user's earlier items out of every ranking
    #[arg(long)]
    exclude_seen: bool,
    /// Also measure the items that a recommender was not trained on
    #[arg(long)]
    cold_start: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "checkpoints")]
    #[command(flatten)]
    inference: crate::cli::checkpoint::InferenceArgs,
    #[command(flatten)]
    columns: DataArgs,
    #[command(flatten)]
    text: TextArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let mut retriever = self.search.apply(&self.open()?);
        if let Some(file) = &self.index {
            retriever = retriever.with_blocklist_of(file)?;
        }
        let evaluation = with(Evaluation::new(), self.beam, Evaluation::beam)
            .at(self.at.iter().copied())
            .split(self.split)
            .exclude_seen(self.exclude_seen)
            .cold_start(self.cold_start);
        let evaluation = with(evaluation, self.since.as_ref(), Evaluation::since);
        let evaluation = with(evaluation, self.until.as_ref(), Evaluation::until);
        let mut reports = Reports::default();
        let found = self.measure(&evaluation, &retriever, &mut reports)?;
        found.unknown.iter().for_each(data::warn_of);
        if let refused @ 1.. = found.queries - found.effort.queries {
            eprintln!(
                "warning: {refused} cases have no known history for the prompt, and are misses"
            );
        }
        reports.print();

        let mut out = io::stdout().lock();
        match self.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&found)?)?,
            false => write!(out, "{found}")?,
        }
        Ok(())
    }

    fn open(&self) -> anyhow::Result<Retriever> {
        let device = self.device.device()?;
        #[cfg(feature = "checkpoints")]
        return self.inference.open(
            &self.inference.checkpoint.source.locate(&self.model),
            self.index.as_ref().map(burn_static::Index::open).transpose()?.as_ref(),
            &device,
        );
        #[cfg(not(feature = "checkpoints"))]
        {
            let index = self.index.as_ref().map(burn_static::Index::open).transpose()?;
            Ok(Retriever::open(&self.model, index.as_ref(), &device)?)
        }
    }

    fn measure(
        &self,
        evaluation: &Evaluation,
        retriever: &Retriever,
        reports: &mut Reports,
    ) -> anyhow::Result<Measurement> {
        let (reads, items) = (retriever.input_kind(), Some(retriever.index().items()));
        let reading = self.text.options();
        #[cfg(feature = "checkpoints")]
        if let Some(file) = &self.pairs {
            anyhow::ensure!(
                reads != InputKind::History,
                "this model reads no text: measure it with --interactions or --test"
            );
            let split =
                SPLITS.iter().find(|(_, split)| *split == self.split).map(|&(name, _)| name);
            let answers = pairs::answered_by(retriever.index(), retriever.tokenizer());
            let pairs = self.columns.pairs(file, split, reading, answers, reports)?;
            pairs::warn_of_unknown(&pairs, retriever.index(), "are misses");
            return follow(evaluation, retriever, (&pairs).into());
        }
        anyhow::ensure!(
            reads != InputKind::Text,
            "a checkpoint is measured with --pairs, unless its --prompt reads `history`"
        );
        let log = match &self.test {
            Some(file) => self.columns.test_file(file, reading, items, reports)?,
            None => {
                let file = self.interactions.as_ref().context("give --interactions or --test")?;
                self.columns.interactions(file, reading, items, reports)?
            }
        };
        follow(evaluation, retriever, (&log).into())
    }
}

/// Runs an evaluation, with a bar on a terminal.
pub fn follow(
    evaluation: &Evaluation,
    retriever: &Retriever,
    data: Dataset,
) -> anyhow::Result<Measurement> {
    Ok(evaluation.measure(retriever, data, progress::follower("evaluating"))?)
}
