//! `train`.

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::Context;
use burn_static::{
    Index,
    models::Recommender,
    train::{FitOn, Interactions, Metrics, Progress, Run, Trainer},
};
use indicatif::HumanDuration;

use super::data::{self, DataArgs};
#[cfg(feature = "t5")]
use super::{fine_tune, pairs};
use crate::cli::{
    device::DeviceArgs,
    index::same_file,
    progress,
    reading::{self, ReadArgs, one_of},
    reports::Reports,
    with,
};

const FITS: &[(&str, FitOn)] =
    &[("train", FitOn::Train), ("validation", FitOn::Validation), ("all", FitOn::All)];

/// Train a recommender, a checkpoint or a new T5, or resume the run that is in the folder
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("data").required(true)))]
pub struct Args {
    /// The items and their IDs, as for `build`, or an index
    #[arg(long, value_name = "FILE")]
    pub catalog: PathBuf,
    #[arg(long, value_name = "FILE", group = "data", help = data::HELP)]
    #[cfg_attr(feature = "t5", arg(conflicts_with = "PairArgs"))]
    pub interactions: Option<PathBuf>,
    #[cfg(feature = "t5")]
    #[arg(long, value_name = "FILE", group = "data", help = pairs::HELP)]
    #[arg(conflicts_with_all = ["width", "history", "hold_out", "until", "LogArgs"])]
    pub pairs: Option<PathBuf>,
    /// The model's folder
    #[arg(short, long, value_name = "DIR")]
    pub output: PathBuf,
    /// Go on from this model: a recommender's folder, or a checkpoint's folder or hub name
    #[arg(long, value_name = "NAME_OR_DIR")]
    pub from: Option<PathBuf>,
    /// Learn only the log's days before this one, such as 2011-10-01, for `eval --since`
    #[arg(long, value_name = "DATE")]
    until: Option<String>,
    /// Passes over the data [default: as many as make 1.2 million targets, from 3 to 30; --tiger: 200; a checkpoint: 3]
    #[arg(long, value_name = "N")]
    pub epochs: Option<usize>,
    /// The size of embeddings and states [default: 128]
    #[arg(long, value_name = "N")]
    width: Option<usize>,
    /// How many of a user's latest items the model reads [default: 20]
    #[arg(long, value_name = "N")]
    pub history: Option<usize>,
    /// Targets in a step [default: 1024, or less for a small log; --tiger: 256; a checkpoint: 32]
    #[arg(long, value_name = "N")]
    pub batch_size: Option<usize>,
    /// The peak learning rate [default: 0.003; a checkpoint: 0.0005; --lora: 0.002]
    #[arg(long, value_name = "RATE")]
    pub learning_rate: Option<f64>,
    /// The share of activations to drop [default: 0.5; --tiger: 0.1; a checkpoint: 0]
    #[arg(long, value_name = "SHARE")]
    pub dropout: Option<f64>,
    /// AdamW's weight decay [default: 0.1; --tiger: 0.01; a checkpoint: 0]
    #[arg(long, value_name = "RATE")]
    pub weight_decay: Option<f64>,
    /// The seed of the weights, the batches and the dropout [default: 0]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Keep the items that meet this condition out of training, for `eval --cold-start`
    #[arg(long, value_name = "CONDITION")]
    hold_out: Option<String>,
    /// After choosing its settings, a recommender goes on to learn each user's validation item, or all items
    /// [default: train; with --until: all; with --from: as that model]
    #[arg(long, value_parser = one_of(FITS))]
    fit_on: Option<FitOn>,
    #[command(flatten)]
    pub device: DeviceArgs,
    #[cfg(feature = "t5")]
    #[command(flatten)]
    transformer: fine_tune::TrainArgs,
    #[command(flatten)]
    pub columns: DataArgs,
    #[command(flatten)]
    pub reading: ReadArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        #[cfg(feature = "t5")]
        if self.pairs.is_some() || self.transformer.is_wanted(self.from.as_deref())? {
            let fit_on = self.fit_on.unwrap_or_default();
            anyhow::ensure!(fit_on == FitOn::Train, "--fit-on is for the recommender only");
            return self.transformer.run(&self);
        }
        let file = self.interactions.as_ref().context("--interactions is missing")?;
        let device = self.device.device()?;
        let mut reports = Reports::default();
        let index = match self.given_index(file)? {
            Some(index) => index,
            None => {
                Index::build(&reading::read(&self.reading.options(), &self.catalog, &mut reports)?)?
            }
        };
        let index = self.reading.joined(index, &mut reports)?;
        let interactions = self.log(file, &index, &mut reports)?;
        let run = self.trainer()?.start(&index, &interactions, &self.output, &device)?;
        data::warn_of(&interactions.unknown_items(&index));
        reports.print();
        let count: usize = interactions.sequences().map(|items| items.len()).sum();
        let (items, users) = (index.items().len(), interactions.sequences().len());
        eprintln!("{items} items, {users} users, {count} interactions");
        follow(run)?;
        eprintln!("the model is in {}", self.output.display());
        Ok(())
    }

    /// The interactions in `file` that are to be learned.
    pub fn log(
        &self,
        file: &Path,
        index: &Index,
        reports: &mut Reports,
    ) -> anyhow::Result<Interactions> {
        let text = self.reading.text.options();
        let log = self.columns.interactions(file, text, Some(index.items()), reports)?;
        Ok(match &self.until {
            Some(day) => log.until(day)?,
            None => log,
        })
    }

    /// `--catalog`, if it is an index.
    pub fn given_index(&self, data: &Path) -> anyhow::Result<Option<Index>> {
        anyhow::ensure!(
            [&self.catalog, data] != [Path::new("-"); 2],
            "--catalog and the training data cannot both read standard input"
        );
        let index = reading::as_index(&self.catalog)?;
        anyhow::ensure!(
            index.is_none() || self.reading.count_from.is_none(),
            "--count-from is for a catalogue: build the index with it"
        );
        Ok(index)
    }

    fn trainer(&self) -> anyhow::Result<Trainer> {
        anyhow::ensure!(
            !self.from.as_ref().is_some_and(|from| same_file(from, &self.output)),
            "-o must be another folder than --from, which stays as it is"
        );
        let trainer = self.from.as_ref().map_or_else(|| Ok(Trainer::new()), Trainer::from_model)?;
        // The later days are what is held out then.
        let fit_on = self.fit_on.or(self.until.as_ref().map(|_| FitOn::All));
        let trainer = with(with(trainer, fit_on, Trainer::fit_on), self.epochs, Trainer::epochs);
        let trainer = with(trainer, self.width, Trainer::width);
        let trainer = with(trainer, self.history, Trainer::history);
        let trainer = with(trainer, self.batch_size, Trainer::batch_size);
        let trainer = with(trainer, self.learning_rate, Trainer::learning_rate);
        let trainer = with(trainer, self.dropout, Trainer::dropout);
        let trainer = with(trainer, self.weight_decay, Trainer::weight_decay);
        let trainer = with(trainer, self.seed, Trainer::seed);
        Ok(with(trainer, self.hold_out.as_ref(), Trainer::hold_out))
    }
}

