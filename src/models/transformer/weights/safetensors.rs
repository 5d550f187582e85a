//! The tensors of a safetensors file.

use std::{collections::BTreeMap, io::Read, path::Path};

use ::safetensors::tensor::{Metadata, TensorInfo};
use serde_json::value::RawValue;

use super::stored::{Opened, Place, Stored, Tensors};
use crate::Error;

/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;

pub(super) fn open(path: &Path) -> Result<Tensors, Error> {
    let malformed = |reason: String| Error::malformed(path, reason);
    let Opened { mut file, size, start } = Opened::new(path)?;
    let length = u64::from_le_bytes(start);
    if length > MAX_HEADER_BYTES.min(size.saturating_sub(8)) {
        return Err(malformed("it is cut short, or is not a safetensors file".into()));
    }
    let mut json = vec![0; length as usize];
    file.read_exact(&mut json).map_err(Error::reading(path))?;
    // The parser checks that shapes and offsets agree.
    let header: Metadata = serde_json::from_slice(&json)
        .map_err(|error| malformed(faulty_entry(&json).unwrap_or_else(|| error.to_string())))?;

    let data_start = 8 + length;
    let expected = data_start.saturating_add(header.data_len() as u64);
    if size != expected {
        let mut reason = format!("it has {size} bytes, expected {expected}");
        let cut = header.tensors().into_iter();
        let cut = cut.filter(|(_, info)| info.data_offsets.1 as u64 > size - data_start);
        if let Some((name, _)) = cut.min_by_key(|(_, info)| info.data_offsets) {
            reason += &format!(": it ends before tensor {name} does");
        }
        return Err(malformed(reason));
    }

    let mut tensors = Tensors::new();
    for (name, info) in header.tensors() {
        let stored = Stored {
            path: path.into(),
            name: name.clone(),
            shape: info.shape.clone(),
            dtype: info.dtype.to_string(),
            place: Place::Offset(data_start + info.data_offsets.0 as u64),
        };
        tensors.insert(name, stored);
    }
    Ok(tensors)
}

/// What is wrong with the first bad entry of a header. The parser does not say which it is.
fn faulty_entry(json: &[u8]) -> Option<String> {
    let mut entries: BTreeMap<String, &RawValue> = serde_json::from_slice(json).ok()?;
    entries.remove("__metadata__");
    for (name, entry) in entries {
        let TensorInfo { dtype, shape, data_offsets: (start, end) } =
            match serde_json::from_str(entry.get()) {
                Ok(info) => info,
                Err(error) => return Some(format!("tensor {name}: {error}")),
            };
        let bits = shape.iter().try_fold(dtype.bitsize(), |bits, &size| bits.checked_mul(size));
        let bytes = end.saturating_sub(start);
        if bits.map(|bits| bits / 8) != Some(bytes) {
            return Some(format!(
                "tensor {name} has {bytes} bytes, which do not make a shape of {shape:?} in {dtype}"
            ));
        }
    }
    None
}
