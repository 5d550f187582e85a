//! From keyword arguments to the crate's builders.

use serde::de::DeserializeOwned;

/// Reads keyword arguments from JSON. An error begins with the one that is to blame.
pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    // Through a value, so that no error has a line and a column of JSON that the user never saw.
    let value: serde_json::Value = serde_json::from_str(json).map_err(|error| error.to_string())?;
    serde_path_to_error::deserialize(value).map_err(|error| error.to_string())
}

/// `builder` with `value` set, if there is one.
pub fn with<B, T>(builder: B, value: Option<T>, set: impl FnOnce(B, T) -> B) -> B {
    match value {
        Some(value) => set(builder, value),
        None => builder,
    }
}
