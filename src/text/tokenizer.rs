//! A checkpoint's tokenizer, and the record of it that an index keeps.

use std::{fmt, path::Path, sync::Arc};

use super::{Source, TextError, read};
use crate::index::Index;

const FILE: &str = "tokenizer.json";
/// Only `transformers` reads it.
const SETTINGS_FILE: &str = "tokenizer_config.json";
const NAME_LABEL: &str = "tokenizer";
const FINGERPRINT_LABEL: &str = "tokenizer_fingerprint";

/// Shows a tokenizer's leading space, letter case, normalisation and end token. Changing it would
/// change every fingerprint, and so orphan every index.
const PROBE: &str = "The Caf\u{e9} \u{fb01}le (1984), e\u{301}d.";

/// The `tokenizer.json` of a Hugging Face checkpoint. Cloning it copies nothing.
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
pub struct Tokenizer(Arc<Parts>);

struct Parts {
    inner: tokenizers::Tokenizer,
    name: String,
    files: Vec<(&'static str, Vec<u8>)>,
    fingerprint: String,
    vocab_size: usize,
}

impl Tokenizer {
    /// Opens the tokenizer in a folder, or of `OWNER/MODEL[@REVISION]` on the Hugging Face hub.
    pub fn open(name_or_folder: impl AsRef<Path>) -> Result<Self, TextError> {
        Self::from_source(&Source::new(name_or_folder.as_ref())?)
    }

    /// Opens the tokenizer that `index` was built with.
    pub fn of(index: &Index) -> Result<Self, TextError> {
        let tokenizer = Self::open(index.label(NAME_LABEL).ok_or(TextError::NoTokenizer)?)?;
        tokenizer.check(index).map(|()| tokenizer)
    }

    pub(crate) fn from_source(source: &Source) -> Result<Self, TextError> {
        let (file, name) = (read(&source.require(FILE)?)?, source.name());
        let failed = |cause| failure(&name, cause);
        let mut inner = tokenizers::Tokenizer::from_bytes(&file).map_err(failed)?;
        // A file saved after training keeps the last batch's settings, which would cut or pad IDs.
        inner.with_padding(None).with_truncation(None).map_err(failed)?;

        // Of what the tokenizer does, not of its file: each `transformers` saves it differently.
        let mut vocab: Vec<_> = inner.get_vocab(true).into_iter().map(|(t, id)| (id, t)).collect();
        vocab.sort_unstable();
        let mut hasher = blake3::Hasher::new();
        for (id, token) in &vocab {
            hasher.update(&id.to_le_bytes()).update(token.as_bytes()).update(&[0xff]);
        }
        let probe = inner.encode_fast(PROBE, true).map_err(failed)?;
        hasher.update(bytemuck::cast_slice(probe.get_ids()));
        let fingerprint = hasher.finalize().to_hex()[..32].to_owned();
        let vocab_size = vocab.last().map_or(0, |&(id, _)| id as usize + 1);

        let mut files = vec![(FILE, file)];
        if let Some(path) = source.local(SETTINGS_FILE) {
            files.push((SETTINGS_FILE, read(&path)?));
        }
        Ok(Self(Arc::new(Parts { inner, name, files, fingerprint, vocab_size })))
    }

    /// The tokens of `text` as a model sees them in training: with the leading space and the end
    /// token that the tokenizer adds. Space around the text is dropped, as SentencePiece does.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>, TextError> {
        let encoding = self.0.inner.encode_fast(text.trim(), true);
        Ok(encoding.map_err(|cause| failure(&self.0.name, cause))?.get_ids().to_vec())
    }

    /// Like [`encode`](Self::encode), for an item's ID. A text that consists of Semantic ID tokens
    /// such as `<a_12>` is never split into pieces: each must be one token of this tokenizer.
    pub fn encode_id(&self, text: &str) -> Result<Vec<u32>, TextError> {
        let Some(tokens) = semantic_tokens(text) else { return self.encode(text) };
        match tokens.iter().find(|token| self.token(token).is_none()) {
            Some(&token) => {
                Err(TextError::NotAToken { token: token.into(), name: self.0.name.clone() })
            }
            None => self.encode(&tokens.concat()),
        }
    }

    /// Fails unless `index` was built with this tokenizer, or with a copy of it.
    pub fn check(&self, index: &Index) -> Result<(), TextError> {
        if index.label(FINGERPRINT_LABEL).ok_or(TextError::NoTokenizer)? == self.0.fingerprint {
            return Ok(());
        }
        let expected = index.label(NAME_LABEL).unwrap_or("another model").into();
        Err(TextError::OtherTokenizer { expected, got: self.0.name.clone() })
    }

    /// Records in `index` that its IDs are this tokenizer's tokens.
    pub fn label(&self, index: Index) -> Index {
        index
            .with_label(NAME_LABEL, &self.0.name)
            .with_label(FINGERPRINT_LABEL, &self.0.fingerprint)
    }

    /// Cuts the text's tokens so that, with those that the tokenizer adds, there are `limit`.
    pub(crate) fn encode_cut(&self, text: &str, limit: usize) -> Result<Vec<u32>, TextError> {
        let failed = |cause| failure(&self.0.name, cause);
        let mut encoding = self.0.inner.encode_fast(text.trim(), false).map_err(failed)?;
        let room = limit.saturating_sub(self.encode("")?.len());
        encoding.truncate(room, 0, tokenizers::TruncationDirection::Right);
        encoding.take_overflowing();
        Ok(self.0.inner.post_process(encoding, None, true).map_err(failed)?.get_ids().to_vec())
    }

    pub(crate) fn token(&self, token: &str) -> Option<u32> {
        self.0.inner.token_to_id(token)
    }

    /// The largest token plus one.
    pub(crate) fn vocab_size(&self) -> usize {
        self.0.vocab_size
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }

    /// The name and content of each file that a saved model needs.
    pub(crate) fn files(&self) -> &[(&'static str, Vec<u8>)] {
        &self.0.files
    }
}

impl fmt::Debug for Tokenizer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tokenizer").field(&self.0.name).finish()
    }
}

fn failure(name: &str, cause: tokenizers::Error) -> TextError {
    TextError::Tokenizer { name: name.into(), cause: cause.to_string() }
}

/// The tokens of a text that is nothing but `<a_12><b_7>`, with or without spaces and commas.
fn semantic_tokens(text: &str) -> Option<Vec<&str>> {
    let is_separator = |c: char| c.is_whitespace() || c == ',';
    let parts = text.split_inclusive('>').map(|part| part.trim_matches(is_separator));
    let tokens: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
    let is_semantic = |token: &&str| {
        let inside = token.strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
        inside.is_some_and(|inside| {
            inside.contains(|c: char| c.is_ascii_digit())
                && inside.chars().all(|c| c.is_ascii_alphanumeric() || "_-|".contains(c))
        })
    };
    (!tokens.is_empty() && tokens.iter().all(is_semantic)).then_some(tokens)
}
