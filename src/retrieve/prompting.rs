//! From a query to a checkpoint's tokens, within their limit.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt::Display,
    sync::OnceLock,
};

use super::{InputKind, Query, QueryError};
use crate::{
    Error, Index,
    models::transformer::prefix_cache::common_start,
    table::excerpt,
    text::{Asked, HistoryItem, Prompt, PromptError, PromptSettings, Tokenizer},
};

pub(super) struct Prompting {
    pub tokenizer: Tokenizer,
    /// The prompt's template. Without one, a query's text is the whole prompt.
    pub prompt: Option<Prompt>,
    pub settings: PromptSettings,
    /// The prompt wrapped in the chat template, which messages always go through, or the reason
    /// that it cannot be made.
    pub for_messages: OnceLock<Result<Prompt, String>>,
    pub trims: bool,
    pub max_tokens: usize,
    pub truncate: bool,
    /// Whether messages, or a text that is the whole prompt, may have control tokens.
    pub is_trusted: bool,
}

type Attempt = Result<Vec<u32>, PromptError>;

impl Prompting {
    pub fn input_kind(&self) -> InputKind {
        match self.prompt.as_ref().map(|prompt| (prompt.reads_text, prompt.reads_history)) {
            Some((true, true)) => InputKind::TextAndHistory,
            Some((false, true)) => InputKind::History,
            _ => InputKind::Text,
        }
    }

    pub fn refusal(query: &Query, reason: impl Display) -> QueryError {
        QueryError::invalid(query.text_field().unwrap_or("history"), reason)
    }

    /// The tokens of the query's prompt. There are more than `max_tokens` only if cutting all that
    /// may be cut is not enough.
    pub fn tokens(&self, query: &Query, index: &Index) -> Result<Vec<u32>, QueryError> {
        let messages = query.messages.as_deref().unwrap_or_default();
        let text = messages
            .last()
            .map(|last| &last.content)
            .or(query.text.as_ref())
            .map_or("", String::as_str);
        let with_chat = || {
            let settings = PromptSettings { chat: true, ..self.settings.clone() };
            Prompt::new(&settings, &self.tokenizer).map_err(|error| error.to_string())
        };
        let prompt = match &self.prompt {
            _ if !messages.is_empty() && !self.settings.chat => self
                .for_messages
                .get_or_init(with_chat)
                .as_ref()
                .map_err(|error| Self::refusal(query, error))?,
            Some(prompt) => prompt,
            None => return self.of_text(text).map_err(|error| Self::refusal(query, error)),
        };
        let tokenizer = self.tokenizer.spelling_of(index).map_err(QueryError::failed)?;
        let history = &history(query, index, &tokenizer).map_err(QueryError::failed)?;
        let asked = Asked { text, messages, history, is_trusted: self.is_trusted };
        self.fill(prompt, asked, &tokenizer).map_err(|error| Self::refusal(query, error))
    }

    /// The tokens of the prompt for a text without a history.
    pub fn of_text(&self, text: &str) -> Result<Vec<u32>, Error> {
        if let Some(prompt) = &self.prompt {
            return self.fill(prompt, Asked { text, ..Asked::default() }, &self.tokenizer);
        }
        let text = if self.trims { text.trim() } else { text };
        let limit = if self.truncate { self.max_tokens } else { usize::MAX };
        self.tokenizer.agreed(
            || excerpt(text),
            |tokenizer| tokenizer.encode_cut(text, limit, self.is_trusted),
        )
    }

    /// The tokens that every prompt begins with, found by comparing the prompts of a few dissimilar
    /// queries.
    pub fn template_start(&self, index: &Index) -> Vec<u32> {
        let first_code = |item| index.id(item).map(|id| id[0]);
        let items = index.items();
        let unlike =
            (1..items.len().min(1000) as u32).find(|&item| first_code(item) != first_code(0));
        let mut prompts = Vec::new();
        for (text, item) in [("a", Some(0)), ("Z", unlike), ("0", None)] {
            let mut query = Query::from_history(item.and_then(|item| items.name(item)));
            query.text = Some(text.into());
            prompts.extend(self.tokens(&query, index));
        }
        let [first, others @ ..] = &prompts[..] else { return Vec::new() };
        first[..others.iter().map(|other| common_start(first, other)).min().unwrap_or(0)].into()
    }

    fn fill(
        &self,
        prompt: &Prompt,
        asked: Asked,
        tokenizer: &Tokenizer,
    ) -> Result<Vec<u32>, Error> {
        tokenizer.agreed(|| "the prompt".into(), |tokenizer| self.fit(prompt, asked, tokenizer))
    }

    fn fit(&self, prompt: &Prompt, asked: Asked, tokenizer: &Tokenizer) -> Result<Vec<u32>, Error> {
        let Asked { text, history, .. } = asked;
        let encode = |text: &str, items: usize| {
            let history = &history[history.len() - items..];
            prompt.encode(Asked { text, history, ..asked }, self.trims, tokenizer)
        };
        // An answer that had seen none of the history would look like one that had.
        let fewest = history.len().min(1);
        let mut tokens = self.most_that_fit(fewest, history.len(), |items| encode(text, items));
        if self.truncate && self.is_too_long(&tokens) {
            let start = |bytes| &text[..text.floor_char_boundary(bytes)];
            tokens = self.most_that_fit(0, text.len(), |bytes| encode(start(bytes), fewest));
        }
        tokens.map_err(|(PromptError::TooLarge(error) | PromptError::Other(error))| error)
    }

    /// The attempt with the largest size that fits, or else the one with the size `least`.
    fn most_that_fit(
        &self,
        least: usize,
        most: usize,
        attempt: impl Fn(usize) -> Attempt,
    ) -> Attempt {
        let whole = attempt(most);
        if least == most || !self.is_too_long(&whole) {
            return whole;
        }
        let (mut best, mut fits, mut too_long) = (attempt(least), least, most);
        while fits + 1 < too_long && best.is_ok() && !self.is_too_long(&best) {
            let size = fits.midpoint(too_long);
            match attempt(size) {
                tokens if self.is_too_long(&tokens) => too_long = size,
                tokens => (best, fits) = (tokens, size),
            }
        }
        best
    }

    fn is_too_long(&self, attempt: &Attempt) -> bool {
        match attempt {
            Ok(tokens) => tokens.len() > self.max_tokens,
            Err(error) => matches!(error, PromptError::TooLarge(_)),
        }
    }
}

/// The items of the query's history that the index has. A repeated item is built only once, since
/// its attributes may be large.
fn history(query: &Query, index: &Index, tokenizer: &Tokenizer) -> Result<Vec<HistoryItem>, Error> {
    let (mut made, mut history) = (HashMap::new(), Vec::new());
    for item in query.history.iter().flatten().filter_map(|name| index.items().find(name)) {
        let described = match made.entry(item) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(HistoryItem::new(index, item, tokenizer)?),
        };
        history.push(described.clone());
    }
    Ok(history)
}
