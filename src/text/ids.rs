//! How a tokenizer spells an item's ID, and the labels in which an index records that spelling.

use std::sync::Arc;

use super::{Tokenizer, control::is_tag, id_template::IdTemplate, tokenizer::PROBE};
use crate::{
    Error, ErrorKind,
    hub::{CONFIG_FILE, GENERATION_FILE, Source},
    index::Index,
    table::excerpt,
};

const NAME_LABEL: &str = "tokenizer";
const FINGERPRINT_LABEL: &str = "tokenizer_fingerprint";
/// These three are fields of a folder's settings too.
pub(super) const TEMPLATE_LABEL: &str = "id_template";
pub(super) const CODES_LABEL: &str = "codes_as_tags";
pub(super) const FAST_LABEL: &str = "use_fast";
/// A base model and its chat model have one fingerprint, and often different end tokens.
const END_LABEL: &str = "id_end_token";

impl Tokenizer {
    /// Opens the tokenizer that `index` was built with, and spells IDs as `index` does.
    pub fn of(index: &Index) -> Result<Self, Error> {
        let name = index.label(NAME_LABEL).ok_or_else(no_tokenizer)?;
        let tokenizer = Self::read(&Source::new(name.as_ref())?, Self::choice_of(index))?;
        tokenizer.check(index)?;
        tokenizer.spelling_of(index)
    }

    /// The [choice of tokenizer](Self::use_fast) that `index` was built with.
    pub(crate) fn choice_of(index: &Index) -> Option<bool> {
        index.label(FAST_LABEL)?.parse().ok()
    }

    /// Sets the template that surrounds an item's text in its ID, such as `{id}{eos}`,
    /// `{id}\n{eos}`, ` {id}{eos}` or `{id}`. `{eos}` is the end token, and the tokenizer adds
    /// nothing of its own.
    ///
    /// The default is `id_template` in the folder's `burn-static.json`. Without that it is
    /// `{id}{eos}` for a decoder-only checkpoint, and otherwise what [`encode`](Self::encode)
    /// gives.
    pub fn with_id_template(self, template: &str) -> Result<Self, Error> {
        let mut template = IdTemplate::parse(template)?;
        if template.ends {
            template.end_token = self.end_token()?;
        }
        // A template that changes nothing is not recorded, so that such indexes merge with others.
        let added = self.inner().get_added_vocabulary().get_vocab();
        let tag = added.keys().filter(|token| is_tag(token)).min().map(String::as_str);
        let mut is_plain = true;
        for probe in [PROBE, "a"].into_iter().chain(tag) {
            is_plain &= self.encode_in(&template, probe, probe)? == self.encode(probe)?;
        }
        Ok(Self { id_template: (!is_plain).then(|| Arc::new(template)), ..self })
    }

    /// Without an end token "Paris" would be a prefix of "Paris Hilton", and stop for free.
    pub(super) fn with_default_spelling(self) -> Result<Self, Error> {
        let (adds_start, adds_end) = (!self.parts.start.is_empty(), !self.parts.end.is_empty());
        if adds_end && !adds_start {
            return Ok(self);
        }
        let is_decoder_only = match self.parts.settings.is_decoder_only()? {
            Some(known) => known,
            None => !adds_end && self.end_token()?.is_some(),
        };
        if !is_decoder_only {
            return Ok(self);
        }
        let template = IdTemplate {
            ends: true,
            end_token: self.end_token()?,
            is_default: true,
            ..Default::default()
        };
        Ok(Self { id_template: Some(Arc::new(template)), ..self })
    }

