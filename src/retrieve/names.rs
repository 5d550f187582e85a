//! Item names in JSON.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Deserializer, de};

use crate::table::excerpt;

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

/// Deserialises an object with a number for each name, and refuses a repeated name. A plain map
/// would silently drop one of its values.
pub(super) fn by_name<'de, D: Deserializer<'de>, N: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<BTreeMap<String, N>>, D::Error> {
    Ok(Option::<ByName<N>>::deserialize(deserializer)?.map(|numbers| numbers.0))
}

struct ByName<N>(BTreeMap<String, N>);

impl<'de, N: Deserialize<'de>> Deserialize<'de> for ByName<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'de, N: Deserialize<'de>> de::Visitor<'de> for ByName<N> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with a number for each name")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, number)) = map.next_entry::<String, N>()? {
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format!("{} is given twice", excerpt(&name))));
            }
            self.0.insert(name, number);
        }
        Ok(self)
    }
}
