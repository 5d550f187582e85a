//! A checkpoint with both a `tokenizer.json` and a slow tokenizer's files. Nothing in it says which
//! of the two training used, so a text on which they differ is refused until the user has chosen.

use super::{convert, slow_file};
use crate::{Error, ErrorKind, text::Tokenizer};

impl Tokenizer {
    /// Runs `encode` with this tokenizer, and fails if the slow tokenizer gives other tokens.
    /// `what` names the text in the error.
    pub(crate) fn agreed(
        &self,
        what: impl FnOnce() -> String,
        encode: impl Fn(&Self) -> Result<Vec<u32>, Error>,
    ) -> Result<Vec<u32>, Error> {
        let tokens = encode(self)?;
        match self.twin_for(&tokens)? {
            Some(twin) if encode(&twin).ok().as_ref() != Some(&tokens) => Err(Error::new(
                ErrorKind::Setting,
                format!(
                    "{name} has both a tokenizer.json and a slow tokenizer, which split {text} \
                     differently: give --use-fast=true or --use-fast=false, as training had \
                     `use_fast`",
                    name = self.name(),
                    text = what()
                ),
            )),
            _ => Ok(tokens),
        }
    }

    /// The slow tokenizer, with this one's spelling of IDs, if there is one to compare with.
    fn twin_for(&self, tokens: &[u32]) -> Result<Option<Self>, Error> {
        let (Some(twin), Some(source)) = (&self.parts.slow_twin, self.parts.settings.source())
        else {
            return Ok(None);
        };
        // The two differ mostly around added tokens. Nearly every model on the hub has both, so
        // only such a text is worth a download.
        if source.folder().is_none() && !self.has_added_token(tokens) {
            return Ok(None);
        }
        let twin = twin.get_or_init(|| {
            let read = |found| Self::of_slow(convert(source, found)?, source);
            match slow_file(source).and_then(|found| found.map(read).transpose()) {
                // It is kept, so that no later query waits for the hub again.
                Err(error) if error.kind() == ErrorKind::Download => {
                    Err(format!("{error}; or give --use-fast=true"))
                }
                // Files that cannot be read as a tokenizer leave no choice.
                read => Ok(read.ok().flatten()),
            }
        });
        let twin = twin.as_ref().map_err(|cause| self.failure(cause.as_str().into()))?.as_ref();
        Ok(twin.map(|it| Self { parts: it.parts.clone(), ends_once: it.ends_once, ..self.clone() }))
    }

    /// Whether `tokens` has an added token, other than the unknown token and the tokens around a
    /// whole text.
    fn has_added_token(&self, tokens: &[u32]) -> bool {
        let added = self.inner().get_added_vocabulary().get_added_tokens_decoder();
        let tokens = tokens.strip_prefix(&self.parts.start[..]).unwrap_or(tokens);
        let inner = &tokens[..tokens.len().saturating_sub(1)];
        inner.iter().any(|token| added.get(token).is_some_and(|it| it.content != "<unk>"))
    }
}