    /// Refuses the default spelling if the model ends its text with another token than its
    /// tokenizer.
    pub(super) fn check_end_token(&self) -> Result<(), Error> {
        let default = self.id_template.as_ref().filter(|template| template.is_default);
        let Some(own) = default.and_then(|template| template.end_token.as_ref()) else {
            return Ok(());
        };
        let (settings, is_own) = (&self.parts.settings, |id: &u32| self.token(own) == Some(*id));
        let listed = settings.model_end_tokens(CONFIG_FILE)?;
        let Some(&other) = listed.first().filter(|_| !listed.iter().any(is_own)) else {
            return Ok(());
        };
        if settings.model_end_tokens(GENERATION_FILE)?.iter().any(is_own) {
            return Ok(());
        }
        let (id, name) = (
            self.token(own).unwrap_or_default(),
            self.inner().id_to_token(other).unwrap_or_default(),
        );
        Err(IdTemplate::error(format!(
            "the tokenizer's end token is {own} ({id}), and that of {CONFIG_FILE} is {name} ({other}): \
             give --id-template '{{id}}{{eos}}' or --id-template '{{id}}{name}', as the model was trained"
        )))
    }

    /// This tokenizer, with the template that `index` records.
    pub(crate) fn spelling_of(&self, index: &Index) -> Result<Self, Error> {
        let template = index.label(TEMPLATE_LABEL).map(IdTemplate::parse).transpose()?;
        let end_token = index.label(END_LABEL).map(String::from);
        let id_template = template.map(|template| Arc::new(IdTemplate { end_token, ..template }));
        Ok(Self { id_template, codes_as_tags: index.label(CODES_LABEL).is_some(), ..self.clone() })
    }

    /// Tokenises an item's text into its ID, as set by
    /// [`with_id_template`](Self::with_id_template). A text that consists of Semantic ID tokens
    /// such as `<a_12>` is never split into pieces: each must be one token of this tokenizer. A
    /// control token in any other text is tokenised as plain text.
    pub fn encode_id(&self, text: &str) -> Result<Vec<u32>, Error> {
        self.agreed(|| excerpt(text), |tokenizer| tokenizer.spell_id(text))
    }

    fn spell_id(&self, text: &str) -> Result<Vec<u32>, Error> {
        let tags = self.tags(text);
        if let Some(&token) = tags.iter().flatten().find(|tag| self.token(tag).is_none()) {
            let message = format!(
                "{token} is not a token of {name}: use the tokenizer of the model trained on \
                 these IDs",
                name = self.name()
            );
            return Err(Error::mismatch(message));
        }
        match (&self.id_template, tags.map(|tags| tags.concat())) {
            (None, Some(tags)) => self.encode(&tags),
            (Some(template), Some(tags)) => self.encode_in(template, &tags, &tags),
            (_, None) if self.tokens_with_tags(text).is_some() => {
                let advice = "leave it out of the catalogue, and write it in --id-template";
                Err(IdTemplate::error(format!(
                    "{} has a control token among its tags: {advice}",
                    excerpt(text)
                )))
            }
            (_, None) if let Some(joined) = self.joined_tokens(text) => self.spell_id(&joined),
            (None, None) => self.encode_as_text(text),
            (Some(template), None) => {
                self.encode_in(template, text.trim(), &self.mask(text.trim()))
            }
        }
    }

    fn encode_in(
        &self,
        template: &IdTemplate,
        text: &str,
        masked: &str,
    ) -> Result<Vec<u32>, Error> {
        let mut id = self.encode_masked(&template.fill(text), &template.fill(masked))?;
        // Some slow tokenizers put a space before a text that starts with a tag. An ID goes on
        // from its prompt, so the model was trained on it without.
        let first_tag = self.tags(text).and_then(|tags| self.token(tags[0]));
        if template.before.is_empty()
            && first_tag.is_some_and(|tag| id[0] != tag && id.get(1) == Some(&tag))
        {
            id.remove(0);
        }
        if template.ends {
            let end = template.end_token.as_deref().and_then(|token| self.token(token));
            id.push(end.ok_or_else(|| {
                let (name, advice) = (self.name(), "write the token itself in --id-template");
                IdTemplate::error(format!("{name} names no end token for {{eos}}: {advice}"))
            })?);
        }
        Ok(id)
    }

