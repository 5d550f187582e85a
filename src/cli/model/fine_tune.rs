//! `train` for a checkpoint, or for a new T5.

use std::path::{Path, PathBuf};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    Backend, Index,
    models::t5::T5,
    retrieve::{Checkpoint, InputKind, ModelOptions, Precision},
    text::Tokenizer,
    train::{Dataset, FineTuning, FineTuningStep},
};

use super::{
    data, pairs,
    run_args::{RunArgs, validation_text},
};
use crate::cli::{
    checkpoint::CheckpointArgs,
    flags::{one_of, with},
    progress,
    reports::Reports,
    text,
};

const HEADING: &str = "Training a checkpoint, or a new T5";
/// As in TIGER and LETTER.
const TIGER_HISTORY: usize = 20;
const PRECISIONS: &[(&str, Precision)] = &[("f32", Precision::F32), ("bf16", Precision::Bf16)];

#[derive(clap::Args)]
#[command(group(
    clap::ArgGroup::new("start").multiple(true).args(["from", "tokenizer", "tiger"])
        .conflicts_with_all(["width", "hold_out"])
))]
#[command(group(
    clap::ArgGroup::new("tuning").multiple(true).requires("start").args([
        "max_steps", "patience", "precision", "embedding_rate", "id_template", "prompt",
        "prompt_file", "chat", "suffix", "max_tokens", "truncate", "scoring", "subfolder", "base",
    ])
))]
pub struct TrainArgs {
    /// Train TIGER's T5 from scratch, on the Semantic IDs of a log
    #[arg(long, conflicts_with = "from", help_heading = HEADING)]
    tiger: bool,
    /// Train a new T5 from scratch with this checkpoint's tokenizer: a small T5, or with --tiger
    /// that of TIGER
    #[arg(long, value_name = "NAME_OR_DIR", conflicts_with = "from", help_heading = HEADING)]
    tokenizer: Option<PathBuf>,
    /// Train only LoRA adapters of this rank, and the embeddings of new tags
    #[arg(long, value_name = "RANK", requires = "from", help_heading = HEADING)]
    #[arg(conflicts_with_all = ["tiger", "tokenizer"])]
    lora: Option<usize>,
    /// The number type of the matrix multiplications. bf16 needs a GPU, and the trained weights
    /// stay in f32 [default: f32]
    #[arg(long, value_parser = one_of(PRECISIONS), help_heading = HEADING)]
    precision: Option<Precision>,
    /// Stop after this many epochs in a row without a better validation [default: never; --tiger:
    /// 20]
    #[arg(long, value_name = "N", help_heading = HEADING)]
    patience: Option<usize>,
    /// The validation pairs, which choose the best epoch [default: the split `validation`
    /// of --pairs, if any]
    #[arg(long, value_name = "FILE", requires = "pairs", help_heading = HEADING)]
    validation: Option<PathBuf>,
    /// Stop after this many steps, if the epochs last longer
    #[arg(long, value_name = "N", help_heading = HEADING)]
    max_steps: Option<usize>,
    /// Multiply the learning rate by this factor for the embeddings and the output layer [default:
    /// 1; --tiger: 10]
    #[arg(long, value_name = "FACTOR", help_heading = HEADING)]
    embedding_rate: Option<f64>,
    /// How the model is to spell an ID, as for `build`
    #[arg(long, value_name = "TEMPLATE", allow_hyphen_values = true, help_heading = HEADING)]
    id_template: Option<String>,
    #[command(flatten)]
    checkpoint: CheckpointArgs,
}

impl TrainArgs {
    /// Whether the run is for a checkpoint or a T5, and not for a recommender.
    pub fn is_wanted(&self, from: Option<&Path>) -> anyhow::Result<bool> {
        let Some(from) = from else { return Ok(self.tokenizer.is_some() || self.tiger) };
        let from = self.checkpoint.source.locate(from);
        let is_recommender = !Checkpoint::is_checkpoint(&from) && from.join("model.json").exists();
        let has_own_flags = self.max_steps.is_some()
            || self.lora.is_some()
            || self.precision.is_some()
            || self.patience.is_some()
            || self.embedding_rate.is_some()
            || self.id_template.is_some()
            || self.checkpoint.source.is_given()
            || self.checkpoint.options()? != ModelOptions::new();
        anyhow::ensure!(
            !(is_recommender && has_own_flags),
            "{} is a recommender, which takes no prompt, --max-steps or other flag for a checkpoint",
            from.display()
        );
        Ok(!is_recommender)
    }

