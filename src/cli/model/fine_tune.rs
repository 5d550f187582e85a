//! `train` for a checkpoint.

use std::path::{Path, PathBuf};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    Index,
    models::t5::T5,
    text::Tokenizer,
    train::{FineTuning, FineTuningStep, Pairs},
};
use clap::builder::RangedU64ValueParser;

use super::pairs::warn_of_unknown;
use crate::cli::{progress, reports::Reports, with};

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
