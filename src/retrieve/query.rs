//! A query as JSON carries it, and its limits.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{
    DEFAULT_TOP_K, MAX_EXCLUDED, MAX_HISTORY, MAX_NAME_BYTES, MAX_QUERY_BEAM, MAX_TEXT_BYTES,
    MAX_TOP_K, MAX_WHERE_BYTES, QueryError,
};
use crate::catalog::MAX_ID_LENGTH;

/// What to retrieve. It has `history`, `text` or both, whichever the model reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
#[must_use]
pub struct Query {
    /// Item names, oldest first. Unknown ones are skipped and named in the answer.
    #[serde(default, deserialize_with = "names", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 10000))]
    pub history: Option<Vec<String>>,
    /// The question, for a model that reads text.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_length = 65536))]
    pub text: Option<String>,
    /// The most items to return. The default is 10, or `beam` if that is smaller.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 1000))]
    pub top_k: Option<usize>,
    /// A condition on the items' attributes, such as `price_gbp < 5`.
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_length = 16384))]
    pub condition: Option<String>,
    /// Names of items to leave out. Those that the index does not have are ignored.
    #[serde(default, deserialize_with = "names", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 10000))]
    pub exclude: Option<Vec<String>>,
    /// Codes with which every hit's ID must begin.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(max_items = 1024))]
    pub prefix: Option<Vec<u32>>,
    /// The beam width, at least `top_k`. The default is the model's, or `top_k` if that is larger.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "http", schema(minimum = 1, maximum = 1000))]
    pub beam: Option<usize>,
}

impl Query {
    /// A query for what follows these items, oldest first.
    pub fn from_history(items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { history: Some(items.into_iter().map(Into::into).collect()), ..Self::default() }
    }

    /// A query for a model that reads text.
    pub fn from_text(text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), ..Self::default() }
    }

    /// Reads one JSON object and [checks](Self::check) it. An error names the field.
    pub fn from_json(json: &[u8]) -> Result<Self, QueryError> {
        // Serde would also take a list, as the fields in order.
        if !json.trim_ascii_start().starts_with(b"{") {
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

    /// Leaves out these items too.
    pub fn exclude(mut self, items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.exclude.get_or_insert_default().extend(items.into_iter().map(Into::into));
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

    /// Checks the limits that are this module's constants. It needs no model or index.
    pub fn check(&self) -> Result<(), QueryError> {
        for (field, value, limit) in
            [("top_k", self.top_k, MAX_TOP_K), ("beam", self.beam, MAX_QUERY_BEAM)]
        {
            if let Some(got) = value.filter(|got| !(1..=limit).contains(got)) {
                let reason = format!("must be from 1 to {limit}, got {got}");
                return Err(QueryError::invalid(field, reason));
            }
        }
        if let (Some(beam), Some(top_k)) = (self.beam, self.top_k)
            && beam < top_k
        {
            let reason = format!("must be at least top_k, which is {top_k}, got {beam}");
            return Err(QueryError::invalid("beam", reason));
        }
        let longest = |names: &Option<Vec<String>>| names.iter().flatten().map(String::len).max();
        let sizes = [
            ("history", self.history.as_ref().map(Vec::len), MAX_HISTORY, "items"),
            ("history", longest(&self.history), MAX_NAME_BYTES, "bytes in one name"),
            ("exclude", self.exclude.as_ref().map(Vec::len), MAX_EXCLUDED, "items"),
            ("exclude", longest(&self.exclude), MAX_NAME_BYTES, "bytes in one name"),
            ("text", self.text.as_ref().map(String::len), MAX_TEXT_BYTES, "bytes"),
            ("where", self.condition.as_ref().map(String::len), MAX_WHERE_BYTES, "bytes"),
            ("prefix", self.prefix.as_ref().map(Vec::len), MAX_ID_LENGTH, "codes"),
        ];
        for (field, size, limit, unit) in sizes {
            if let Some(got) = size.filter(|&got| got > limit) {
                let reason = format!("has {got} {unit}; the limit is {limit}");
                return Err(QueryError::invalid(field, reason));
            }
        }
        Ok(())
    }

    /// The number of items to return. A narrow beam lowers the default.
    pub(super) fn wanted(&self) -> usize {
        self.top_k.unwrap_or(DEFAULT_TOP_K.min(self.beam.unwrap_or(DEFAULT_TOP_K)))
    }
}

pub(crate) fn names<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    let names = Option::<Vec<Name>>::deserialize(deserializer)?;
    Ok(names.map(|names| names.into_iter().map(|name| name.0).collect()))
}

/// A name in JSON: a string, or an integer that stands for its digits.
struct Name(String);

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NameVisitor).map(Self)
    }
}

struct NameVisitor;

impl de::Visitor<'_> for NameVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name, as a string or an integer")
    }

    fn visit_str<E>(self, name: &str) -> Result<String, E> {
        Ok(name.into())
    }

    fn visit_u64<E>(self, name: u64) -> Result<String, E> {
        Ok(name.to_string())
    }

    fn visit_i64<E>(self, name: i64) -> Result<String, E> {
        Ok(name.to_string())
    }
}
