//! A checkpoint's tokenizer.

use std::{
    fmt,
    path::Path,
    sync::{Arc, OnceLock},
};

use super::{
    added,
    control::Controls,
    frame::{self, FIRST_FRAME, Frame},
    id_template::IdTemplate,
    ids::{CODES_LABEL, FAST_LABEL, TEMPLATE_LABEL},
    settings::{ROLES_FILE, SETTINGS_FILE, Settings},
    slow,
};
use crate::{
    Error,
    hub::{CONFIG_FILE, OPTIONS_FILE, Source, read},
};

pub(super) const FILE: &str = "tokenizer.json";

/// A text that reveals a tokenizer's leading space, letter case, normalisation and end token.
/// Changing it would change every fingerprint, so that no existing index would match its tokenizer.
pub(super) const PROBE: &str = "The Caf\u{e9} \u{fb01}le (1984), e\u{301}d.";

/// The tokenizer of a Hugging Face checkpoint. It is read from `tokenizer.json`, or else from a
/// slow tokenizer's files: `spiece.model`, `tokenizer.model`, or `vocab.json` and `merges.txt`. If
/// a checkpoint has both kinds, a text that they tokenise differently is refused until one kind is
/// [chosen](Self::use_fast). Clones share their data.
///
/// ```no_run
/// use burn_static::{Index, catalog::ReadOptions, text::Tokenizer};
///
/// let tokenizer = Tokenizer::open("google/flan-t5-small")?;
/// let (catalog, _report) = tokenizer.read_catalog("titles.txt", &ReadOptions::new())?;
/// tokenizer.label(Index::build(&catalog)?).save("titles.bsi")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Tokenizer {
    pub(super) parts: Arc<Parts>,
    pub(super) name: Arc<str>,
    /// Whether a text that ends in the end token gets no second one.
    pub(super) ends_once: bool,
    /// Whether a catalogue's numeric codes are read in place of its titles, as `<a_12><b_7>`.
    pub(super) codes_as_tags: bool,
    /// The template of an ID. Without one, an ID is what [`encode`](Self::encode) gives.
    pub(super) id_template: Option<Arc<IdTemplate>>,
    /// The choice between `tokenizer.json` and a slow tokenizer, if one was made.
    pub(super) use_fast: Option<bool>,
}

pub(super) struct Parts {
    inner: tokenizers::Tokenizer,
    pub settings: Settings,
    pub fingerprint: String,
    /// The tokens that the tokenizer puts before and after every text.
    pub start: Vec<u32>,
    pub end: Vec<u32>,
    controls: Controls,
    /// Present if a slow tokenizer may lie beside this one. That is read when a text first needs
    /// it.
    pub slow_twin: Option<OnceLock<Result<Option<Tokenizer>, String>>>,
    end_token: OnceLock<Option<String>>,
    /// The tokens around the fingerprint's text, if they are not `start` and `end`.
    #[cfg(feature = "checkpoints")]
    pub first_frame: Option<Frame>,
    /// Its `tokenizer.json`, which adds `start` and `end`.
    #[cfg(feature = "checkpoints")]
    pub file: Vec<u8>,
    #[cfg(feature = "checkpoints")]
    vocab_size: usize,
}

impl Tokenizer {
    /// Opens the tokenizer in a folder, or of `OWNER/MODEL[@REVISION][:FOLDER]` on the Hugging Face
    /// hub. A PEFT adapter without a tokenizer uses its base model's.
    pub fn open(name_or_folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_source(&Source::new(name_or_folder.as_ref())?, None)
    }

    /// Opens the tokenizer of a PEFT adapter, with `base` in place of the base model that the
    /// adapter names.
    #[doc(hidden)]
    pub fn open_adapter(adapter: impl AsRef<Path>, base: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_source(&Source::with_base(adapter.as_ref(), Some(base.as_ref()))?, None)
    }

    /// Reopens the tokenizer from the checkpoint's `tokenizer.json`, or with `false` from its slow
    /// tokenizer's files, as `use_fast` chooses in `transformers` 4. An index records the choice.
    /// Call this before [`with_id_template`](Self::with_id_template).
    pub fn use_fast(self, use_fast: bool) -> Result<Self, Error> {
        match self.parts.settings.source() {
            Some(source) => Self::from_source(source, Some(use_fast)),
            None => Ok(self),
        }
    }

    pub(crate) fn from_source(source: &Source, use_fast: Option<bool>) -> Result<Self, Error> {
        // First, so that an error about a wrong name is about a file that every model has.
        source.find(FILE)?;
        let saved = Settings::new(source).json(OPTIONS_FILE)?.unwrap_or_default();
        let tokenizer = Self::read(source, use_fast.or(saved[FAST_LABEL].as_bool()))?;
        let tokenizer = Self { codes_as_tags: saved[CODES_LABEL] == true, ..tokenizer };
        match saved[TEMPLATE_LABEL].as_str() {
            Some(template) => tokenizer.with_id_template(template),
            None => tokenizer.with_default_spelling(),
        }
    }

