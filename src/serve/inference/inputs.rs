//! From input tensors to queries. Each tensor is a field of a query, and each row is one query.

use std::collections::BTreeMap;

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value, value::RawValue};
use utoipa::ToSchema;

use super::TensorMetadata;
use crate::{
    retrieve::{InputKind, Query, QueryError},
    serve::{error::Refusal, queries::check_count},
    table::excerpt,
};

/// Name, datatype and rank. A field of rank 2 is a list.
const FIELDS: [(&str, &str, usize); 24] = [
    ("history", "BYTES", 2),
    ("text", "BYTES", 1),
    ("top_k", "INT32", 1),
    ("beam", "INT32", 1),
    ("where", "BYTES", 1),
    ("exclude", "BYTES", 2),
    ("prefix", "INT32", 2),
    ("search", "BYTES", 1),
    ("budget", "INT32", 1),
    ("allow", "BYTES", 2),
    ("boost", "BYTES", 1),
    ("boost_by", "BYTES", 1),
    ("widths", "INT32", 2),
    ("length_penalty", "FP32", 1),
    ("seed", "INT64", 1),
    ("temperature", "FP32", 1),
    ("timeout_ms", "INT64", 1),
    ("cache_key", "BYTES", 1),
    ("next", "BYTES", 1),
    ("exclude_seen", "BOOL", 1),
    ("caps", "BYTES", 1),
    ("quotas", "BYTES", 1),
    ("id", "BYTES", 1),
    ("messages", "BYTES", 1),
];
/// The limit on the common fields, times the rows.
const MAX_COPIED_BYTES: usize = 256 << 10;
/// The fields whose cells hold the text of a JSON object or list.
const AS_JSON: [&str; 5] = ["boost", "boost_by", "caps", "quotas", "messages"];

/// One query's fields.
type Fields = BTreeMap<&'static str, Value>;

#[derive(Deserialize, ToSchema)]
pub(super) struct RequestInput {
    /// The name of a field of a query.
    #[schema(example = "history")]
    name: String,
    /// The tensor's shape, whose first dimension is the batch.
    #[schema(example = json!([1, 2]))]
    shape: Vec<usize>,
    /// `BYTES`, `BOOL`, `FP32`, `FP64` or an integer type.
    #[schema(example = "BYTES")]
    datatype: String,
    parameters: Option<InputParameters>,
    /// The elements row by row, flat or nested. An empty string or -1 is padding, except in
    /// `length_penalty`.
    #[schema(example = json!(["22295", "21670"]))]
    data: Option<Vec<Value>>,
}

#[derive(Deserialize, ToSchema)]
struct InputParameters {
    binary_data_size: Option<usize>,
    #[serde(flatten)]
    #[schema(ignore)]
    others: BTreeMap<String, IgnoredAny>,
}

pub(super) fn metadata(kind: InputKind) -> Vec<TensorMetadata> {
    let unread: &[&str] = match kind {
        InputKind::Text => &["history"],
        InputKind::History => &["text", "messages"],
        InputKind::TextAndHistory => &[],
    };
    let fields = FIELDS.into_iter().filter(|(name, ..)| !unread.contains(name));
    fields
        .map(|(name, datatype, rank)| TensorMetadata { name, datatype, shape: vec![-1; rank] })
        .collect()
}

/// The fields that a request's `parameters` set for every row.
pub(super) fn common_fields(parameters: Map<String, Value>) -> Result<Fields, Refusal> {
    let mut fields = Fields::new();
    for (name, value) in parameters {
        match (field_named(&name), &*name) {
            (Some((name, ..)), _) => drop(fields.insert(name, value)),
            // Triton's, in microseconds, with 0 for none.
            (None, "timeout") if value.is_u64() => {
                let millis = value.as_u64().filter(|&it| it > 0).map(|it| it.div_ceil(1000));
                fields.entry("timeout_ms").or_insert(millis.into());
            }
            // Clients of MLServer and KServe send these, which say nothing of a query.
            (None, "content_type" | "headers") => {}
            (None, _) => {
                let reason =
                    format!("{} is neither a field of a query nor supported", excerpt(&name));
                return Err(Refusal::invalid("parameters", reason));
            }
        }
    }
    Ok(fields)
}