    /// The tokens of a text that is nothing but `<a_12><b_7>`, with or without spaces and commas.
    /// Markers such as `<|sid_begin|>` may stand among them.
    fn tags<'a>(&self, text: &'a str) -> Option<Vec<&'a str>> {
        let tokens = self.tokens_with_tags(text)?;
        tokens.iter().all(|token| is_tag(token) || is_marker(token)).then_some(tokens)
    }

    /// A text of added tokens with spaces between them, such as `C5 C17`, without those spaces.
    fn joined_tokens(&self, text: &str) -> Option<String> {
        let (added, words) =
            (self.inner().get_added_vocabulary().get_vocab(), text.split_whitespace());
        let is_code =
            |word: &str| added.contains_key(word) && word.contains(|c: char| c.is_ascii_digit());
        (words.clone().nth(1).is_some() && words.clone().all(is_code)).then(|| words.collect())
    }

    /// The parts of a text that has a tag, and besides tags only tokens in angle brackets.
    fn tokens_with_tags<'a>(&self, text: &'a str) -> Option<Vec<&'a str>> {
        let tokens = split_tags(text);
        let is_token =
            |part: &&str| is_tag(part) || part.starts_with('<') && self.token(part).is_some();
        (tokens.iter().any(|token| is_tag(token)) && tokens.iter().all(is_token)).then_some(tokens)
    }

    /// Fails unless `index` was built with this tokenizer, or with a copy of it.
    pub fn check(&self, index: &Index) -> Result<(), Error> {
        if index.label(FINGERPRINT_LABEL).ok_or_else(no_tokenizer)? != self.parts.fingerprint {
            let expected = index.label(NAME_LABEL).unwrap_or("another model");
            let message = format!(
                "the index was built with the tokenizer of {expected}, which differs from that of \
                 {got}",
                got = self.name()
            );
            return Err(Error::mismatch(message));
        }
        if let Some(recorded) = index.label(END_LABEL)
            && let Some(own) = self.end_token()?.filter(|own| own != recorded)
        {
            let name = self.name();
            return Err(IdTemplate::error(format!(
                "the index's IDs end in {recorded}, but the end token of {name} is {own}: build it \
                 with this tokenizer, or write the token itself in --id-template"
            )));
        }
        Ok(())
    }

    /// Records in `index` that its IDs are this tokenizer's tokens, and how they are spelled.
    pub fn label(&self, index: Index) -> Index {
        let mut index = index
            .with_label(NAME_LABEL, self.name())
            .with_label(FINGERPRINT_LABEL, &self.parts.fingerprint);
        if self.codes_as_tags {
            index = index.with_label(CODES_LABEL, "true");
        }
        if let Some(use_fast) = self.use_fast {
            index = index.with_label(FAST_LABEL, use_fast.to_string());
        }
        if let Some(template) = &self.id_template {
            index = index.with_label(TEMPLATE_LABEL, template.to_string());
            if let Some(end) = &template.end_token {
                index = index.with_label(END_LABEL, end);
            }
        }
        index
    }
}

/// Cuts `text` after each `>`, and drops the spaces and commas around each part.
pub(super) fn split_tags(text: &str) -> Vec<&str> {
    let is_separator = |c: char| c.is_whitespace() || c == ',';
    let parts = text.split_inclusive('>').map(|part| part.trim_matches(is_separator));
    parts.filter(|part| !part.is_empty()).collect()
}

