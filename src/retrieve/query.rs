//! A query, as it is serialised to JSON.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    DEFAULT_TOP_K, Message, QueryError,
    checks::is_id,
    names::{by_name, names},
};

/// The search algorithm that finds a query's items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Search {
    /// The search that suits the model. A checkpoint gets an exact search with a small budget,
    /// unless the query sets a beam, widths or sampling. Everything else gets a beam search.
    #[default]
    Auto,
    /// Beam search, which may miss some of the best items.
    Beam,
    /// Exact search, which finds the true best items as far as its budget allows.
    Exact,
}

/// What a query predicts: the next item or the next visit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Next {
    /// The item that comes straight after the history, as for a basket that is being filled.
    #[default]
    Item,
    /// The items of the user's next visit, as for a home page or an email.
    Visit,
}

/// A boost for every item, from one of its attributes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BoostBy {
    /// The name of an attribute that holds a number or a date. A date counts as the days since the
    /// catalogue's earliest. An item without a value gets no boost.
    pub attribute: String,
    /// The factor that the attribute's value is multiplied by.
    pub weight: f64,
}

/// A number of places in the hits that are reserved for items that meet a condition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Quota {
    /// A condition on the items' attributes.
    #[serde(rename = "where")]
    pub condition: String,
    /// How many hits should meet the condition. If too few items do, other items get the places.
    pub at_least: usize,
}

/// A request for items. It has `history`, `text` or both, whichever the model reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
#[must_use]
pub struct Query {
    /// A string or an integer that comes back in the answer, or in the error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Value>,
    /// The names of the items in the user's history, oldest first. Unknown names are skipped and
    /// listed in the answer.
    #[serde(default, deserialize_with = "names", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 10000))]
    pub history: Option<Vec<String>>,
    /// The question, for a model that reads text.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_length = 65536))]
    pub text: Option<String>,
    /// Chat messages for the checkpoint's chat template, in place of `text`. The answer is the
    /// chat's next turn.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(min_items = 1, max_items = 256))]
    pub messages: Option<Vec<Message>>,
    /// What to predict: `item`, which is the default, or `visit`, which needs a recommender whose
    /// log had dates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<Next>,
    /// The most items to return. The default is 10, or `beam` if that is smaller.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 1024))]
    pub top_k: Option<usize>,
    /// A condition on the items' attributes, such as `price_gbp < 5`.
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_length = 16384))]
    pub condition: Option<String>,
    /// Names of items to leave out. Names that the index does not have are ignored.
    #[serde(default, deserialize_with = "names", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 10000))]
    pub exclude: Option<Vec<String>>,
    /// Whether to leave out the items of `history` too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exclude_seen: Option<bool>,
    /// For each of up to 8 attributes, the most hits that may share one value of that attribute.
    #[serde(default, deserialize_with = "by_name", skip_serializing_if = "Option::is_none")]
    pub caps: Option<BTreeMap<String, usize>>,
    /// Places in the hits that are reserved for items that meet a condition. Together they are at
    /// most `top_k`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 8))]
    pub quotas: Option<Vec<Quota>>,
    /// Codes with which every hit's ID must begin.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 1024))]
    pub prefix: Option<Vec<u32>>,
    /// The beam width, at least `top_k`. The default is the model's, or `top_k` if that is larger.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 1024))]
    pub beam: Option<usize>,
    /// The search algorithm: `auto`, `beam` or `exact`. The default is the retriever's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub search: Option<Search>,
    /// The most rows of the model that an exact search may spend on its proof.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 65536))]
    pub budget: Option<usize>,
    /// Names of the only items to search. Unknown names are skipped and listed in the answer.
    #[serde(default, deserialize_with = "names", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 10000))]
    pub allow: Option<Vec<String>>,
    /// Amounts from -1,000 to 1,000 to add to items' scores, by name, for up to 10,000 items.
    /// Unknown names are skipped and listed in the answer.
    #[serde(default, deserialize_with = "by_name", skip_serializing_if = "Option::is_none")]
    pub boost: Option<BTreeMap<String, f32>>,
    /// An amount to add to the score of every item, taken from one of its attributes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boost_by: Option<BoostBy>,
    /// The beam width at each of the first levels, each from 1 to 1,024.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 1024))]
    pub widths: Option<Vec<usize>>,
    /// The exponent of the length penalty: hits are ranked by their log-probability divided by the
    /// ID's length to this power.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = -10, maximum = 10))]
    pub length_penalty: Option<f32>,
    /// A seed that turns on sampling: the hits are drawn at random, and the same seed draws the
    /// same hits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    /// A temperature that turns on sampling: the hits are drawn at random. With `seed` the default
    /// is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 0.001, maximum = 1000))]
    pub temperature: Option<f32>,
    /// The time limit in milliseconds. When it runs out, an exact search returns what it has, and
    /// any other search fails.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 86400000))]
    pub timeout_ms: Option<u64>,
    /// A secret key for the prefix cache, such as one for each user. Prompts with the same key
    /// reuse the computation of the start that they share.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(min_length = 1, max_length = 1024))]
    pub cache_key: Option<String>,
    /// The items that were cut off the start of `history` to fit its limit. They still count as
    /// seen.
    #[serde(skip)]
    pub(crate) older_history: Vec<String>,
}

impl Query {
    /// Creates a query for what follows these items, given oldest first.
    pub fn from_history(items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { history: Some(items.into_iter().map(Into::into).collect()), ..Self::default() }
    }