    pub fn run(&self, args: &RunArgs) -> anyhow::Result<()> {
        let file = args.pairs.as_ref().or(args.interactions.as_ref());
        let file = file.context("--pairs or --interactions is missing")?;
        let mut reports = Reports::default();
        let device = args.device.device()?;
        // On Flex a base model keeps its stored size, and the GPU then holds it only once.
        let host = Backend::Flex.device().ok().filter(|_| self.lora.is_some());
        let (model, index) =
            self.prepare(args, file, host.as_ref().unwrap_or(&device), &mut reports)?;

        let mut settings = if self.tiger { FineTuning::tiger() } else { FineTuning::new() };
        settings = with(settings.device(&device), self.max_steps, FineTuning::max_steps);
        settings = with(settings, self.lora, FineTuning::lora);
        settings = with(settings, self.precision, FineTuning::precision);
        settings = with(settings, self.patience, FineTuning::patience);
        settings = with(settings, args.seed, FineTuning::seed);
        settings = with(settings, args.epochs, FineTuning::epochs);
        settings = with(settings, args.batch_size, FineTuning::batch_size);
        settings = with(settings, args.learning_rate, FineTuning::learning_rate);
        settings = with(settings, self.embedding_rate, FineTuning::embedding_rate);
        settings = with(settings, args.dropout, FineTuning::dropout);
        settings = with(settings, args.weight_decay, FineTuning::weight_decay);

        let (text, answers) =
            (args.reading.text.options(), pairs::answered_by(&index, Some(model.tokenizer())));
        if args.pairs.is_none() {
            let log = args.log(file, &index, &mut reports)?;
            data::warn_of(&log.unknown_items(&index));
            return follow(&settings, &model, (&log).into(), &index, &args.output, &reports);
        }
        let pairs =
            args.columns.pairs(file, Some("train"), text.clone(), answers.clone(), &mut reports)?;
        pairs::warn_of_unknown(&pairs, &index, "are skipped");
        if let Some(file) = &self.validation {
            let pairs =
                args.columns.pairs(file, Some("validation"), text, answers, &mut reports)?;
            pairs::warn_of_unknown(&pairs, &index, "are misses in validation");
            settings = settings.validation(pairs);
        }
        follow(&settings, &model, (&pairs).into(), &index, &args.output, &reports)
    }

    /// The model to start from, with every tag of the catalogue, and the index in its tokens.
    fn prepare(
        &self,
        args: &RunArgs,
        data: &Path,
        device: &Device,
        reports: &mut Reports,
    ) -> anyhow::Result<(Checkpoint, Index)> {
        let seed = args.seed.unwrap_or_default();
        let (options, source) = (self.options(args)?, &self.checkpoint.source);
        let opened = args.from.as_ref().map(|name| self.open(name, &options, args, device));
        let opened = opened.transpose()?;
        let mut tokenizer = match (&opened, &self.tokenizer) {
            (Some(model), _) => model.tokenizer().clone(),
            (None, Some(name)) => source.tokenizer(name)?,
            (None, None) if source.is_given() => {
                anyhow::bail!("--base and --subfolder are for --from or --tokenizer")
            }
            (None, None) if args.pairs.is_none() => Tokenizer::for_tags(),
            (None, None) if self.tiger => anyhow::bail!("--tiger with --pairs needs --tokenizer"),
            (None, None) => anyhow::bail!("--pairs needs --from, or --tokenizer for a new model"),
        };
        if let Some(template) = &self.id_template {
            tokenizer = tokenizer.with_id_template(template)?;
        }
        let (tokenizer, index) = self.index(&tokenizer, args, data, reports)?;
        let model = match opened {
            Some(model) => model.with_tokenizer(tokenizer, seed)?,
            None if self.tiger => options.apply_to(&T5::tiger(tokenizer, seed, device)?)?,
            None => options.apply_to(&T5::small(tokenizer, seed, device)?)?,
        };
        Ok((model, index))
    }