pub fn validation_text(metrics: &Metrics) -> String {
    format!(", validation recall@10 {:.4}, ndcg@10 {:.4}", metrics.recall_at_10, metrics.ndcg_at_10)
}

/// Takes a run to its end, with a bar on a terminal and a line for each epoch.
pub fn follow(mut run: Run) -> anyhow::Result<Recommender> {
    let (first, steps, epochs) = (run.steps_done(), run.steps(), run.epochs());
    if first >= steps {
        eprintln!("the run is complete; a larger --epochs continues it");
    } else if first > 0 {
        eprintln!("resuming after step {first} of {steps}");
    }
    let (bar, start) = (progress::bar("training", steps as u64), Instant::now());
    bar.set_position(first as u64);
    bar.reset_eta();
    while let Some(Progress { epoch, loss, epoch_end, ends_epoch, .. }) = run.step()? {
        let state = format!("epoch {epoch}/{epochs}: loss {loss:.3}");
        bar.set_message(state.clone());
        bar.inc(1);
        let outcome = match epoch_end {
            Some(end) if end.is_best => validation_text(&end.validation) + " (best)",
            Some(end) => validation_text(&end.validation),
            None if ends_epoch => ", without validation".into(),
            None => continue,
        };
        let done = run.steps_done();
        let left = start.elapsed().mul_f64((steps - done) as f64 / (done - first) as f64);
        bar.suspend(|| eprintln!("{state}{outcome}, {} left", HumanDuration(left)));
    }
    Ok(run.finish()?)
}
