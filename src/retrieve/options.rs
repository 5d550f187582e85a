//! Opening a Hugging Face checkpoint: the choice of its architecture, and its settings.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::{Checkpoint, Precision, Retriever, open::own_index, prompting::Prompting};
use crate::{
    Error, ErrorKind, Index, Scoring,
    catalog::Date,
    hub::{OPTIONS_FILE, Source},
    models::{
        bart,
        llama::{self, Family},
        recommender::folder::CATALOG,
        t5,
        transformer::{
            Network,
            config::ConfigFile,
            loader::Origin,
            runner::{self, Runner},
        },
    },
    text::{Prompt, PromptSettings, Tokenizer},
};

/// The settings for opening and running a Hugging Face checkpoint. A setting that is not given here
/// comes from `burn-static.json` in the checkpoint's folder, whose fields are named after these
/// methods.
///
/// ```no_run
/// use burn_static::{Backend, retrieve::{ModelOptions, Query}};
///
/// let prompt = "Bought: {{ history | map(attribute='id') | join(', ') }}\nNext:\n";
/// let retriever = ModelOptions::new().prompt(prompt).open("model", None, &Backend::default().device()?)?;
/// let answers = retriever.retrieve(&[Query::from_history(["22295", "21670"])]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct ModelOptions {
    pub(super) saved: Saved,
    base: Option<PathBuf>,
    use_fast: Option<bool>,
    pub(super) trusted_prompts: bool,
    pub(super) precision: Precision,
}

/// The fields of `burn-static.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Saved {
    prompt: Option<String>,
    chat: Option<bool>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    chat_variables: BTreeMap<String, serde_json::Value>,
    suffix: Option<String>,
    max_tokens: Option<usize>,
    truncate: Option<bool>,
    pub scoring: Option<Scoring>,
    /// The last day of the log that the model was trained on.
    #[serde(skip_serializing)]
    pub last_day: Option<Date>,
    /// The hash of the base model that an adapter was trained on: see `Stored::hash_of_vectors`.
    #[serde(skip_serializing)]
    base_hash: Option<String>,
    /// These three are for the tokenizer, which reads them from the file itself.
    #[serde(skip_serializing)]
    id_template: Option<String>,
    #[serde(skip_serializing)]
    codes_as_tags: Option<bool>,
    #[serde(skip_serializing)]
    use_fast: Option<bool>,
}

type Load = fn(ConfigFile, Origin) -> Result<Network, Error>;

/// What loads the architecture that `file` names.
pub(super) fn architecture(file: &ConfigFile) -> Result<Load, Error> {
    Ok(match file.model_type() {
        "llama" => |file, origin| llama::load(&file, Family::Llama, origin),
        "qwen2" => |file, origin| llama::load(&file, Family::Qwen2, origin),
        "qwen3" => |file, origin| llama::load(&file, Family::Qwen3, origin),
        "bart" => bart::load,
        "t5" | "mt5" => t5::load,
        _ => return Err(file.unsupported("model_type", "llama, qwen2, qwen3, bart, t5 or mt5")),
    })
}

impl ModelOptions {
    /// Creates options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the Jinja template of the prompt. Its variables are `text` and `history`, whose items
    /// have `id`, `name` and their attributes. Without a template, a query's text is the prompt.
    pub fn prompt(mut self, template: impl Into<String>) -> Self {
        self.saved.prompt = Some(template.into());
        self
    }

    /// Sets whether to wrap the prompt in the checkpoint's chat template, as a user's message.
    pub fn chat(mut self, chat: bool) -> Self {
        self.saved.chat = Some(chat);
        self
    }

    /// Sets variables of the chat template, such as `enable_thinking`. They turn on
    /// [`chat`](Self::chat).
    pub fn chat_variables(
        mut self,
        variables: impl IntoIterator<Item = (impl Into<String>, impl Into<serde_json::Value>)>,
    ) -> Self {
        self.saved
            .chat_variables
            .extend(variables.into_iter().map(|(name, value)| (name.into(), value.into())));
        self
    }

