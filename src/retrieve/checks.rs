//! The limits of a query.

use std::{collections::BTreeMap, fmt::Display, ops::RangeInclusive};

use serde_json::Value;

use super::{
    MAX_CAPS, MAX_EXCLUDED, MAX_HISTORY, MAX_LISTED, MAX_MESSAGES, MAX_NAME_BYTES, MAX_QUERY_BEAM,
    MAX_QUOTAS, MAX_TEXT_BYTES, MAX_TIMEOUT_MS, MAX_TOP_K, MAX_WHERE_BYTES, Query, QueryError,
};
use crate::{
    ExactSearch,
    catalog::MAX_ID_LENGTH,
    device::boosts,
    search::{PENALTIES, TEMPERATURES},
};

impl Query {
    /// Checks the query's fields against their fixed limits, such as the constants of [this
    /// module](super). It needs no model or index.
    pub fn check(&self) -> Result<(), QueryError> {
        if self.id.as_ref().is_some_and(|id| !is_id(id)) {
            let reason = format!("must be an integer, or a string of up to {MAX_NAME_BYTES} bytes");
            return Err(QueryError::invalid("id", reason));
        }
        within("top_k", self.top_k, 1..=MAX_TOP_K)?;
        within("beam", self.beam, 1..=MAX_QUERY_BEAM)?;
        within("widths", self.widths.iter().flatten().copied(), 1..=MAX_QUERY_BEAM)?;
        within("caps", self.caps.iter().flat_map(BTreeMap::values).copied(), 1..=MAX_TOP_K)?;
        within("budget", self.budget, 1..=ExactSearch::MAX_BUDGET)?;
        within("length_penalty", self.length_penalty, PENALTIES)?;
        within("temperature", self.temperature, TEMPERATURES)?;
        within("timeout_ms", self.timeout_ms, 1..=MAX_TIMEOUT_MS)?;
        // A client that has no key for a user might send an empty one for them all.
        if self.cache_key.as_ref().is_some_and(String::is_empty) {
            return Err(QueryError::invalid("cache_key", "is empty: leave it out"));
        }
        if let (Some(beam), Some(top_k)) = (self.beam, self.top_k)
            && beam < top_k
        {
            let reason = format!("must be at least top_k, which is {top_k}, got {beam}");
            return Err(QueryError::invalid("beam", reason));
        }
        self.check_messages()?;
        let longest = |names: &Option<Vec<String>>| names.iter().flatten().map(String::len).max();
        let quotas = self.quotas.as_deref().unwrap_or_default();
        let conditions = quotas.iter().map(|quota| quota.condition.len()).sum();
        let attributes = self.caps.iter().flat_map(BTreeMap::keys).map(String::len);
        let sizes = [
            ("caps", self.caps.as_ref().map(BTreeMap::len), MAX_CAPS, "attributes"),
            ("caps", attributes.max(), MAX_NAME_BYTES, "bytes in one attribute"),
            ("quotas", Some(quotas.len()), MAX_QUOTAS, "entries"),
            ("quotas", Some(conditions), MAX_WHERE_BYTES, "bytes of conditions"),
            ("history", self.history.as_ref().map(Vec::len), MAX_HISTORY, "items"),
            ("history", longest(&self.history), MAX_NAME_BYTES, "bytes in one name"),
            ("exclude", self.exclude.as_ref().map(Vec::len), MAX_EXCLUDED, "items"),
            ("exclude", longest(&self.exclude), MAX_NAME_BYTES, "bytes in one name"),
            (self.text_field().unwrap_or("text"), Some(self.text_bytes()), MAX_TEXT_BYTES, "bytes"),
            ("messages", self.messages.as_ref().map(Vec::len), MAX_MESSAGES, "entries"),
            ("where", self.condition.as_ref().map(String::len), MAX_WHERE_BYTES, "bytes"),
            ("cache_key", self.cache_key.as_ref().map(String::len), MAX_NAME_BYTES, "bytes"),
            ("prefix", self.prefix.as_ref().map(Vec::len), MAX_ID_LENGTH, "codes"),
            ("widths", self.widths.as_ref().map(Vec::len), MAX_ID_LENGTH, "levels"),
            ("allow", self.allow.as_ref().map(Vec::len), MAX_LISTED, "items"),
            ("allow", longest(&self.allow), MAX_NAME_BYTES, "bytes in one name"),
            ("boost", self.boost.as_ref().map(BTreeMap::len), MAX_LISTED, "items"),
            (
                "boost",
                self.boosted().map(|(name, _)| name.len()).max(),
                MAX_NAME_BYTES,
                "bytes in one name",
            ),
            (
                "boost_by",
                self.boost_by.as_ref().map(|by| by.attribute.len()),
                MAX_NAME_BYTES,
                "bytes in its attribute",
            ),
        ];
        for (field, size, limit, unit) in sizes {
            if let Some(got) = size.filter(|&got| got > limit) {
                let reason = format!("has {got} {unit}; the limit is {limit}");
                return Err(QueryError::invalid(field, reason));
            }
        }
        let kept = quotas.iter().fold(0, |sum: usize, quota| sum.saturating_add(quota.at_least));
        if kept > self.wanted() {
            let reason = format!("keep {kept} places, and top_k is {}", self.wanted());
            return Err(QueryError::invalid("quotas", reason));
        }
        match self.boosted().find(|&(_, &amount)| !boosts::is_boost(amount)) {
            Some((name, &amount)) => {
                Err(QueryError::invalid("boost", boosts::refusal(name, amount)))
            }
            None => Ok(()),
        }
    }

    fn check_messages(&self) -> Result<(), QueryError> {
        // A template writes the role as it is, so any other could forge a turn.
        const ROLES: [&str; 5] = ["system", "developer", "user", "assistant", "tool"];
        let Some(messages) = &self.messages else { return Ok(()) };
        let reason = if self.text.is_some() {
            "does not go with `text`".into()
        } else if messages.iter().any(|message| !ROLES.contains(&&*message.role)) {
            format!("each role must be one of {}", ROLES.join(", "))
        } else if messages.last().is_none_or(|last| last.role == "assistant") {
            "must end with the turn that the assistant answers".into()
        } else {
            return Ok(());
        };
        Err(QueryError::invalid("messages", reason))
    }
}

/// Whether `id` is a valid query `id`: an integer or a short string. Any other number might not
/// come back as it was sent.
pub(super) fn is_id(id: &Value) -> bool {
    id.is_i64() || id.is_u64() || id.as_str().is_some_and(|id| id.len() <= MAX_NAME_BYTES)
}

fn within<T: PartialOrd + Display>(
    field: &str,
    values: impl IntoIterator<Item = T>,
    limits: RangeInclusive<T>,
) -> Result<(), QueryError> {
    let Some(got) = values.into_iter().find(|got| !limits.contains(got)) else { return Ok(()) };
    let reason = format!("must be from {} to {}, got {got}", limits.start(), limits.end());
    Err(QueryError::invalid(field, reason))
}
