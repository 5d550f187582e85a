//! The added tokens of a slow tokenizer, gathered from its files in the order that it reads them.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::{Value, json};
use tokenizers::AddedToken;

use super::class::{ADDED_FILE, Class, DECLARED, MORE_SPECIAL, Options};
use crate::{
    Error,
    table::excerpt,
    text::{added::with_flags, settings::content},
};

/// The roles of special tokens, in the order in which tokens that the vocabulary lacks are
/// numbered.
const ROLES: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];
const MAX_EXTRA_IDS: u64 = 100_000;

#[derive(Default)]
pub(super) struct Added {
    pub tokens: BTreeMap<u32, AddedToken>,
    /// The texts of the tokens that have a role, or are listed as special.
    pub named: Vec<String>,
    roles: HashMap<&'static str, (String, u32)>,
}

/// A token that the settings, or the class's defaults, call special.
struct Named {
    role: Option<&'static str>,
    token: AddedToken,
    /// Whether its flags replace those of an added token with the same text.
    overrides: bool,
}

impl Added {
    /// `vocab` has the model's tokens in order.
    pub fn new(options: &Options, vocab: &[String]) -> Result<Self, Error> {
        let (mut added, mut named) = (Self::default(), named(options)?);
        if options.class == Class::T5 {
            added.add_sentinels(options, vocab.len() as u32, &mut named)?;
        }
        added.add_numbered(options)?;

        let mut ids: HashMap<_, _> = vocab.iter().cloned().zip(0..).collect();
        ids.extend(added.tokens.iter().map(|(&id, token)| (token.content.clone(), id)));
        let mut seen = HashSet::new();
        for Named { role, token, overrides } in named {
            let (text, next) = (token.content.clone(), ids.len() as u32);
            let id = *ids.entry(text.clone()).or_insert(next);
            added.roles.extend(role.map(|role| (role, (text.clone(), id))));
            if seen.insert(text.clone()) {
                let own = added.tokens.entry(id).or_insert_with(|| token.clone());
                if own.content != text {
                    let (own, text) = (excerpt(&own.content), excerpt(&text));
                    return Err(options.error(format!("{own} and {text} are both token {id}")));
                }
                *own = if overrides { token } else { own.clone() }.special(true);
                added.named.push(text);
            }
        }
        Ok(added)
    }

    /// T5's `<extra_id_0>` and so on, which count down from the end of the vocabulary.
    fn add_sentinels(
        &mut self,
        options: &Options,
        pieces: u32,
        named: &mut Vec<Named>,
    ) -> Result<(), Error> {
        let count = options.values.get("extra_ids").cloned().unwrap_or(100.into());
        let refuse = || options.expected(&format!("0 to {MAX_EXTRA_IDS}"), "extra_ids", &count);
        let count =
            count.as_u64().filter(|&count| count <= MAX_EXTRA_IDS).ok_or_else(refuse)? as u32;
        let sentinel = |number| AddedToken::from(format!("<extra_id_{number}>"), true);

        let is_listed = |it: &&Named| it.role.is_none() && it.token.content.contains("<extra_id_");
        let listed = named.iter().filter(is_listed).map(|it| &it.token.content);
        let listed = HashSet::<_>::from_iter(listed).len() as u32;
        if listed == 0 {
            let unlisted = |number| Named { role: None, token: sentinel(number), overrides: false };
            named.extend((0..count).map(unlisted));
        } else if listed != count && (count > 0 || listed > pieces) {
            let cause = format!("`extra_ids` is {count}, but `{MORE_SPECIAL}` lists {listed}");
            return Err(options.error(cause));
        }
        // After a list without them, they are numbered like any other new token.
        let has_list = options.values.get(MORE_SPECIAL).is_some_and(Value::is_array);
        for number in 0..if has_list { listed } else { count } {
            let token = sentinel(number).lstrip(true).rstrip(true);
            self.tokens.insert(pieces + count - 1 - number, token);
        }
        Ok(())
    }

