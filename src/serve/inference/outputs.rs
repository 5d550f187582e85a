//! From answers to output tensors, with a row for each query.

use std::{iter, sync::Arc};

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{JSON_LENGTH, TensorMetadata};
use crate::{
    retrieve::{ItemHit, Retriever},
    serve::{error::Refusal, queries::Row, request::Request},
};

struct Output {
    name: &'static str,
    datatype: &'static str,
    /// Rank 2 has a column for each hit of the longest answer.
    rank: usize,
    data: fn(&[Row]) -> Data,
}

static OUTPUTS: [Output; 7] = [
    Output { name: "item", datatype: "BYTES", rank: 2, data: items },
    Output { name: "score", datatype: "FP32", rank: 2, data: scores },
    Output { name: "count", datatype: "INT32", rank: 1, data: counts },
    Output { name: "error", datatype: "BYTES", rank: 1, data: errors },
    Output { name: "answer", datatype: "BYTES", rank: 1, data: answers },
    Output { name: "log_prob", datatype: "FP32", rank: 2, data: log_probs },
    Output { name: "proven", datatype: "INT32", rank: 1, data: proven },
];

fn items(rows: &[Row]) -> Data {
    Data::Bytes(padded(rows, |hit| hit.map(|hit| hit.item.clone()).unwrap_or_default()))
}

/// JSON has no -inf to pad with.
fn scores(rows: &[Row]) -> Data {
    Data::Floats(padded(rows, |hit| hit.map_or(f32::MIN, |hit| hit.score)))
}

fn log_probs(rows: &[Row]) -> Data {
    Data::Floats(padded(rows, |hit| hit.map_or(f32::MIN, |hit| hit.log_prob)))
}

fn proven(rows: &[Row]) -> Data {
    Data::Integers(rows.iter().map(|row| row.as_ref().map_or(0, |it| it.proven as i32)).collect())
}

fn counts(rows: &[Row]) -> Data {
    Data::Integers(rows.iter().map(|row| hits(row).len() as i32).collect())
}

fn errors(rows: &[Row]) -> Data {
    let message = |row: &Row| row.as_ref().err().map(ToString::to_string).unwrap_or_default();
    Data::Bytes(rows.iter().map(message).collect())
}

fn answers(rows: &[Row]) -> Data {
    let json = |row: &Row| row.as_ref().map_or_else(serde_json::to_string, serde_json::to_string);
    Data::Bytes(rows.iter().map(|row| json(row).unwrap_or_default()).collect())
}

fn hits(row: &Row) -> &[ItemHit] {
    row.as_ref().map_or(&[], |answer| &answer.hits)
}

fn width(rows: &[Row]) -> usize {
    rows.iter().map(|row| hits(row).len()).max().unwrap_or(0)
}

fn padded<'a, T>(rows: &'a [Row], cell: impl Fn(Option<&'a ItemHit>) -> T) -> Vec<T> {
    let width = width(rows);
    let row = |row| hits(row).iter().map(Some).chain(iter::repeat(None)).take(width);
    rows.iter().flat_map(row).map(cell).collect()
}

#[derive(Serialize)]
#[serde(untagged)]
enum Data {
    Bytes(Vec<String>),
    Floats(Vec<f32>),
    Integers(Vec<i32>),
}

impl Data {
    /// Returns the number of bytes. The crate builds for little-endian targets only.
    fn append_to(&self, binary: &mut Vec<u8>) -> usize {
        let start = binary.len();
        match self {
            Self::Bytes(texts) => texts.iter().for_each(|text| {
                binary.extend((text.len() as u32).to_le_bytes());
                binary.extend(text.as_bytes());
            }),
            Self::Floats(numbers) => binary.extend_from_slice(bytemuck::cast_slice(numbers)),
            Self::Integers(numbers) => binary.extend_from_slice(bytemuck::cast_slice(numbers)),
        }
        binary.len() - start
    }
}