    /// A new model reads a log as TIGER does, unless it is given a prompt.
    fn options(&self, args: &RunArgs) -> anyhow::Result<ModelOptions> {
        let options = self.checkpoint.options()?;
        if args.from.is_some() || args.pairs.is_some() || self.checkpoint.has_prompt() {
            anyhow::ensure!(
                args.history.is_none(),
                "--history does not go with a prompt: write `history[-20:]` in that"
            );
            return Ok(options);
        }
        let items = args.history.unwrap_or(TIGER_HISTORY);
        anyhow::ensure!(items > 0, "--history must be at least 1");
        Ok(options.prompt(tiger_prompt(items)))
    }

    fn open(
        &self,
        name: &Path,
        options: &ModelOptions,
        args: &RunArgs,
        device: &Device,
    ) -> anyhow::Result<Checkpoint> {
        let name = self.checkpoint.source.locate(name);
        let model = (options.open_checkpoint(&name, device))
            .with_context(|| format!("cannot open the model {}", name.display()))?;
        anyhow::ensure!(
            args.pairs.is_some() || model.input_kind() != InputKind::Text,
            "--from with --interactions needs a prompt that reads `history`, such as --prompt '{}'",
            tiger_prompt(TIGER_HISTORY)
        );
        Ok(model)
    }

    /// An index of tokens stays as it is. Any other catalogue brings its tags to the tokenizer.
    fn index(
        &self,
        tokenizer: &Tokenizer,
        args: &RunArgs,
        data: &Path,
        reports: &mut Reports,
    ) -> anyhow::Result<(Tokenizer, Index)> {
        let (path, options) = (&args.catalog, args.reading.options());
        let given = args.given_index(data)?;
        let spinner = progress::spinner("tokenising the catalogue");
        let (tokenizer, catalog, report) = match given {
            Some(index) if index.label("tokenizer").is_some() => {
                anyhow::ensure!(
                    self.id_template.is_none(),
                    "--id-template is for a catalogue: build the index with it"
                );
                return Ok((tokenizer.clone(), args.reading.joined(index, reports)?));
            }
            Some(codes) => tokenizer.with_codes_of(codes.to_catalog()?)?,
            None if args.pairs.is_some() => tokenizer.with_tags_of(path, &options)?,
            None => tokenizer.with_semantic_ids_of(path, &options)?,
        };
        drop(spinner);
        text::warn_of_losses(&catalog, &report, reports);
        anyhow::ensure!(
            args.from.is_some() || self.tokenizer.is_some() || report.with_unknown.is_empty(),
            "--tiger needs Semantic IDs, which `ids` makes; for titles, give --tokenizer too"
        );
        let index = tokenizer.label(Index::build(&catalog)?);
        Ok((tokenizer, args.reading.joined(index, reports)?))
    }
}

fn tiger_prompt(items: usize) -> String {
    "{% for item in history[-N:] %}{{ item.id }}{% endfor %}".replace('N', &items.to_string())
}

/// Runs the training, with a bar on a terminal and a line for each epoch.
fn follow(
    settings: &FineTuning,
    model: &Checkpoint,
    data: Dataset,
    index: &Index,
    folder: &Path,
    reports: &Reports,
) -> anyhow::Result<()> {
    let (bar, mut losses, mut has_begun) = (progress::bar("training", 1), Vec::new(), false);
    let mut steps_left = 0;
    settings.fit(model, data, index, folder, |progress| {
        let FineTuningStep { step, steps, loss, saved, validation, .. } = progress;
        if !std::mem::replace(&mut has_begun, true) {
            bar.suspend(|| reports.print());
            if step > 1 {
                bar.suspend(|| eprintln!("resuming after step {} of {steps}", step - 1));
            }
            bar.set_length(steps as u64);
            bar.set_position(step as u64);
            bar.reset_eta();
        }
        steps_left = steps - step;
        losses.push(loss);
        let loss = losses.iter().sum::<f32>() / losses.len() as f32;
        let mut state = format!("step {step}/{steps}: loss {loss:.3}");
        bar.set_message(state.clone());
        bar.set_position(step as u64);
        if saved || validation.is_some() {
            state.extend(validation.as_ref().map(validation_text));
            state.extend(saved.then(|| format!(", saved in {}", folder.display())));
            bar.suspend(|| eprintln!("{state}"));
            losses.clear();
        }
    })?;
    if !has_begun {
        bar.suspend(|| {
            eprintln!(
                "the run is complete; a larger --epochs, --max-steps or --patience continues it"
            )
        });
    } else if steps_left > 0 {
        bar.suspend(|| {
            eprintln!("validation has stopped improving, and the folder has the best epoch")
        });
    }
    Ok(())
}
