//! What the cells of a pair say: a query in text or in messages, and the items that answer it.

use serde_json::Value;

use super::{PairOptions, QueryLists, layout::ITEM_KEYS};
use crate::{
    catalog::spelling,
    table::{
        Line, Readings, Result, list,
        message::{Message, messages},
    },
};

/// No ID is spelled with more bytes, and a prompt need not be tokenised to see that it is none.
const MAX_ID_BYTES: usize = 1024;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Asked {
    /// The query, or the last of its messages.
    pub text: String,
    pub messages: Option<Vec<Message>>,
    /// What the assistant said after them.
    pub answer: Option<String>,
}

impl Asked {
    pub fn text(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }
}

/// The queries in a cell.
pub(super) fn queries(row: Line, column: usize, lists: Option<QueryLists>) -> Result<Vec<Asked>> {
    let value = row.nested(column).or_else(|| list::spelled(row.get(column)));
    let Some(value) = value.filter(|_| lists != Some(QueryLists::Text)) else {
        return Ok(vec![Asked::text(row.filled(column, "a query")?)]);
    };
    let refuse = || {
        let error = row.refusal(column, "a query as text, as a list of texts or as chat messages");
        error.advising("--query-lists text keeps the brackets of a text")
    };
    if let Some(mut messages) = messages(&value) {
        let answer =
            messages.pop_if(|last| last.role == "assistant").map(|last| last.content.trim().into());
        let text = messages.last().ok_or_else(refuse)?.content.clone();
        return Ok(vec![Asked { text, messages: Some(messages), answer }]);
    }
    let texts =
        value.as_array().and_then(|all| all.iter().map(|it| it.as_str().map(str::trim)).collect());
    let texts: Vec<_> =
        texts.filter(|all: &Vec<&str>| !all.is_empty() && !all.contains(&"")).ok_or_else(refuse)?;
    let is_joined = Readings::of(format!("this list of {} texts", texts.len()))
        .or(
            texts.len() > 1 && lists != Some(QueryLists::Each),
            true,
            "one query",
            "--query-lists join",
        )
        .or(lists != Some(QueryLists::Join), false, "a query each", "--query-lists each")
        .settle()
        .map_err(|error| error.at(row.place(column)))?;
    Ok(if is_joined {
        vec![Asked::text(texts.join(" "))]
    } else {
        texts.into_iter().map(Asked::text).collect()
    })
}

/// The names in a list or a record.
pub(super) fn answers(cell: &str) -> Option<Vec<String>> {
    // The KILT benchmark also lists answers in words, which name no page.
    let has_item = |it: &Value| it.get("answer").is_none() || it.get("provenance").is_some();
    let listed = list::bracketed(cell).map(|all| all.into_iter().filter(has_item).collect());
    let values = listed.or_else(|| Some(vec![list::parse(cell)?]))?;
    let (mut names, mut seen) = (list::names(values, ITEM_KEYS)?, std::collections::HashSet::new());
    names.retain(|name| seen.insert(name.clone()));
    Some(names)
}

impl PairOptions {
    /// The item that an answer names, with quotes or without, or else the first whose ID it spells.
    pub(super) fn item_of(&self, answer: &str) -> Option<u32> {
        let items = self.catalog.as_ref()?;
        let bare = answer
            .strip_prefix('"')
            .and_then(|rest| rest.strip_suffix('"'))
            .map_or(answer, str::trim);
        items.find(answer).or_else(|| items.find(bare)).or_else(|| {
            let index = self.index.as_ref().filter(|_| bare.len() <= MAX_ID_BYTES)?;
            let first_with =
                |id: &[u32]| index.items_at(index.transitions().find(id)?).first().copied();
            #[cfg(feature = "text")]
            if let Some(tokenizer) = &self.tokenizer {
                let spelled = |text| first_with(&tokenizer.encode_id(text).ok()?);
                return spelled(bare).or_else(|| spelled(spelling::unwrapped(bare)));
            }
            let mut id = Vec::new();
            let has_codes = index.label("tokenizer").is_none() && spelling::is_id(bare);
            spelling::parse_id(bare, &mut id)
                .ok()
                .filter(|()| has_codes)
                .and_then(|()| first_with(&id))
        })
    }
}