/// Refuses any of `names` that is a field of a query, in a place where that field would be ignored.
pub(super) fn refuse_fields<'a>(
    mut names: impl Iterator<Item = &'a String>,
) -> Result<(), Refusal> {
    match names.find(|name| field_named(name).is_some()) {
        Some(field) => {
            Err(Refusal::invalid(field, "must be an input, or in the request's `parameters`"))
        }
        None => Ok(()),
    }
}

fn field_named(name: &str) -> Option<(&'static str, &'static str, usize)> {
    FIELDS.into_iter().find(|field| field.0 == name)
}

/// `binary` holds the data of the inputs that give a `binary_data_size`, in their order.
pub(super) fn queries(
    inputs: Vec<RequestInput>,
    common: Fields,
    mut binary: &[u8],
    max_queries: usize,
) -> Result<Vec<Result<Query, QueryError>>, Refusal> {
    let (mut rows, mut seen) = (Vec::<Fields>::new(), Vec::new());
    for input in inputs {
        let Some((name, datatype, rank)) = field_named(&input.name) else {
            let names = FIELDS.map(|field| field.0).join(", ");
            let reason = format!("there is no input {:?}; there are {names}", input.name);
            return Err(Refusal::invalid("inputs", reason));
        };
        let invalid = |reason: String| Refusal::invalid(name, reason);
        refuse_fields(input.parameters.iter().flat_map(|parameters| parameters.others.keys()))?;
        let (batch, width) = dimensions(&input.shape, rank).map_err(invalid)?;
        check_count(name, batch, max_queries)?;
        if seen.contains(&name) || common.contains_key(name) {
            return Err(invalid("is given twice".into()));
        }
        match seen.first() {
            None => rows.resize(batch, BTreeMap::new()),
            Some(first) if batch != rows.len() => {
                return Err(invalid(format!("has {batch} rows, and `{first}` has {}", rows.len())));
            }
            Some(_) => {}
        }
        seen.push(name);

        let cells = input.cells(datatype, &mut binary).map_err(invalid)?;
        if batch.checked_mul(width) != Some(cells.len()) {
            let reason = format!("has {} elements for a shape of {batch} x {width}", cells.len());
            return Err(invalid(reason));
        }
        let mut cells = cells.into_iter();
        for row in &mut rows {
            let mut given = cells.by_ref().take(width).filter(|cell| !is_padding(name, cell));
            let value = if rank == 2 { given.collect() } else { given.next().unwrap_or_default() };
            row.insert(name, value);
        }
    }
    if seen.is_empty() {
        return Err(Refusal::invalid("inputs", "is empty"));
    }
    if !binary.is_empty() {
        return Err(Refusal::invalid("body", format!("has {} bytes of no input", binary.len())));
    }
    // Each row gets a copy, which the body's share of the memory does not cover.
    let copied = rows.len() * serde_json::to_vec(&common).map_err(Refusal::internal)?.len();
    if copied > MAX_COPIED_BYTES {
        let reason = format!("take {copied} bytes over all rows; the limit is {MAX_COPIED_BYTES}");
        return Err(Refusal::invalid("parameters", reason));
    }
    rows.iter_mut().for_each(|row| row.extend(common.clone()));
    Ok(rows.into_iter().map(query).collect())
}

fn is_padding(field: &str, cell: &Value) -> bool {
    *cell == "" || (cell.as_f64() == Some(-1.0) && field != "length_penalty")
}

fn query(row: Fields) -> Result<Query, QueryError> {
    let mut fields = BTreeMap::new();
    for (name, value) in row {
        let json = match value {
            Value::String(text) if AS_JSON.contains(&name) => text,
            value => value.to_string(),
        };
        let json = RawValue::from_string(json);
        fields.insert(
            name,
            json.map_err(|error| QueryError::invalid(name, format!("is not JSON: {error}")))?,
        );
    }
    Query::from_json(&serde_json::to_vec(&fields).map_err(QueryError::failed)?)
}

/// The number of rows, and of elements in each.
fn dimensions(shape: &[usize], rank: usize) -> Result<(usize, usize), String> {
    match (shape, rank) {
        (&[batch, width], 2) => Ok((batch, width)),
        (&[batch] | &[batch, 1], 1) => Ok((batch, 1)),
        (_, 2) => Err(format!("must have the shape [batch, length], got {shape:?}")),
        _ => Err(format!("must have the shape [batch] or [batch, 1], got {shape:?}")),
    }
}

