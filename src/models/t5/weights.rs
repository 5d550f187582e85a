//! Reading a checkpoint's safetensors files, one tensor at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

use burn::tensor::{DType, Element, TensorData};
use bytemuck::Pod;
use half::{bf16, f16};
use safetensors::{
    Dtype,
    tensor::{Metadata, TensorInfo},
};

use super::T5Error;
use crate::text::{Source, TextError, read};

pub(super) const FILE: &str = "model.safetensors";
const SHARD_LIST: &str = "model.safetensors.index.json";
/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;

/// The tensors that have not been taken yet.
pub(super) struct Weights(BTreeMap<String, Stored>);

struct Stored {
    path: PathBuf,
    /// Where the file's data starts.
    start: u64,
    info: TensorInfo,
}

#[derive(serde::Deserialize)]
struct ShardList {
    weight_map: BTreeMap<String, String>,
}

impl Weights {
    pub fn open(source: &Source) -> Result<Self, T5Error> {
        let mut tensors = BTreeMap::new();
        for path in files(source)? {
            let (start, header) = header(&path)?;
            tensors.extend(header.tensors().into_iter().map(|(name, info)| {
                (name, Stored { path: path.clone(), start, info: info.clone() })
            }));
        }
        Ok(Self(tensors))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The tensor in f32.
    pub fn take(&mut self, name: &str, shape: &[usize]) -> Result<TensorData, T5Error> {
        let name = name.to_owned();
        let Some(Stored { path, start, info }) = self.0.remove(&name) else {
            return Err(T5Error::MissingTensor { name });
        };
        if info.shape != shape {
            return Err(T5Error::TensorShape { name, expected: shape.into(), got: info.shape });
        }
        let read = match info.dtype {
            Dtype::F32 => read_as::<f32>,
            Dtype::F16 => read_as::<f16>,
            Dtype::BF16 => read_as::<bf16>,
            Dtype::F64 => read_as::<f64>,
            other => return Err(T5Error::TensorType { name, got: other.to_string() }),
        };
        read(&path, start + info.data_offsets.0 as u64, shape).map_err(unreadable(&path))
    }

    /// Refuses what is left inside the encoder or decoder. Tensors elsewhere are heads that only
    /// training uses.
    pub fn finish(self) -> Result<(), T5Error> {
        // The first T5 checkpoints have a cross-attention bias that `transformers` never reads.
        let unused = ["embed_tokens.weight", "EncDecAttention.relative_attention_bias.weight"];
        let matters = |name: &String| {
            ["encoder.", "decoder.", "lm_head."].iter().any(|part| name.starts_with(part))
                && !unused.iter().any(|end| name.ends_with(end))
        };
        self.0.into_keys().find(matters).map_or(Ok(()), |name| Err(T5Error::ExtraTensor { name }))
    }
}

fn read_as<E: Element + Pod>(path: &Path, at: u64, shape: &[usize]) -> io::Result<TensorData> {
    let mut values = bytemuck::zeroed_vec::<E>(shape.iter().product());
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(at))?;
    file.read_exact(bytemuck::cast_slice_mut(&mut values))?;
    Ok(TensorData::new(values, shape.to_vec()).convert_dtype(DType::F32))
}

fn files(source: &Source) -> Result<Vec<PathBuf>, T5Error> {
    if let Some(path) = source.find(FILE)? {
        return Ok(vec![path]);
    }
    let path = source.find(SHARD_LIST)?.ok_or_else(|| source.missing(FILE))?;
    let list: ShardList =
        serde_json::from_slice(&read(&path)?).map_err(|error| T5Error::malformed(&path, error))?;
    let shard = |name: &String| match Path::new(name).file_name() {
        Some(file) if file == name.as_str() => Ok(source.require(name)?),
        _ => Err(T5Error::malformed(&path, format!("shard {name:?} is not a plain file name"))),
    };
    list.weight_map.values().collect::<BTreeSet<_>>().into_iter().map(shard).collect()
}

/// Where the data starts, and the header. Its parser checks that shapes and offsets agree.
fn header(path: &Path) -> Result<(u64, Metadata), T5Error> {
    let mut file = File::open(path).map_err(unreadable(path))?;
    let size = file.metadata().map_err(unreadable(path))?.len();
    let mut first = [0xff; 8];
    if size >= 8 {
        file.read_exact(&mut first).map_err(unreadable(path))?;
    }
    let length = u64::from_le_bytes(first);
    if length > MAX_HEADER_BYTES.min(size.saturating_sub(8)) {
        let reason = match &first {
            b"version " => "it is a Git LFS pointer: run `git lfs pull`",
            _ => "it is cut short, or is not a safetensors file",
        };
        return Err(T5Error::malformed(path, reason));
    }
    let header: Metadata = serde_json::from_reader(io::BufReader::new(file.take(length)))
        .map_err(|error| T5Error::malformed(path, error))?;
    let expected = (8 + length).saturating_add(header.data_len() as u64);
    if size != expected {
        return Err(T5Error::malformed(path, format!("it has {size} bytes, expected {expected}")));
    }
    Ok((8 + length, header))
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> T5Error {
    move |cause| TextError::Read { path: path.into(), cause }.into()
}
