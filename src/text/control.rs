//! Keeping users' text from becoming control tokens.
//!
//! A template's output must be tokenised as one string, because tokens merge across the edges of
//! what was filled in. So it is rendered twice: with the users' text, and with a masked copy of
//! that text (its twin) that can spell no control token. Only the control tokens of the masked
//! rendering are the template's own.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::OnceLock,
};

use tokenizers::{AddedToken, Model, OffsetReferential, OffsetType, Result, Tokenizer};

/// The character that masks text. It is one byte long, is not whitespace, and is part of no control
/// token.
const MASK: char = '\u{1}';

/// A tokenizer's control tokens: its special tokens, and its added tokens in angle brackets other
/// than Semantic ID tags.
pub(super) struct Controls {
    tokens: HashMap<u32, String>,
    /// The first character of each control token.
    openers: HashSet<char>,
    /// Every suffix of each control token, in lower case.
    endings: HashSet<String>,
    /// The length of the longest control token, in bytes.
    longest: usize,
    /// Each control token without the punctuation around it, which a template might supply.
    cores: HashSet<String>,
    /// A copy of the tokenizer, made when a text first needs it.
    plain: OnceLock<Result<Plain>>,
}

/// A tokenizer that reads control tokens as text.
struct Plain {
    tokenizer: Tokenizer,
    /// An added token that nobody can guess. It holds the place of each true control token.
    stand_in: String,
}

impl Controls {
    pub fn new(tokenizer: &Tokenizer) -> Self {
        let (mut tokens, mut openers, mut cores) = (HashMap::new(), HashSet::new(), HashSet::new());
        let mut endings = HashSet::new();
        for (id, AddedToken { content, special, .. }) in tokenizer.get_added_tokens_decoder() {
            let is_markup = content.starts_with('<') && content.ends_with('>') && !is_tag(&content);
            // Any text can give the unknown token.
            if (special || is_markup) && !["<unk>", "[UNK]"].contains(&&*content) {
                openers.extend(content.chars().next());
                for (at, _) in content.char_indices() {
                    endings.insert(content[at..].to_ascii_lowercase());
                }
                cores.insert(core(&content).to_owned());
                tokens.insert(id, content);
            }
        }
        let longest = tokens.values().map(String::len).max().unwrap_or(0);
        Self { tokens, openers, endings, longest, cores, plain: OnceLock::new() }
    }

    /// The first control token among `tokens`.
    pub fn first_in(&self, tokens: &[u32]) -> Option<&str> {
        tokens.iter().find_map(|token| self.tokens.get(token)).map(String::as_str)
    }

    /// Masks every part of `text` that could help to spell a control token. The result has the same
    /// length in bytes, and is nearly always unchanged.
    pub fn mask(&self, text: &str) -> String {
        let is_core = self.cores.contains(core(text));
        let mut masked = String::with_capacity(text.len());
        let start = text.len() - text.trim_start().len();
        for (at, c) in text.char_indices() {
            let is_edge = self.openers.contains(&c)
                || at >= start && self.ends_a_token(&text[start..at + c.len_utf8()]);
            if is_edge || is_core && !c.is_whitespace() {
                masked.extend(std::iter::repeat_n(MASK, c.len_utf8()));
            } else {
                masked.push(c);
            }
        }
        masked
    }

    /// Whether the start of a text could finish a token that the template began. Any other `>`
    /// stays, since a template may split `Home > Kitchen` at it.
    fn ends_a_token(&self, start: &str) -> bool {
        start.len() <= self.longest && self.endings.contains(&start.to_ascii_lowercase())
    }

    /// The tokens of `text`, with no control tokens but those of its `masked` twin, and without
    /// what the tokenizer adds around a text.
    pub fn encode(&self, tokenizer: &Tokenizer, text: &str, masked: &str) -> Result<Vec<u32>> {
        let ids = tokenizer.encode_fast(text, false)?.get_ids().to_vec();
        let found: Vec<_> = ids.iter().filter(|id| self.tokens.contains_key(id)).collect();
        if found.is_empty() {
            return Ok(ids);
        }
        let trusted = self.find(tokenizer, masked);
        if found.into_iter().eq(trusted.iter().map(|(id, _)| id)) {
            return Ok(ids);
        }
        // If the template took another course for the twin, nobody can tell whose a token is.
        if !differs_only_by_masks(text, masked) {
            return Err(
                "the text has part of a control token, and the template acts on that".into()
            );
        }
        self.encode_plainly(tokenizer, text, &trusted)
    }

