//! [`Items`] as the arrays of an index file.
//!
//! Spelled names are `names.text` (U8) and `names.ends` (U64). Attribute `i` is
//! `attributes.i.text` and `attributes.i.ends`, or `attributes.i.numbers` (F64, NaN if missing),
//! or `attributes.i.dates` (I64 microseconds since 1970, the least value if missing).

use bytemuck::Pod;
use bytes::Bytes;
use safetensors::Dtype;
use serde::{Deserialize, Serialize};

use super::{
    Items, MAX_ITEMS,
    attribute::{Attribute, Cells, canonical_name},
    names::{Names, row_number},
    texts::Texts,
};
use crate::array::Array;

/// Which arrays there are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ItemsSchema {
    numbered: bool,
    attributes: Vec<(String, Kind)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Text,
    Number,
    Date,
}

impl Items {
    /// The schema, and each array's name, type and bytes. All arrays have one dimension.
    pub(crate) fn to_arrays(&self) -> (ItemsSchema, Vec<(String, Dtype, Bytes)>) {
        let text_arrays = |prefix: &str, texts: &Texts| {
            vec![
                (format!("{prefix}.ends"), Dtype::U64, texts.ends.bytes().clone()),
                (format!("{prefix}.text"), Dtype::U8, texts.bytes.bytes().clone()),
            ]
        };
        let mut arrays = match &self.names {
            Names::Numbered(_) => Vec::new(),
            Names::Spelled(texts) => text_arrays("names", texts),
        };
        let mut schema = ItemsSchema { numbered: arrays.is_empty(), attributes: Vec::new() };
        for (position, Attribute { name, cells }) in self.attributes.iter().enumerate() {
            let prefix = format!("attributes.{position}");
            let one = |suffix, dtype, bytes: &Bytes| {
                vec![(format!("{prefix}.{suffix}"), dtype, bytes.clone())]
            };
            let (kind, own) = match cells {
                Cells::Text(texts) => (Kind::Text, text_arrays(&prefix, texts)),
                Cells::Number(all) => (Kind::Number, one("numbers", Dtype::F64, all.bytes())),
                Cells::Date(all) => (Kind::Date, one("dates", Dtype::I64, all.bytes())),
            };
            schema.attributes.push((name.clone(), kind));
            arrays.extend(own);
        }
        (schema, arrays)
    }

    /// Views the arrays that `lookup` finds by name, without reading them. Whatever they hold, no
    /// later access panics.
    pub(crate) fn from_arrays(
        len: usize,
        schema: &ItemsSchema,
        mut lookup: impl FnMut(&str) -> Option<(Dtype, Bytes)>,
    ) -> Result<Items, String> {
        if len > MAX_ITEMS {
            return Err(format!("{len} items are more than the limit of {MAX_ITEMS}"));
        }
        if !schema.attributes.is_sorted_by(|a, b| a.0 < b.0) {
            return Err("the attributes' names are not sorted and distinct".into());
        }
        let names = match schema.numbered {
            true => Names::Numbered(len),
            false => Names::Spelled(texts(&mut lookup, "names")?),
        };
        if names.len() != len {
            return Err(format!("expected {len} names, got {}", names.len()));
        }
        let mut attributes = Vec::new();
        for (position, (name, kind)) in schema.attributes.iter().enumerate() {
            let (lookup, at) = (&mut lookup, format!("attributes.{position}"));
            let cells = match kind {
                Kind::Text => Cells::Text(texts(lookup, &at)?),
                Kind::Number => Cells::Number(array(lookup, &format!("{at}.numbers"), Dtype::F64)?),
                Kind::Date => Cells::Date(array(lookup, &format!("{at}.dates"), Dtype::I64)?),
            };
            if cells.len() != len {
                return Err(format!("expected {len} cells of {name:?}, got {}", cells.len()));
            }
            attributes.push(Attribute { name: name.clone(), cells });
        }
        Ok(Self::from_sorted(names, attributes))
    }

    /// The checks that read every name and cell.
    pub(crate) fn check(&self) -> Result<(), String> {
        if let Names::Spelled(texts) = &self.names {
            texts.check().map_err(|fault| format!("item names: {fault}"))?;
            if texts.iter().enumerate().all(|(row, name)| row_number(name) == Some(row)) {
                return Err("item names are row numbers, and are spelled out".into());
            }
        }
        self.names.check_distinct().map_err(|error| error.to_string())?;
        self.attributes.iter().try_for_each(|Attribute { name, cells }| {
            cells.check().map_err(|fault| format!("attribute {name:?}: {fault}"))?;
            if name.is_empty() || *name != canonical_name(name) {
                return Err(format!("attribute {name:?} lacks a trimmed name in lower case"));
            }
            cells.has_values().then_some(()).ok_or(format!("attribute {name:?} has no values"))
        })
    }
}

fn texts(
    lookup: &mut impl FnMut(&str) -> Option<(Dtype, Bytes)>,
    prefix: &str,
) -> Result<Texts, String> {
    let ends = array(lookup, &format!("{prefix}.ends"), Dtype::U64)?;
    Ok(Texts { ends, bytes: array(lookup, &format!("{prefix}.text"), Dtype::U8)? })
}

fn array<T: Pod + Send>(
    lookup: &mut impl FnMut(&str) -> Option<(Dtype, Bytes)>,
    name: &str,
    expected: Dtype,
) -> Result<Array<T>, String> {
    let (dtype, bytes) = lookup(name).ok_or_else(|| format!("array {name} is missing"))?;
    if dtype != expected {
        return Err(format!("array {name}: expected {expected:?}, got {dtype:?}"));
    }
    Array::from_bytes(bytes).ok_or_else(|| format!("array {name} ends within an element"))
}