/// Whether `token` opens or closes a Semantic ID, as `<|sid_begin|>` does.
pub(super) fn is_marker(token: &str) -> bool {
    token.starts_with('<')
        && token.ends_with('>')
        && ["sid", "item"].iter().any(|word| token.to_lowercase().contains(word))
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
impl Tokenizer {
    /// The settings by which a saved copy of this tokenizer spells IDs as `index` does.
    pub(crate) fn spelling_to_save(
        &self,
        index: &Index,
    ) -> Result<serde_json::Map<String, serde_json::Value>, Error> {
        let mut fields = serde_json::Map::new();
        if let Some(template) = self.id_template_to_save(index)? {
            fields.insert(TEMPLATE_LABEL.into(), template.into());
        }
        if index.label(CODES_LABEL).is_some() {
            fields.insert(CODES_LABEL.into(), true.into());
        }
        Ok(fields)
    }

    /// The ID template to save, or `None` if the default spelling is right.
    fn id_template_to_save(&self, index: &Index) -> Result<Option<String>, Error> {
        if let Some(template) = index.label(TEMPLATE_LABEL) {
            return Ok(Some(template.into()));
        }
        if self.spelling_of(index)?.with_default_spelling()?.id_template.is_none() {
            return Ok(None);
        }
        let text = |tokens: &[u32]| {
            tokens.iter().filter_map(|&token| self.inner().id_to_token(token)).collect()
        };
        let (before, after) = (text(&self.parts.start), text(&self.parts.end));
        Ok(Some(IdTemplate { before, after, ..Default::default() }.to_string()))
    }

    /// Labels `index` for a folder that has a copy of its tokenizer. If tags were added to the
    /// copy, the name that the index records leads to a different tokenizer, so the folder's name
    /// replaces it.
    pub(crate) fn label_for_folder(index: &Index, folder: &std::path::Path) -> Index {
        match (Self::of(index), Source::new(folder)) {
            (Err(_), Ok(source)) => index.clone().with_label(NAME_LABEL, source.name()),
            _ => index.clone(),
        }
    }
}

#[cfg(feature = "checkpoints")]
impl Tokenizer {
    /// The text that `id` was made of, which is often its item's `name`.
    pub(super) fn id_text(&self, id: &[u32], name: &str) -> Result<String, Error> {
        // Decoding cannot bring back what the normaliser or the unknown token lost.
        if self.tags(name).is_none() && self.spell_id(name).is_ok_and(|own| own == id) {
            return Ok(name.trim().into());
        }
        let Some(template) = &self.id_template else {
            let id = id.strip_prefix(&self.parts.start[..]).unwrap_or(id);
            let id = id.strip_suffix(&self.parts.end[..]).unwrap_or(id);
            return Ok(self.decode(id)?.trim().into());
        };
        let length = id.len().saturating_sub(template.ends.into());
        Ok(template.strip(&self.decode(&id[..length])?).into())
    }

    /// Whether the IDs of `index` are made of tags, so that they mean only what a model has
    /// learned.
    pub(crate) fn has_semantic_ids(&self, index: &Index) -> bool {
        let id = index.id(0).unwrap_or_default();
        id.iter().any(|&token| self.inner().id_to_token(token).is_some_and(|token| is_tag(&token)))
    }

    /// A title is users' text, while tags are tokens even where they are special ones.
    pub(super) fn mask_id_text(&self, text: &str) -> String {
        if self.tags(text).is_some() { text.into() } else { self.mask(text) }
    }

    /// Added tokens stand as they are, with no space between them.
    fn decode(&self, tokens: &[u32]) -> Result<String, Error> {
        let added = self.inner().get_added_vocabulary().get_added_tokens_decoder();
        let mut text = String::new();
        for run in tokens.chunk_by(|a, b| added.contains_key(a) == added.contains_key(b)) {
            let pieces = run.iter().filter_map(|&token| self.inner().id_to_token(token));
            if added.contains_key(&run[0]) {
                text.extend(pieces);
            } else if self.inner().get_decoder().is_none() {
                text.extend(pieces.map(|piece| piece.replace('\u{2581}', " ")));
            } else {
                text += &self.inner().decode(run, false).map_err(|cause| self.failure(cause))?;
            }
        }
        Ok(text)
    }
}

fn no_tokenizer() -> Error {
    Error::new(
        ErrorKind::NoTokenizer,
        "the index records no tokenizer: build it with `--tokenizer`",
    )
}