    /// Each control token that `text` spells, with its bytes and the space that it swallows.
    fn find(&self, tokenizer: &Tokenizer, text: &str) -> Vec<(u32, Range<usize>)> {
        let added = tokenizer.get_added_vocabulary();
        let parts = added.extract_and_normalize(tokenizer.get_normalizer(), text);
        let mut found = Vec::new();
        for (_, (start, end), tokens) in
            parts.get_splits(OffsetReferential::Original, OffsetType::Byte)
        {
            // A look-alike that only the normaliser turns into the token does not count.
            if let Some([token]) = tokens.as_deref()
                && let Some(content) = self.tokens.get(&token.id)
                && text.get(start..end).is_some_and(|spelled| spelled.contains(content))
            {
                found.push((token.id, start..end));
            }
        }
        found
    }

    fn encode_plainly(
        &self,
        tokenizer: &Tokenizer,
        text: &str,
        trusted: &[(u32, Range<usize>)],
    ) -> Result<Vec<u32>> {
        let plain = self.plain.get_or_init(|| self.plain(tokenizer));
        let plain = plain.as_ref().map_err(|error| error.to_string())?;
        let (mut replaced, mut done) = (String::new(), 0);
        for (_, bytes) in trusted {
            replaced.extend([&text[done..bytes.start], &plain.stand_in]);
            done = bytes.end;
        }
        replaced.push_str(&text[done..]);

        let (stand_in, mut trusted) =
            (plain.tokenizer.token_to_id(&plain.stand_in), trusted.iter());
        let mut ids = Vec::new();
        for &id in plain.tokenizer.encode_fast(replaced, false)?.get_ids() {
            if Some(id) == stand_in {
                ids.extend(trusted.next().map(|(id, _)| id));
            } else if let Some(content) = self.tokens.get(&id) {
                // T5's `</s>` is also an ordinary piece of its vocabulary.
                for c in content.chars() {
                    let pieces = tokenizer.get_model().tokenize(&c.to_string())?;
                    ids.extend(pieces.iter().map(|piece| piece.id));
                }
            } else {
                ids.push(id);
            }
        }
        Ok(ids)
    }

    fn plain(&self, tokenizer: &Tokenizer) -> Result<Plain> {
        let stand_in = format!("\u{fdd0}{:032x}", rand::random::<u128>());
        let mut tokenizer = tokenizer.clone();
        tokenizer.add_special_tokens(self.tokens.values().map(|it| AddedToken::from(it, true)))?;
        tokenizer.add_tokens([AddedToken::from(&stand_in, false).normalized(false)])?;
        tokenizer.set_encode_special_tokens(true);
        Ok(Plain { tokenizer, stand_in })
    }
}

fn differs_only_by_masks(text: &str, masked: &str) -> bool {
    let mut pairs = text.bytes().zip(masked.bytes());
    text.len() == masked.len() && pairs.all(|(own, twin)| twin == own || twin == MASK as u8)
}

fn core(token: &str) -> &str {
    token.trim_matches(|c: char| !c.is_alphanumeric())
}

/// What [`is_tag`] accepts, for a tokenizer's own use.
pub(super) const TAG_PATTERN: &str = "<[A-Za-z_|-]*[0-9][A-Za-z0-9_|-]*>";

/// Whether `token` has the form of a Semantic ID's tag, such as `<a_12>`.
pub(super) fn is_tag(token: &str) -> bool {
    let inside = token.strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
    inside.is_some_and(|inside| {
        inside.contains(|c: char| c.is_ascii_digit())
            && inside.chars().all(|c| c.is_ascii_alphanumeric() || "_-|".contains(c))
    })
}