    pub(super) fn read(source: &Source, use_fast: Option<bool>) -> Result<Self, Error> {
        // A folder with only one kind leaves no choice, as after `train`, which saves a slow one as
        // a file.
        if (use_fast != Some(false) || slow::slow_file(source)?.is_none())
            && let Some(path) = source.find(FILE)?
        {
            let mut fast = Self::parse(read(&path)?, &source.name(), Settings::new(source))?;
            let parts = Arc::get_mut(&mut fast.parts).expect("it has no clone yet");
            parts.slow_twin = use_fast.is_none().then(OnceLock::new);
            return Ok(Self { use_fast, ..fast });
        }
        let found = slow::slow_file(source)?.ok_or_else(|| source.missing(FILE))?;
        Ok(Self { use_fast, ..Self::of_slow(slow::convert(source, found)?, source)? })
    }

    pub(super) fn of_slow(converted: slow::Converted, source: &Source) -> Result<Self, Error> {
        let slow::Converted { file, ends_once } = converted;
        Ok(Self { ends_once, ..Self::parse(file, &source.name(), Settings::new(source))? })
    }

    /// `file` is a `tokenizer.json`.
    pub(super) fn parse(file: Vec<u8>, name: &str, settings: Settings) -> Result<Self, Error> {
        let failed = |cause| failure(name, cause);
        let mut inner = tokenizers::Tokenizer::from_bytes(&file).map_err(failed)?;
        // A file saved after training keeps the last batch's settings, which would cut or pad IDs.
        inner.with_padding(None).with_truncation(None).map_err(failed)?;

        // T5's tokenizer adds only an end token, and is saved whole, so it need not wait for
        // another download.
        let in_file = Frame::of(&inner).map_err(failed)?;
        let is_whole = in_file.start.is_empty() && !in_file.end.is_empty();
        let declared =
            if is_whole { settings.local() } else { settings.clone() }.json(SETTINGS_FILE)?;
        let declared = declared.unwrap_or_default();
        let first =
            serde_json::from_value(declared[FIRST_FRAME].clone()).unwrap_or(in_file.clone());

        // Of what the tokenizer does, not of its file: each `transformers` saves it differently.
        let mut vocab: Vec<_> = inner.get_vocab(true).into_iter().map(|(t, id)| (id, t)).collect();
        vocab.sort_unstable();
        let mut hasher = blake3::Hasher::new();
        for (id, token) in &vocab {
            hasher.update(&id.to_le_bytes()).update(token.as_bytes()).update(&[0xff]);
        }
        let probe = inner.encode_fast(PROBE, false).map_err(failed)?;
        hasher.update(bytemuck::cast_slice(&[&first.start, probe.get_ids(), &first.end].concat()));
        let fingerprint = hasher.finalize().to_hex()[..32].to_owned();

        // After the fingerprint, which is of the file alone.
        let roles = settings.local().json(ROLES_FILE)?.unwrap_or_default();
        frame::follow_settings(&mut inner, &declared, &roles).map_err(failed)?;
        let frame = Frame::of(&inner).map_err(failed)?;
        #[cfg(feature = "checkpoints")]
        let file = if frame == in_file {
            file
        } else {
            inner.to_string(false).map_err(failed)?.into_bytes()
        };
        if in_file.end.is_empty() {
            added::add_declared(&mut inner, &declared).map_err(failed)?;
        }
        added::keep_tags_whole(&mut inner).map_err(failed)?;
        let parts = Parts {
            settings,
            fingerprint,
            #[cfg(feature = "checkpoints")]
            first_frame: (first != frame).then_some(first),
            start: frame.start,
            end: frame.end,
            controls: Controls::new(&inner),
            slow_twin: None,
            end_token: OnceLock::new(),
            #[cfg(feature = "checkpoints")]
            file,
            #[cfg(feature = "checkpoints")]
            vocab_size: inner.get_vocab(true).into_values().max().map_or(0, |id| id as usize + 1),
            inner,
        };
        Ok(Self {
            parts: Arc::new(parts),
            name: name.into(),
            ends_once: false,
            codes_as_tags: false,
            id_template: None,
            use_fast: None,
        })
    }

