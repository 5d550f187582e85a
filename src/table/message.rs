//! Chat messages, as queries and files have them.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// One turn of a chat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Message {
    /// `system`, `developer`, `user`, `assistant` or `tool`.
    pub role: String,
    /// What was said.
    pub content: String,
}

impl Message {
    /// Creates a message from `role` with the text `content`.
    pub fn new(role: impl Into<String>, content: impl Into<String>) -> Self {
        Self { role: role.into(), content: content.into() }
    }
}

/// The messages in a list, with OpenAI's keys or with ShareGPT's. `None` if it holds anything else.
pub(crate) fn messages(list: &Value) -> Option<Vec<Message>> {
    let message = |turn: &Value| {
        let role = match turn.get("role").or(turn.get("from"))?.as_str()? {
            "human" => "user",
            "gpt" => "assistant",
            role => role,
        };
        let content = match turn.get("content").or(turn.get("value"))? {
            Value::Array(parts) => parts.iter().map(|part| part["text"].as_str()).collect(),
            text => text.as_str().map(String::from),
        };
        Some(Message::new(role, content?))
    };
    list.as_array().filter(|turns| !turns.is_empty())?.iter().map(message).collect()
}
