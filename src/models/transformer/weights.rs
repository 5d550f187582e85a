//! Reading a checkpoint's safetensors files, one tensor at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

use burn::tensor::TensorData;
use bytemuck::Pod;
use half::{bf16, f16};
use safetensors::{
    Dtype,
    tensor::{Metadata, TensorInfo},
};

use super::CheckpointError;
use crate::{
    hub::{Source, read},
    pages,
    text::TextError,
};

pub(crate) const FILE: &str = "model.safetensors";
/// The output layer's name in every architecture.
pub(crate) const OUTPUT: &str = "lm_head.weight";
const SHARD_LIST: &str = "model.safetensors.index.json";
/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;
/// The values that are read and converted at a time.
const CHUNK: usize = 1 << 16;

/// The tensors that have not been taken yet.
pub(crate) struct Weights(BTreeMap<String, Stored>);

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
    pub fn open(source: &Source) -> Result<Self, CheckpointError> {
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
    pub fn take(&mut self, name: &str, shape: &[usize]) -> Result<TensorData, CheckpointError> {
        let name = name.to_owned();
        let Some(Stored { path, start, info }) = self.0.remove(&name) else {
            return Err(CheckpointError::MissingTensor { name });
        };
        if info.shape != shape {
            return Err(CheckpointError::TensorShape {
                name,
                expected: shape.into(),
                got: info.shape,
            });
        }
        let (at, count) = (start + info.data_offsets.0 as u64, shape.iter().product());
        let values = match info.dtype {
            Dtype::F32 => read_floats(&path, at, count, |value: f32| value),
            Dtype::F16 => read_floats(&path, at, count, f16::to_f32),
            Dtype::BF16 => read_floats(&path, at, count, bf16::to_f32),
            Dtype::F64 => read_floats(&path, at, count, |value: f64| value as f32),
            other => return Err(CheckpointError::TensorType { name, got: other.to_string() }),
        };
        Ok(TensorData::new(values.map_err(unreadable(&path))?, shape.to_vec()))
    }

    /// The token embeddings and the output layer, which is `None` if the embeddings serve as it.
    ///
    /// Of tensors that share their memory a file may keep any one, so the embeddings have several
    /// `names`. A stored output layer counts even if it should be `tied`, as in `transformers` 5.
    pub fn take_vocabulary(
        &mut self,
        names: &[&str],
        shape: [usize; 2],
        tied: bool,
    ) -> Result<(TensorData, Option<TensorData>), CheckpointError> {
        let mut aliases = names.iter().copied().chain(tied.then_some(OUTPUT));
        let name = aliases.find(|name| self.has(name)).unwrap_or(names[0]);
        let embeddings = self.take(name, &shape)?;
        if tied && !self.has(OUTPUT) {
            return Ok((embeddings, None));
        }
        let output = self.take(OUTPUT, &shape)?;
        let is_copy = tied && output.as_bytes() == embeddings.as_bytes();
        Ok((embeddings, (!is_copy).then_some(output)))
    }

    /// Refuses what is left inside the model's `parts`, unless its name has an `unused` ending.
    /// Tensors elsewhere are heads that only training uses.
    pub fn finish(self, parts: &[&str], unused: &[&str]) -> Result<(), CheckpointError> {
        let matters = |name: &String| {
            parts.iter().any(|part| name.starts_with(part))
                && !unused.iter().any(|end| name.ends_with(end))
        };
        let extra = self.0.into_keys().find(matters);
        extra.map_or(Ok(()), |name| Err(CheckpointError::ExtraTensor { name }))
    }
}

fn read_floats<E: Pod>(
    path: &Path,
    at: u64,
    count: usize,
    to_f32: impl Fn(E) -> f32,
) -> io::Result<Vec<f32>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(at))?;
    let mut values = pages::with_capacity(count);
    let mut buffer = bytemuck::zeroed_vec::<E>(count.min(CHUNK));
    while values.len() < count {
        let stored = &mut buffer[..CHUNK.min(count - values.len())];
        file.read_exact(bytemuck::cast_slice_mut(stored))?;
        values.extend(stored.iter().map(|&value| to_f32(value)));
    }
    Ok(values)
}

fn files(source: &Source) -> Result<Vec<PathBuf>, CheckpointError> {
    if let Some(path) = source.find(FILE)? {
        return Ok(vec![path]);
    }
    let path = source.find(SHARD_LIST)?.ok_or_else(|| source.missing(FILE))?;
    let list: ShardList = serde_json::from_slice(&read(&path)?)
        .map_err(|error| CheckpointError::malformed(&path, error))?;
    let shard = |name: &String| match Path::new(name).file_name() {
        Some(file) if file == name.as_str() => Ok(source.require(name)?),
        _ => Err(CheckpointError::malformed(
            &path,
            format!("shard {name:?} is not a plain file name"),
        )),
    };
    list.weight_map.values().collect::<BTreeSet<_>>().into_iter().map(shard).collect()
}

/// Where the data starts, and the header. Its parser checks that shapes and offsets agree.
fn header(path: &Path) -> Result<(u64, Metadata), CheckpointError> {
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
        return Err(CheckpointError::malformed(path, reason));
    }
    let header: Metadata = serde_json::from_reader(io::BufReader::new(file.take(length)))
        .map_err(|error| CheckpointError::malformed(path, error))?;
    let expected = (8 + length).saturating_add(header.data_len() as u64);
    if size != expected {
        return Err(CheckpointError::malformed(
            path,
            format!("it has {size} bytes, expected {expected}"),
        ));
    }
    Ok((8 + length, header))
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> CheckpointError {
    move |cause| TextError::Read { path: path.into(), cause }.into()
}
