//! The flags of every command that runs a Hugging Face checkpoint.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    Index, Scoring,
    retrieve::{Checkpoint, ModelOptions, Precision, Retriever},
};

use super::{
    flags::{one_of, with},
    source::SourceArgs,
};

const HEADING: &str = "Hugging Face checkpoints (a flag wins over burn-static.json in the folder)";
const SCORINGS: &[(&str, Scoring)] = &[("full", Scoring::Full), ("allowed", Scoring::Allowed)];
const PRECISIONS: &[(&str, Precision)] = &[
    ("f32", Precision::F32),
    ("int8", Precision::Int8),
    ("f16", Precision::F16),
    ("bf16", Precision::Bf16),
];
/// No template is this long in any encoding, so a larger file need not be read to its end.
const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(clap::Args)]
pub struct CheckpointArgs {
    /// The prompt, as a Jinja template with `text` and `history`, whose items have `id`, `name` and
    /// their attributes
    #[arg(long, value_name = "TEMPLATE", allow_hyphen_values = true, help_heading = HEADING)]
    prompt: Option<String>,
    /// Read the prompt's template from this file; a line break at its end is part of the prompt
    #[arg(long, value_name = "FILE", conflicts_with = "prompt", help_heading = HEADING)]
    prompt_file: Option<PathBuf>,
    /// Wrap the prompt in the checkpoint's chat template
    #[arg(long, value_name = "BOOL", help_heading = HEADING)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    chat: Option<bool>,
    /// Set a variable of the chat template, as in `enable_thinking=false`, and turn on --chat
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable, help_heading = HEADING)]
    chat_variable: Vec<(String, serde_json::Value)>,
    /// Text to follow the prompt and the chat template, such as `<|sid_begin|>`
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = HEADING)]
    suffix: Option<String>,
    /// Allow control tokens in messages and in texts without a template; only for trusted callers
    #[arg(long, help_heading = HEADING)]
    trusted_prompts: bool,
    /// The most tokens in a prompt; a longer prompt loses its oldest items, or is refused [default:
    /// T5 512, others 4096 or their positions]
    #[arg(long, value_name = "N", help_heading = HEADING)]
    max_tokens: Option<usize>,
    /// Cut the end off the text of a query that is too long, instead of refusing it
    #[arg(long, value_name = "BOOL", help_heading = HEADING)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    truncate: Option<bool>,
    /// What a token's probability is relative to: the whole vocabulary, as in transformers, or the
    /// tokens that the index allows [default: full]
    #[arg(long, value_parser = one_of(SCORINGS), help_heading = HEADING)]
    scoring: Option<Scoring>,
    #[command(flatten, next_help_heading = HEADING)]
    pub source: SourceArgs,
}

impl CheckpointArgs {
    pub fn options(&self) -> anyhow::Result<ModelOptions> {
        let from_file = self.prompt_file.as_deref().map(|path| {
            read_text(path).with_context(|| format!("cannot read the prompt in {}", path.display()))
        });
        let prompt = from_file.transpose()?.or(self.prompt.clone());
        let options = ModelOptions::new().trusted_prompts(self.trusted_prompts);
        let options = options.chat_variables(self.chat_variable.clone());
        let options = with(options, prompt, ModelOptions::prompt);
        let options = with(options, self.source.use_fast, ModelOptions::use_fast);
        let options = with(options, self.chat, ModelOptions::chat);
        let options = with(options, self.suffix.as_ref(), ModelOptions::suffix);
        let options = with(options, self.max_tokens, ModelOptions::max_tokens);
        let options = with(options, self.truncate, ModelOptions::truncate);
        let options = with(options, self.source.base.as_ref(), ModelOptions::base);
        Ok(with(options, self.scoring, ModelOptions::scoring))
    }

    #[cfg(feature = "train")]
    pub fn has_prompt(&self) -> bool {
        self.prompt.is_some() || self.prompt_file.is_some()
    }
}

/// The flags of `CheckpointArgs`, and those that only inference uses.
#[derive(clap::Args)]
pub struct InferenceArgs {
    #[command(flatten)]
    pub checkpoint: CheckpointArgs,
    /// The type of the weights: f32 keeps the checkpoint's weights; int8 on the CPU, or f16 or bf16
    /// on a GPU, rounds them, which is faster and changes the scores a little [default: f32]
    #[arg(long, value_parser = one_of(PRECISIONS), help_heading = HEADING)]
    precision: Option<Precision>,
}

impl InferenceArgs {
    pub fn open(
        &self,
        model: &Path,
        index: Option<&Index>,
        device: &Device,
    ) -> anyhow::Result<Retriever> {
        if index.is_none()
            && Checkpoint::is_checkpoint(model)
            && !Retriever::index_path(model).exists()
        {
            if model.is_dir() {
                // A folder that is no use for `build` either, such as a trainer's, says so itself.
                self.checkpoint.source.tokenizer(model)?;
            }
            anyhow::bail!(
                "{} is not a folder with an index: give --index, from `build --tokenizer`",
                model.display()
            );
        }
        let options = with(self.checkpoint.options()?, self.precision, ModelOptions::precision);
        Ok(options.open(model, index, device)?)
    }
}

/// Parses `NAME=VALUE`. The value is JSON, or Python's `True`, `False` or `None`, or else text.
fn variable(text: &str) -> Result<(String, serde_json::Value), &'static str> {
    let (name, value) =
        text.split_once('=').ok_or("expected a name and a value, as in enable_thinking=false")?;
    let json = match value {
        "True" => "true",
        "False" => "false",
        "None" => "null",
        other => other,
    };
    Ok((name.into(), serde_json::from_str(json).unwrap_or_else(|_| value.into())))
}

/// UTF-8, or UTF-16 with its byte order mark.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it has more than {MAX_FILE_BYTES} bytes"
    );
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
    anyhow::ensure!(!is_damaged && !text.contains('\0'), "it is not UTF-8: save it as that");
    Ok(text.into_owned())
}