impl RequestInput {
    fn cells(self, usual: &str, binary: &mut &[u8]) -> Result<Vec<Value>, String> {
        let datatype = Datatype::parse(&self.datatype, usual)?;
        match (self.data, self.parameters.and_then(|parameters| parameters.binary_data_size)) {
            (Some(data), None) => {
                let mut cells = Vec::new();
                datatype.flatten(data, &mut cells).map(|()| cells)
            }
            (None, Some(size)) => {
                let short = format!("has a binary_data_size of {size}, past the end of the body");
                datatype.decode(binary.split_off(..size).ok_or(short)?)
            }
            _ => Err("must have either `data` or a `binary_data_size`".into()),
        }
    }
}

#[derive(Clone, Copy)]
enum Datatype {
    Bytes,
    Bool,
    Integer { bytes: usize, signed: bool },
    Float { bytes: usize },
}

impl Datatype {
    /// `usual` is the one that the field's metadata names.
    fn parse(name: &str, usual: &str) -> Result<Self, String> {
        let takes_floats = usual == "FP32";
        let bytes = match name.strip_prefix('U').unwrap_or(name) {
            _ if usual == "BOOL" && name == "BOOL" => return Ok(Self::Bool),
            _ if usual == "BOOL" => return Err(format!("must be BOOL, got {name:?}")),
            _ if name == "BYTES" => return Ok(Self::Bytes),
            _ if takes_floats && name == "FP32" => return Ok(Self::Float { bytes: 4 }),
            _ if takes_floats && name == "FP64" => return Ok(Self::Float { bytes: 8 }),
            "INT8" => 1,
            "INT16" => 2,
            "INT32" => 4,
            "INT64" => 8,
            _ if takes_floats => return Err(format!("must be FP32 or FP64, got {name:?}")),
            _ => return Err(format!("must be BYTES or of an integer type, got {name:?}")),
        };
        Ok(Self::Integer { bytes, signed: !name.starts_with('U') })
    }

    /// The JSON parser bounds the depth.
    fn flatten(self, data: Vec<Value>, cells: &mut Vec<Value>) -> Result<(), String> {
        for cell in data {
            match (cell, self) {
                (Value::Array(nested), _) => self.flatten(nested, cells)?,
                (cell @ Value::String(_), Self::Bytes) => cells.push(cell),
                (cell @ Value::Bool(_), Self::Bool) => cells.push(cell),
                (cell, Self::Integer { .. }) if cell.is_i64() || cell.is_u64() => cells.push(cell),
                (cell @ Value::Number(_), Self::Float { .. }) => cells.push(cell),
                _ => return Err(format!("element {} is not of its datatype", cells.len())),
            }
        }
        Ok(())
    }

    fn decode(self, mut data: &[u8]) -> Result<Vec<Value>, String> {
        let mut cells = Vec::new();
        while !data.is_empty() {
            let at = cells.len();
            let cut = || format!("element {at} is cut short");
            cells.push(match self {
                Self::Bytes => {
                    let (length, rest) = data.split_first_chunk().ok_or_else(cut)?;
                    let length = u32::from_le_bytes(*length) as usize;
                    let text;
                    (text, data) = rest.split_at_checked(length).ok_or_else(cut)?;
                    str::from_utf8(text).map_err(|_| format!("element {at} is not UTF-8"))?.into()
                }
                Self::Bool => (*data.split_off_first().ok_or_else(cut)? != 0).into(),
                Self::Float { bytes } => {
                    let cell = data.split_off(..bytes).ok_or_else(cut)?;
                    let number = match bytes {
                        4 => f64::from(bytemuck::pod_read_unaligned::<f32>(cell)),
                        _ => bytemuck::pod_read_unaligned(cell),
                    };
                    let number = serde_json::Number::from_f64(number);
                    number.ok_or_else(|| format!("element {at} is not finite"))?.into()
                }
                Self::Integer { bytes, signed } => {
                    let low = data.split_off(..bytes).ok_or_else(cut)?;
                    let is_negative = signed && low[bytes - 1] >= 0x80;
                    let mut wide = [if is_negative { 0xff } else { 0 }; 8];
                    wide[..bytes].copy_from_slice(low);
                    match is_negative {
                        true => i64::from_le_bytes(wide).into(),
                        false => u64::from_le_bytes(wide).into(),
                    }
                }
            });
        }
        Ok(cells)
    }
}
