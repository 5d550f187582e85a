//! The globals, filters and tests that `apply_chat_template` of `transformers` gives a chat
//! template, and that MiniJinja lacks.

use std::{collections::BTreeMap, fmt::Write, time::SystemTime};

use chrono::{DateTime, Utc};
use minijinja::{
    Environment, Error, ErrorKind, Value,
    value::{Kwargs, ValueKind},
};

use super::{Tokenizer, saved::ROLES};

/// Nesting beyond this is a value that holds itself.
const MAX_DEPTH: usize = 128;

pub(super) fn environment(
    source: &str,
    variables: &BTreeMap<String, serde_json::Value>,
    tokenizer: &Tokenizer,
) -> Result<Environment<'static>, crate::Error> {
    let mut environment = Environment::new();
    for (role, _) in ROLES {
        if source.contains(role)
            && let Some(token) = tokenizer.parts.settings.special_token(role)?
        {
            environment.add_global(role, token);
        }
    }
    environment.add_global("add_generation_prompt", true);
    environment.add_global("tools", ());
    environment.add_global("documents", ());
    for (name, value) in variables {
        environment.add_global(name.clone(), from_json(value));
    }
    environment.add_function("raise_exception", |message: String| -> Result<Value, Error> {
        Err(invalid(message))
    });
    environment.add_function("strftime_now", strftime_now);
    environment.add_filter("tojson", tojson);
    // These four differ from Python's for `none`, for what is undefined, or for a text.
    environment.add_test("iterable", |value: &Value| !value.is_none() && value.try_iter().is_ok());
    environment.add_test("sequence", |value: &Value| value.is_undefined() || value.len().is_some());
    for name in ["length", "count"] {
        environment.add_filter(name, |value: &Value| {
            let length = value.len().or(value.is_undefined().then_some(0));
            length.ok_or_else(|| invalid(format!("a value of type {} has no length", value.kind())))
        });
    }
    Ok(environment)
}

/// `{% generation %}` only marks the assistant's part for training, and is otherwise a `with`.
pub(super) fn without_generation_marks(source: &str) -> String {
    let statement = |part: &str| {
        let inside = part.split_once("%}").map(|(inside, _)| {
            inside.trim_matches(|c: char| c.is_whitespace() || "-+".contains(c))
        });
        match inside {
            Some("generation" | "endgeneration") => part.replacen("generation", "with", 1),
            _ => part.into(),
        }
    };
    Vec::from_iter(source.split("{%").map(statement)).join("{%")
}

fn from_json(value: &serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match value {
        Json::Null => ().into(),
        Json::Bool(truth) => (*truth).into(),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Value::from),
        Json::String(text) => text.as_str().into(),
        Json::Array(values) => values.iter().map(from_json).collect(),
        Json::Object(map) => {
            Value::from_pairs(map.iter().map(|(key, value)| (key.as_str(), from_json(value))))
        }
    }
}

/// Llama 3's chat template puts the date into its system message.
fn strftime_now(format: &str) -> Result<String, Error> {
    let (now, mut text) = (DateTime::<Utc>::from(SystemTime::now()), String::new());
    write!(text, "{}", now.format(format))
        .map_err(|_| invalid("the date's format is not valid"))?;
    Ok(text)
}

/// The settings of Python's `json.dumps`.
struct Dumps {
    ensure_ascii: bool,
    indent: Option<usize>,
    between_items: String,
    after_key: String,
    sort_keys: bool,
}

/// Python's `json.dumps`. Jinja's own filter would escape HTML and sort the keys.
fn tojson(value: &Value, ensure_ascii: Option<Value>, options: Kwargs) -> Result<String, Error> {
    let indent: Option<usize> = options.get("indent")?;
    let separators = options.get::<Option<Vec<String>>>("separators")?;
    let (between_items, after_key) = match separators.as_deref() {
        Some([item, key]) => (item.clone(), key.clone()),
        Some(_) => return Err(invalid("tojson takes two separators")),
        None => (if indent.is_some() { "," } else { ", " }.into(), ": ".into()),
    };
    let ensure_ascii = ensure_ascii.or(options.get("ensure_ascii")?).is_some_and(|it| it.is_true());
    let sort_keys = options.get::<Option<bool>>("sort_keys")?.unwrap_or(false);
    options.assert_all_used()?;
    if indent.is_some_and(|spaces| spaces > MAX_DEPTH) {
        return Err(invalid(format!("tojson indents by at most {MAX_DEPTH}")));
    }
    Dumps { ensure_ascii, indent, between_items, after_key, sort_keys }.of(value, 0)
}

impl Dumps {
    fn of(&self, value: &Value, depth: usize) -> Result<String, Error> {
        let (mut parts, mut brackets) = (Vec::new(), ["[", "]"]);
        match value.kind() {
            _ if depth > MAX_DEPTH => {
                return Err(invalid("tojson got a value that is nested too deeply"));
            }
            ValueKind::None => return Ok("null".into()),
            ValueKind::Bool => return Ok(value.is_true().to_string()),
            ValueKind::Number => return Ok(value.to_string()),
            ValueKind::String => return Ok(self.quoted(&value.to_string())),
            ValueKind::Seq | ValueKind::Iterable => {
                for item in value.try_iter()? {
                    parts.push(self.of(&item, depth + 1)?);
                }
            }
            ValueKind::Map => {
                let mut keys: Vec<_> = value.try_iter()?.collect();
                if self.sort_keys {
                    keys.sort();
                }
                for key in keys {
                    let item = self.of(&value.get_item(&key)?, depth + 1)?;
                    parts.push([self.quoted(&key.to_string()), item].join(&self.after_key));
                }
                brackets = ["{", "}"];
            }
            kind => return Err(invalid(format!("tojson got a value of type {kind}"))),
        }
        let indent = self.indent.filter(|_| !parts.is_empty());
        let [outer, inner] = [depth, depth + 1].map(|depth| {
            indent.map_or(String::new(), |spaces| format!("\n{}", " ".repeat(spaces * depth)))
        });
        let items = parts.join(&format!("{}{inner}", self.between_items));
        Ok([brackets[0], &inner, &items, &outer, brackets[1]].concat())
    }

    fn quoted(&self, text: &str) -> String {
        let json = serde_json::Value::from(text).to_string();
        if !self.ensure_ascii {
            return json;
        }
        let spell = |unit: u16| match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => char::from(byte).into(),
            _ => format!("\\u{unit:04x}"),
        };
        json.encode_utf16().map(spell).collect()
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidOperation, message.into())
}