    /// Creates a query for a model that reads text.
    pub fn from_text(text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..Self::default() }
    }

    /// Creates a query from chat messages, for a checkpoint that has a chat template.
    pub fn from_messages(messages: impl IntoIterator<Item = Message>) -> Self {
        Self { messages: Some(messages.into_iter().collect()), ..Self::default() }
    }

    /// Reads one JSON object and [checks](Self::check) it. An error names the field.
    pub fn from_json(json: &[u8]) -> Result<Self, QueryError> {
        #[derive(Deserialize)]
        struct OnlyId {
            id: Value,
        }
        Self::parse(json).map_err(|error| {
            let id = serde_json::from_slice(json).ok().map(|OnlyId { id }| id).filter(is_id);
            error.with_id(id.filter(|_| is_object(json)))
        })
    }

    fn parse(json: &[u8]) -> Result<Self, QueryError> {
        if !is_object(json) {
            return Err(QueryError::malformed("a query must be a JSON object"));
        }
        let mut deserializer = serde_json::Deserializer::from_slice(json);
        let query: Self = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
            match error.path().iter().next() {
                Some(serde_path_to_error::Segment::Map { key }) => {
                    QueryError::invalid(key, error.inner())
                }
                _ => QueryError::malformed(error.inner()),
            }
        })?;
        deserializer.end().map_err(QueryError::malformed)?;
        query.check().map(|()| query)
    }

    /// Sets a string or an integer to come back in the answer.
    pub fn id(mut self, id: impl Into<Value>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// Sets whether to predict the next item or the next visit.
    pub fn next(mut self, next: Next) -> Self {
        self.next = Some(next);
        self
    }

    /// Sets the most items to return.
    pub fn top_k(mut self, top_k: usize) -> Self {
        self.top_k = Some(top_k);
        self
    }

    /// Allows only the items that meet `condition`.
    pub fn matching(mut self, condition: impl Into<String>) -> Self {
        self.condition = Some(condition.into());
        self
    }

    /// Adds these items to the list of items to leave out.
    pub fn exclude(mut self, items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.exclude.get_or_insert_default().extend(items.into_iter().map(Into::into));
        self
    }

    /// Leaves the items of the history out of the hits.
    pub fn exclude_seen(mut self) -> Self {
        self.exclude_seen = Some(true);
        self
    }

    /// Allows at most `at_most` hits for each value of `attribute`.
    pub fn cap(mut self, attribute: impl Into<String>, at_most: usize) -> Self {
        self.caps.get_or_insert_default().insert(attribute.into(), at_most);
        self
    }

    /// Reserves `at_least` places in the hits for items that meet `condition`.
    pub fn quota(mut self, condition: impl Into<String>, at_least: usize) -> Self {
        self.quotas.get_or_insert_default().push(Quota { condition: condition.into(), at_least });
        self
    }

    /// Allows only IDs that begin with these codes.
    pub fn prefix(mut self, codes: impl IntoIterator<Item = u32>) -> Self {
        self.prefix = Some(codes.into_iter().collect());
        self
    }

    /// Sets the beam width.
    pub fn beam(mut self, beam: usize) -> Self {
        self.beam = Some(beam);
        self
    }

    /// Sets the search algorithm.
    pub fn search(mut self, search: Search) -> Self {
        self.search = Some(search);
        self
    }

    /// Restricts the search to these items. Repeated calls add to the list.
    pub fn allow(mut self, items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allow.get_or_insert_default().extend(items.into_iter().map(Into::into));
        self
    }

    /// Adds an amount to the score of each of these items. An item's amounts add up.
    pub fn boost(mut self, amounts: impl IntoIterator<Item = (impl Into<String>, f32)>) -> Self {
        let boost = self.boost.get_or_insert_default();
        for (item, amount) in amounts {
            *boost.entry(item.into()).or_default() += amount;
        }
        self
    }

    /// Adds `weight` times an attribute to the score of every item.
    pub fn boost_by(mut self, attribute: impl Into<String>, weight: f64) -> Self {
        self.boost_by = Some(BoostBy { attribute: attribute.into(), weight });
        self
    }

    /// The name of the field that holds the query's text: `messages`, `text` or neither.
    pub(super) fn text_field(&self) -> Option<&'static str> {
        self.messages.as_ref().map(|_| "messages").or(self.text.as_ref().map(|_| "text"))
    }

    /// The total length of the text and the messages, in bytes.
    pub(crate) fn text_bytes(&self) -> usize {
        let contents = self.messages.iter().flatten().map(|message| &message.content);
        self.text.iter().chain(contents).map(String::len).sum()
    }

    pub(super) fn boosted(&self) -> impl Iterator<Item = (&String, &f32)> {
        self.boost.iter().flatten()
    }

    /// The items that are left out for being in the history.
    pub(super) fn seen(&self) -> impl Iterator<Item = &String> {
        let query = (self.exclude_seen == Some(true)).then_some(self);
        query.into_iter().flat_map(|it| it.history.iter().flatten().chain(&it.older_history))
    }

    /// Whether it has a cap or a quota, so that its list is [selected](super::selection).
    pub(super) fn selects(&self) -> bool {
        self.caps.iter().flatten().next().is_some() || self.quotas.iter().flatten().next().is_some()
    }

    /// The number of items in `history`, `exclude`, `allow` and `boost`.
    pub(super) fn listed(&self) -> usize {
        let lists = [&self.history, &self.exclude, &self.allow].into_iter().flatten();
        lists.map(Vec::len).sum::<usize>() + self.boosted().count()
    }

    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.timeout_ms.map(Duration::from_millis)
    }

    /// The number of items to return. A narrow beam lowers the default.
    pub(crate) fn wanted(&self) -> usize {
        self.top_k.unwrap_or(DEFAULT_TOP_K.min(self.beam.unwrap_or(DEFAULT_TOP_K)))
    }
}

/// Whether `json` starts an object. Serde would also accept a list, as the fields in order.
fn is_object(json: &[u8]) -> bool {
    json.trim_ascii_start().starts_with(b"{")
}