    /// Tokenises `text` as a model sees it in training: with the leading space and the end token
    /// that the tokenizer adds. Whitespace around the text is dropped, as SentencePiece does.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>, Error> {
        let encoding = self.inner().encode_fast(text.trim(), true);
        Ok(self.without_second_end(encoding.map_err(|cause| self.failure(cause))?.get_ids().into()))
    }

    /// Like [`encode`](Self::encode), but a control token in `text` is spelled with ordinary ones.
    pub(super) fn encode_as_text(&self, text: &str) -> Result<Vec<u32>, Error> {
        self.encode_text_cut(text, usize::MAX)
    }

    /// Like `encode_as_text`, but cut to at most `limit` tokens, counting those that the tokenizer
    /// adds.
    pub(crate) fn encode_text_cut(&self, text: &str, limit: usize) -> Result<Vec<u32>, Error> {
        let text = text.trim();
        let encoding =
            self.inner().encode_fast(text, false).map_err(|cause| self.failure(cause))?;
        Ok(match self.parts.controls.first_in(encoding.get_ids()) {
            Some(_) => self.frame_cut(&self.encode_masked(text, &self.mask(text))?, limit),
            None => self.frame_cut(encoding.get_ids(), limit),
        })
    }

    fn frame_cut(&self, tokens: &[u32], limit: usize) -> Vec<u32> {
        let room = limit.saturating_sub(self.parts.start.len() + self.parts.end.len());
        self.frame(&tokens[..tokens.len().min(room)])
    }

    /// Wraps `tokens` in the tokens that the tokenizer adds around a text.
    pub(super) fn frame(&self, tokens: &[u32]) -> Vec<u32> {
        self.without_second_end([&self.parts.start, tokens, &self.parts.end].concat())
    }

    fn without_second_end(&self, mut tokens: Vec<u32>) -> Vec<u32> {
        if self.ends_once && tokens.ends_with(&self.parts.end.repeat(2)) {
            tokens.pop();
        }
        tokens
    }

    /// A twin of a user's text that can spell no control token.
    pub(super) fn mask(&self, text: &str) -> String {
        self.parts.controls.mask(text)
    }

    /// Tokenises a template's output `text`. `masked` is the same template's output for the
    /// [masked](Self::mask) texts. The tokenizer adds no start or end token.
    pub(super) fn encode_masked(&self, text: &str, masked: &str) -> Result<Vec<u32>, Error> {
        self.parts.controls.encode(self.inner(), text, masked).map_err(|cause| self.failure(cause))
    }

    /// The end token: the one that the tokenizer's settings name, or else the one that it adds, or
    /// else the model's.
    pub(super) fn end_token(&self) -> Result<Option<String>, Error> {
        if let Some(known) = self.parts.end_token.get() {
            return Ok(known.clone());
        }
        let token = self.end_token_in(&self.parts.settings)?;
        Ok(self.parts.end_token.get_or_init(|| token).clone())
    }

    pub(super) fn end_token_in(&self, settings: &Settings) -> Result<Option<String>, Error> {
        Ok(match (settings.special_token("eos_token")?, self.parts.end.last()) {
            (Some(named), _) => Some(named),
            (None, Some(&added)) => self.inner().id_to_token(added),
            (None, None) => settings
                .model_end_tokens(CONFIG_FILE)?
                .first()
                .and_then(|&id| self.inner().id_to_token(id)),
        })
    }

    pub(crate) fn token(&self, token: &str) -> Option<u32> {
        self.inner().token_to_id(token)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn inner(&self) -> &tokenizers::Tokenizer {
        &self.parts.inner
    }

    pub(super) fn failure(&self, cause: tokenizers::Error) -> Error {
        failure(self.name(), cause)
    }
}

#[cfg(feature = "checkpoints")]
impl Tokenizer {
    /// The tokens of `text`, space and all, cut so that with those that the tokenizer adds there
    /// are at most `limit`. Only a text that `is_trusted` may have control tokens.
    pub(crate) fn encode_cut(
        &self,
        text: &str,
        limit: usize,
        is_trusted: bool,
    ) -> Result<Vec<u32>, Error> {
        let encoding =
            self.inner().encode_fast(text, false).map_err(|cause| self.failure(cause))?;
        if let Some(token) =
            self.parts.controls.first_in(encoding.get_ids()).filter(|_| !is_trusted)
        {
            return Err(Error::input(format!(
                "it has the control token {token}: give --prompt or --chat, under which it stays \
                 text, or --trusted-prompts if texts are whole prompts from a trusted caller"
            )));
        }
        Ok(self.frame_cut(encoding.get_ids(), limit))
    }

    /// The first control token that `text` spells.
    pub(super) fn control_token_in(&self, text: &str) -> Result<Option<&str>, Error> {
        let encoding =
            self.inner().encode_fast(text, false).map_err(|cause| self.failure(cause))?;
        Ok(self.parts.controls.first_in(encoding.get_ids()))
    }

    /// A value that distinguishes this tokenizer from any that gives other tokens.
    #[cfg(feature = "checkpoints")]
    pub(crate) fn identity(&self) -> serde_json::Value {
        let Parts { fingerprint, start, end, .. } = &*self.parts;
        serde_json::json!([fingerprint, start, end])
    }

    /// The largest token plus one.
    #[cfg(feature = "checkpoints")]
    pub(crate) fn vocab_size(&self) -> usize {
        self.parts.vocab_size
    }
}

impl fmt::Debug for Tokenizer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tokenizer").field(&self.name()).finish()
    }
}

fn failure(name: &str, cause: tokenizers::Error) -> Error {
    Error::tokenizer(name, cause)
}

impl Error {
    pub(crate) fn tokenizer(name: &str, cause: impl std::fmt::Display) -> Self {
        Self::input(format!("the tokenizer of {name} failed: {cause}"))
    }
}