#[derive(Deserialize, ToSchema)]
pub(super) struct RequestOutput {
    #[schema(example = "item")]
    name: String,
    parameters: Option<OutputChoice>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct OutputChoice {
    /// A hint for MLServer's own codecs, which changes no tensor.
    #[serde(rename = "content_type")]
    _content_type: Option<String>,
    binary_data: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct InferenceResponse {
    model_name: String,
    model_version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    parameters: ResponseParameters,
    outputs: Vec<ResponseOutput>,
}

#[derive(Serialize, ToSchema)]
struct ResponseParameters {
    index_version: String,
}

#[derive(Serialize, ToSchema)]
struct ResponseOutput {
    name: &'static str,
    datatype: &'static str,
    shape: Vec<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parameters: Option<BinarySize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<serde_json::Value>>)]
    data: Option<Data>,
}

#[derive(Serialize, ToSchema)]
struct BinarySize {
    binary_data_size: usize,
}

pub(super) fn metadata() -> Vec<TensorMetadata> {
    let describe = |&Output { name, datatype, rank, .. }| TensorMetadata {
        name,
        datatype,
        shape: vec![-1; rank],
    };
    OUTPUTS.iter().map(describe).collect()
}

/// The outputs that a request asks for, each with whether it is to be binary.
pub(super) struct Wanted(Vec<(&'static Output, bool)>);

pub(super) fn choose(requested: Vec<RequestOutput>, all_binary: bool) -> Result<Wanted, Refusal> {
    if requested.is_empty() {
        return Ok(Wanted(OUTPUTS.iter().map(|output| (output, all_binary)).collect()));
    }
    let mut wanted = Vec::<(&Output, bool)>::new();
    for RequestOutput { name, parameters } in requested {
        let Some(output) = OUTPUTS.iter().find(|output| output.name == name) else {
            let names = OUTPUTS.each_ref().map(|output| output.name).join(", ");
            let reason = format!("there is no output {name:?}; there are {names}");
            return Err(Refusal::invalid("outputs", reason));
        };
        if wanted.iter().any(|(earlier, _)| earlier.name == name) {
            return Err(Refusal::invalid("outputs", format!("{name:?} is asked for twice")));
        }
        let is_binary = parameters.and_then(|parameters| parameters.binary_data);
        wanted.push((output, is_binary.unwrap_or(all_binary)));
    }
    Ok(Wanted(wanted))
}

impl Wanted {
    pub fn reports_errors(&self) -> bool {
        self.0.iter().any(|(output, _)| ["error", "answer"].contains(&output.name))
    }

    pub fn respond(
        &self,
        model_name: String,
        id: Option<String>,
        retriever: &Retriever,
        rows: &[Row],
        request: &Arc<Request>,
    ) -> Result<Response, Refusal> {
        let mut binary = Vec::new();
        let tensor = |&(output, is_binary): &(&Output, bool)| {
            let data = (output.data)(rows);
            let size = is_binary.then(|| data.append_to(&mut binary));
            ResponseOutput {
                name: output.name,
                datatype: output.datatype,
                shape: [rows.len(), width(rows)][..output.rank].to_vec(),
                parameters: size.map(|binary_data_size| BinarySize { binary_data_size }),
                data: (!is_binary).then_some(data),
            }
        };
        let response = InferenceResponse {
            model_name,
            model_version: retriever.model_version().into(),
            id,
            parameters: ResponseParameters { index_version: retriever.index().version() },
            outputs: self.0.iter().map(tensor).collect(),
        };
        let mut body = serde_json::to_vec(&response).map_err(Refusal::internal)?;
        if self.0.iter().all(|&(_, is_binary)| !is_binary) {
            return Ok(
                ([(header::CONTENT_TYPE, "application/json")], request.body(body)).into_response()
            );
        }
        let json_length = [(JSON_LENGTH, body.len())];
        body.append(&mut binary);
        Ok((json_length, request.body(body)).into_response())
    }
}