    /// Sets a text to follow the prompt and the chat template, such as `<|sid_begin|>`.
    pub fn suffix(mut self, suffix: impl Into<String>) -> Self {
        self.saved.suffix = Some(suffix.into());
        self
    }

    /// Sets the most tokens in a prompt. A longer prompt loses the oldest items of its history, and
    /// is refused if that is not enough. `docs/models.md` has each architecture's default and
    /// limit.
    pub fn max_tokens(mut self, max_tokens: usize) -> Self {
        self.saved.max_tokens = Some(max_tokens);
        self
    }

    /// Sets whether to cut the end off the text of a query that would be refused as too long.
    pub fn truncate(mut self, truncate: bool) -> Self {
        self.saved.truncate = Some(truncate);
        self
    }

    /// Sets how tokens are scored. The default gives the scores of `transformers`.
    pub fn scoring(mut self, scoring: Scoring) -> Self {
        self.saved.scoring = Some(scoring);
        self
    }

    /// Sets the base model that a PEFT adapter is merged into, in place of the base that the
    /// adapter names.
    pub fn base(self, name_or_folder: impl Into<PathBuf>) -> Self {
        Self { base: Some(name_or_folder.into()), ..self }
    }

    /// Chooses between a `tokenizer.json` and a slow tokenizer, as [`Tokenizer::use_fast`] does.
    /// The default is the choice that the index was built with.
    pub fn use_fast(self, use_fast: bool) -> Self {
        Self { use_fast: Some(use_fast), ..self }
    }

    /// Sets whether to trust messages, and a text without a template, to contain control tokens
    /// such as `<|im_end|>`. If they are not trusted, a query with such a token is refused. This
    /// setting is never saved in a folder.
    pub fn trusted_prompts(self, trusted_prompts: bool) -> Self {
        Self { trusted_prompts, ..self }
    }

    /// Sets the number type of the weights in the model's matrix multiplications. This setting is
    /// never saved in a folder.
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Opens a retriever as [`Retriever::open`] does, with these settings. For a recommender, it is
    /// an error to set any.
    pub fn open(
        &self,
        model: impl AsRef<Path>,
        index: Option<&Index>,
        device: &Device,
    ) -> Result<Retriever, Error> {
        let model = model.as_ref();
        let failed = super::open::cannot_open(model);
        if !Source::is_checkpoint(model) {
            if *self != Self::new() {
                let reason = "a prompt, a limit on tokens, a scoring, a precision and a base are \
                              for a T5 or another Hugging Face checkpoint, and there is no config.json";
                return Err(failed(Error::new(ErrorKind::Setting, reason)));
            }
            return Retriever::open_recommender(model, index, device);
        }
        // A trainer's folder has no index either, and its list of checkpoints says more.
        Source::new(model).map_err(|error| failed(error.into()))?;
        // Before the model, which may be a long download.
        let index = index.cloned().map_or_else(|| own_index(model), Ok)?;
        let options =
            Self { use_fast: self.use_fast.or(Tokenizer::choice_of(&index)), ..self.clone() };
        let mut checkpoint = options.open_checkpoint(model, device).map_err(failed)?;
        let own = Retriever::index_path(model);
        if checkpoint.tokenizer().has_semantic_ids(&index) {
            // Without a record from training, the folder's own index is the best guess.
            let learned =
                [own.with_file_name(CATALOG), own.clone()].into_iter().find(|it| it.exists());
            let learned = learned.map(Index::open).transpose().map_err(failed)?;
            let learned = learned.filter(|learned| checkpoint.tokenizer().check(learned).is_ok());
            // So that memory holds one copy.
            checkpoint.learned_ids = learned.filter(|it| *it != index).or(Some(index.clone()));
        }
        Retriever::new(checkpoint, &index, device)?.with_blocklist_of(own)
    }

