//! An item of a history, as a prompt's template sees it.

use std::{collections::BTreeMap, sync::Arc};

use minijinja::{
    Error, ErrorKind, State, Value,
    value::{Enumerator, Object},
};

use super::Tokenizer;
use crate::{Index, catalog};

/// An item of a history, both plain and masked: the module `control` explains why. Clones share
/// their data.
#[derive(Clone)]
pub(crate) struct HistoryItem {
    pub(super) plain: Value,
    pub(super) masked: Value,
}

impl HistoryItem {
    /// `tokenizer` must spell IDs as `index` does.
    pub fn new(index: &Index, item: u32, tokenizer: &Tokenizer) -> Result<Self, crate::Error> {
        let (items, id) = (index.items(), index.id(item).unwrap_or_default());
        let name = items.name(item).unwrap_or_default();
        let id = tokenizer.id_text(&id, &name)?;
        let describe = |id: String, text: &dyn Fn(&str) -> String| {
            let mut fields = BTreeMap::new();
            for attribute in items.attribute_names() {
                fields.insert(attribute.to_owned(), cell(items.attribute(item, attribute), text));
            }
            fields.insert("attributes".into(), Value::from_object(Fields(fields.clone())));
            fields.insert("id".into(), id.into());
            fields.insert("name".into(), text(&name).into());
            Value::from_object(Fields(fields))
        };
        let masked = describe(tokenizer.mask_id_text(&id), &|text| tokenizer.mask(text));
        Ok(Self { plain: describe(id, &str::to_owned), masked })
    }
}

/// An empty cell is an empty text, so that only a misspelled attribute is an error.
fn cell(value: Option<catalog::Value>, text: &dyn Fn(&str) -> String) -> Value {
    use catalog::Value::{Date, Number, Text};
    match value {
        None => "".into(),
        Some(Text(cell)) => text(cell).into(),
        Some(Number(number)) if number as i64 as f64 == number => (number as i64).into(),
        Some(Number(number)) => number.into(),
        Some(Date(date)) => date.to_string().into(),
    }
}

/// A map in which an unknown key is an error. Jinja's `join` would print it as nothing.
#[derive(Debug)]
struct Fields(BTreeMap<String, Value>);

impl Object for Fields {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let unknown = || {
            let known = Vec::from_iter(self.0.keys().map(String::as_str)).join(", ");
            Error::new(ErrorKind::UndefinedError, format!("an item has no `{key}`; it has {known}"))
        };
        Some(self.0.get(key.as_str()?).cloned().unwrap_or_else(|| unknown().into()))
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(self.0.keys().map(Value::from).collect())
    }

    /// This answer hands the call on to Python's methods, such as `items()`.
    fn call_method(self: &Arc<Self>, _: &mut State, _: &str, _: &[Value]) -> Result<Value, Error> {
        Err(ErrorKind::UnknownMethod.into())
    }
}
