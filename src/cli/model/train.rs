//! `train`.

use std::time::Instant;

use anyhow::Context;
use burn_static::{
    Index,
    models::Recommender,
    train::{FitOn, Progress, Run, Trainer},
};
use indicatif::HumanDuration;

#[cfg(feature = "checkpoints")]
use super::fine_tune;
use super::{
    data,
    run_args::{RunArgs, validation_text},
};
use crate::cli::{flags::with, output::same_file, progress, reading, reports::Reports};

/// Train a recommender, a checkpoint or a new T5, or resume the run that is in the folder
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    run: RunArgs,
    #[cfg(feature = "checkpoints")]
    #[command(flatten)]
    transformer: fine_tune::TrainArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        #[cfg(feature = "checkpoints")]
        if self.run.pairs.is_some() || self.transformer.is_wanted(self.run.from.as_deref())? {
            let fit_on = self.run.fit_on.unwrap_or_default();
            anyhow::ensure!(fit_on == FitOn::Train, "--fit-on is for the recommender only");
            return self.transformer.run(&self.run);
        }
        self.run.train_recommender()
    }
}

impl RunArgs {
    fn train_recommender(&self) -> anyhow::Result<()> {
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