    fn add_numbered(&mut self, options: &Options) -> Result<(), Error> {
        if let Some(declared) = options.values.get(DECLARED) {
            let refuse = |got| options.expected("tokens by their number", DECLARED, got);
            for (id, saved) in declared.as_object().ok_or_else(|| refuse(declared))? {
                let (id, token) = id.parse().ok().zip(token(saved)).ok_or_else(|| refuse(saved))?;
                self.tokens.insert(id, token);
            }
        }
        if let Some(numbered) = &options.numbered {
            let refuse = |got| options.expected("a number for each token", ADDED_FILE, got);
            let mut taken = HashMap::new();
            for (text, id) in numbered.as_object().ok_or_else(|| refuse(numbered))? {
                let number = id.as_u64().and_then(|id| u32::try_from(id).ok());
                let id = number.ok_or_else(|| refuse(id))?;
                if let Some(other) = taken.insert(id, text) {
                    let both = format!("{} and {}", excerpt(other), excerpt(text));
                    return Err(options.error(format!("{both} are both {id} in {ADDED_FILE}")));
                }
                let strips = options.strips_numbered;
                self.tokens.insert(id, AddedToken::from(text, false).lstrip(strips).rstrip(strips));
            }
        }
        Ok(())
    }

    /// `tokenizers` numbers added tokens itself, whatever its file says, so it must agree.
    pub fn check(&self, options: &Options, vocab: &[String]) -> Result<(), Error> {
        let mut ids: HashMap<_, _> = vocab.iter().zip(0..).collect();
        for (&id, token) in &self.tokens {
            let (text, next) = (excerpt(&token.content), ids.len() as u32);
            let due = *ids.entry(&token.content).or_insert(next);
            let fault = match () {
                () if token.content.is_empty() => format!("the added token {id} is empty"),
                () if token.single_word => {
                    format!("the added token {text} sets `single_word`, which is not supported")
                }
                () if id != due => format!(
                    "the added token {text} has the number {id}, but after the {} tokens of {} \
                     it would be {due}: the files are not of one tokenizer",
                    vocab.len(),
                    options.class.file()
                ),
                () => continue,
            };
            return Err(options.error(fault));
        }
        Ok(())
    }

    /// The text and number of a token that must exist, such as the `eos_token`.
    pub fn role(&self, role: &str, options: &Options) -> Result<(&str, u32), Error> {
        let missing = || options.error(format!("it needs a `{role}`, and its settings name none"));
        self.roles.get(role).map(|(text, id)| (text.as_str(), *id)).ok_or_else(missing)
    }

    /// The slow classes ignore a token's own `normalized`.
    pub fn to_json(&self, normalized: bool) -> Vec<Value> {
        let entry = |(&id, token): (&u32, &AddedToken)| {
            let mut entry = json!(token.clone().normalized(normalized));
            entry["id"] = id.into();
            entry
        };
        self.tokens.iter().map(entry).collect()
    }
}

fn named(options: &Options) -> Result<Vec<Named>, Error> {
    let is_declared = options.values.contains_key(DECLARED);
    let mut named = Vec::new();
    for role in ROLES {
        let default = options.class.default_token(role).into();
        let own = options.values.get(role);
        let saved = own.unwrap_or(&default);
        if saved.is_null() || content(saved) == Some("") {
            continue;
        }
        let mut token = token(saved).ok_or_else(|| options.expected("a token", role, saved))?;
        token.lstrip |= options.class == Class::Bart && role == "mask_token" && saved.is_string();
        named.push(Named { role: Some(role), token, overrides: own.is_none() || !is_declared });
    }
    for key in [MORE_SPECIAL, "extra_special_tokens"] {
        let listed = match options.values.get(key) {
            None | Some(Value::Null) => Vec::new(),
            Some(Value::Array(tokens)) => tokens.iter().collect(),
            Some(Value::Object(tokens)) => tokens.values().collect(),
            Some(other) => return Err(options.expected("a list", key, other)),
        };
        for saved in listed {
            let token = token(saved).ok_or_else(|| options.expected("a token", key, saved))?;
            named.push(Named { role: None, token, overrides: saved.is_object() });
        }
    }
    Ok(named)
}

fn token(saved: &Value) -> Option<AddedToken> {
    content(saved).map(|text| with_flags(text, saved))
}