    /// Opens the checkpoint in a folder, or `OWNER/MODEL[@REVISION]` on the Hugging Face hub.
    /// `docs/checkpoints.md` lists the files that a checkpoint may consist of.
    pub fn open_checkpoint(
        &self,
        name_or_folder: impl AsRef<Path>,
        device: &Device,
    ) -> Result<Checkpoint, Error> {
        let device = device.clone().without_autodiff();
        self.precision.check(&device)?;
        let source = Source::with_base(name_or_folder.as_ref(), self.base.as_deref())?;
        let file = ConfigFile::open(&source)?;
        let load = architecture(&file)?;
        let (options, tokenizer) =
            (self.or_saved(&source)?, Tokenizer::from_source(&source, self.use_fast)?);
        let prompt = options.compile_prompt(&tokenizer)?;
        let network = load(file, Origin::Files(&source, &device, self.precision))?;
        if let (Some(hash), Some(adapter)) = (&options.saved.base_hash, source.adapter()?)
            && *hash != network.stored.hash_of_vectors()?
        {
            let reason = format!(
                "the base model {} is not the one that it was trained on: give that one with --base, or \
                 to take this one, delete base_hash from {OPTIONS_FILE}",
                adapter.base.name()
            );
            return Err(Error::malformed(&adapter.config, reason));
        }
        let network = Arc::new(network);
        options.assemble(runner::for_network(&network)?, network, tokenizer, prompt)
    }

    pub(super) fn assemble(
        self,
        runner: Arc<dyn Runner>,
        network: Arc<Network>,
        tokenizer: Tokenizer,
        prompt: Option<Prompt>,
    ) -> Result<Checkpoint, Error> {
        let limits = network.limits;
        let (max_tokens, limit) =
            (self.saved.max_tokens.unwrap_or(limits.default_tokens), limits.most_tokens);
        if !(1..=limit).contains(&max_tokens) {
            return Err(Error::limit(format!(
                "the limit on tokens is {max_tokens}, and must be from 1 to {limit} for this model"
            )));
        }
        let (trims, truncate) = (network.trims_text, self.saved.truncate.unwrap_or(false));
        let prompting = Arc::new(Prompting {
            tokenizer,
            prompt,
            settings: self.prompt_settings(),
            for_messages: OnceLock::new(),
            trims,
            max_tokens,
            truncate,
            is_trusted: self.trusted_prompts,
        });
        Ok(Checkpoint {
            network,
            runner,
            prompting,
            options: self,
            learned_ids: None,
            template_start: Arc::default(),
            sharing: None,
        })
    }

    fn or_saved(&self, source: &Source) -> Result<Self, Error> {
        let file: Saved = match source.find(OPTIONS_FILE)? {
            Some(path) => ConfigFile::read(&path)?.parse()?,
            None => Saved::default(),
        };
        let given = self.saved.clone();
        let saved = Saved {
            prompt: given.prompt.or(file.prompt),
            chat: given.chat.or(file.chat),
            chat_variables: file.chat_variables.into_iter().chain(given.chat_variables).collect(),
            suffix: given.suffix.or(file.suffix),
            max_tokens: given.max_tokens.or(file.max_tokens),
            truncate: given.truncate.or(file.truncate),
            scoring: given.scoring.or(file.scoring),
            ..file
        };
        Ok(Self { saved, base: None, ..*self })
    }

    pub(super) fn compile_prompt(&self, tokenizer: &Tokenizer) -> Result<Option<Prompt>, Error> {
        let settings = self.prompt_settings();
        if settings.template.is_none() && !settings.chat && settings.suffix.is_empty() {
            return Ok(None);
        }
        Ok(Some(Prompt::new(&settings, tokenizer)?))
    }

    fn prompt_settings(&self) -> PromptSettings {
        let Saved { prompt, chat, chat_variables, suffix, .. } = self.saved.clone();
        let chat = chat.unwrap_or(!chat_variables.is_empty());
        PromptSettings {
            template: prompt,
            chat,
            variables: chat_variables,
            suffix: suffix.unwrap_or_default(),
        }
    }
}
