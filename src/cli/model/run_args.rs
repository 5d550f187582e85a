//! The flags of `train` that a recommender and a checkpoint share, and the data that they name.

use std::path::{Path, PathBuf};

use burn_static::{
    Index,
    train::{FitOn, Interactions, Metrics},
};

use super::data::{self, DataArgs};
#[cfg(feature = "checkpoints")]
use super::pairs;
use crate::cli::{
    device::DeviceArgs,
    flags::one_of,
    reading::{self, ReadArgs},
    reports::Reports,
};

const FITS: &[(&str, FitOn)] =
    &[("train", FitOn::Train), ("validation", FitOn::Validation), ("all", FitOn::All)];

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("data").required(true)))]
pub struct RunArgs {
    /// The items and their IDs, as for `build`, or an index
    #[arg(long, value_name = "FILE")]
    pub catalog: PathBuf,
    #[arg(long, value_name = "FILE", group = "data", help = data::HELP)]
    #[cfg_attr(feature = "checkpoints", arg(conflicts_with = "PairArgs"))]
    pub interactions: Option<PathBuf>,
    #[cfg(feature = "checkpoints")]
    #[arg(long, value_name = "FILE", group = "data", help = pairs::HELP)]
    #[arg(conflicts_with_all = ["width", "history", "hold_out", "until", "LogArgs"])]
    pub pairs: Option<PathBuf>,
    /// The model's folder
    #[arg(short, long, value_name = "DIR")]
    pub output: PathBuf,
    /// Continue training from this model: a recommender's folder, or a checkpoint's folder or hub
    /// name
    #[arg(long, value_name = "NAME_OR_DIR")]
    pub from: Option<PathBuf>,
    /// Train only on the log's days before this date, such as 2011-10-01, for `eval --since`
    #[arg(long, value_name = "DATE")]
    pub until: Option<String>,
    /// Passes over the data [default: as many as make 1.2 million targets, from 3 to 30; --tiger:
    /// 200; a checkpoint: 3]
    #[arg(long, value_name = "N")]
    pub epochs: Option<usize>,
    /// The size of embeddings and states [default: 128]
    #[arg(long, value_name = "N")]
    pub width: Option<usize>,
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
    pub hold_out: Option<String>,
    /// The data that a recommender trains on after choosing its settings: only the training items,
    /// each user's validation item too, or all items [default: train; with --until: all;
    /// with --from: as that model]
    #[arg(long, value_parser = one_of(FITS))]
    pub fit_on: Option<FitOn>,
    #[command(flatten)]
    pub device: DeviceArgs,
    #[command(flatten)]
    pub columns: DataArgs,
    #[command(flatten)]
    pub reading: ReadArgs,
}

impl RunArgs {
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
}

pub fn validation_text(metrics: &Metrics) -> String {
    format!(", validation recall@10 {:.4}, ndcg@10 {:.4}", metrics.recall_at_10, metrics.ndcg_at_10)
}
