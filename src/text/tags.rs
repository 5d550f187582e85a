//! Giving a tokenizer the Semantic ID tags of a catalogue, before a model is trained on it.

use std::{collections::BTreeSet, path::Path};

use tokenizers::AddedToken;

use super::{
    TextReport, Tokenizer, added,
    control::is_tag,
    ids::{is_marker, split_tags},
};
use crate::{
    Error,
    catalog::{Catalog, ReadOptions, TextCatalog},
};

impl Tokenizer {
    /// Reads a catalogue as [`read_catalog`](Self::read_catalog) does, after adding its missing
    /// tags to the tokenizer. Tags such as `<a_12>` are added in sorted order. Returns the extended
    /// tokenizer, the catalogue in that tokenizer's tokens, and the report. A model needs a new
    /// embedding for each new tag.
    pub fn with_tags_of(
        &self,
        catalog: impl AsRef<Path>,
        options: &ReadOptions,
    ) -> Result<(Self, Catalog, TextReport), Error> {
        self.with_tags_in(self.read_texts(catalog.as_ref(), options)?)
    }

    /// Like [`with_tags_of`](Self::with_tags_of), but a file that has numeric codes is read for
    /// those and not for its titles, as in [`with_codes_of`](Self::with_codes_of).
    #[doc(hidden)]
    pub fn with_semantic_ids_of(
        &self,
        catalog: impl AsRef<Path>,
        options: &ReadOptions,
    ) -> Result<(Self, Catalog, TextReport), Error> {
        Self { codes_as_tags: true, ..self.clone() }.with_tags_of(catalog, options)
    }

    /// Spells a catalogue of numeric codes as tags, and adds the missing tags as
    /// [`with_tags_of`](Self::with_tags_of) does. [`Index::to_catalog`](crate::Index::to_catalog)
    /// gives such a catalogue. `12 7` is spelled `<a_12><b_7>`, and the levels after `z` are `aa`,
    /// `ab` and so on.
    pub fn with_codes_of(&self, codes: Catalog) -> Result<(Self, Catalog, TextReport), Error> {
        Self { codes_as_tags: true, ..self.clone() }.with_tags_in(TextCatalog::of_codes(codes))
    }

    /// Fails unless each of this tokenizer's tokens has the same number in `larger`.
    pub(crate) fn check_start_of(&self, larger: &Self) -> Result<(), Error> {
        let vocab = self.inner().get_vocab(true);
        let moved = vocab.iter().filter(|&(token, &id)| larger.token(token) != Some(id));
        let Some((token, id)) = moved.min_by_key(|&(_, id)| id) else { return Ok(()) };
        Err(larger
            .failure(format!("{token:?} is not its token {id}, as in {}", self.name()).into()))
    }

    fn with_tags_in(&self, read: TextCatalog) -> Result<(Self, Catalog, TextReport), Error> {
        let mut missing = BTreeSet::new();
        for text in read.texts() {
            let parts = split_tags(text);
            let is_id = parts.iter().any(|part| is_tag(part))
                && parts.iter().all(|part| is_tag(part) || is_marker(part));
            if is_id {
                missing.extend(parts.into_iter().filter(|part| self.token(part).is_none()));
            }
        }
        let tokenizer = if missing.is_empty() { self.clone() } else { self.with_tokens(missing)? };
        let (catalog, report) = tokenizer.encode_catalog(read)?;
        Ok((tokenizer, catalog, report))
    }

    /// Returns this tokenizer with `tokens` added. The result is parsed from its own file, so that
    /// a saved copy cannot differ from it.
    fn with_tokens(&self, tokens: BTreeSet<&str>) -> Result<Self, Error> {
        let failed = |cause| self.failure(cause);
        let mut inner = self.inner().clone();
        // New tags are found before or after the normaliser, as the other added tokens are. Only
        // tags are repaired where it spoils them, so markers are always found before.
        let is_normalized = inner.get_added_tokens_decoder().values().any(|it| it.normalized);
        let ordinary =
            |token| AddedToken::from(token, false).normalized(is_normalized && is_tag(token));
        inner.add_tokens(tokens.into_iter().map(ordinary)).map_err(failed)?;
        added::keep_tags_whole(&mut inner).map_err(failed)?;
        let file = inner.to_string(false).map_err(failed)?.into_bytes();
        let parsed = Self::parse(file, self.name(), self.parts.settings.clone())?;
        Ok(Self {
            id_template: self.id_template.clone(),
            codes_as_tags: self.codes_as_tags,
            use_fast: self.use_fast,
            ..parsed
        })
    }
}
