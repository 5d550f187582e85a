//! The tensors of a file from `torch.save`. Its pickle is parsed as data, and none of it is run.

use std::path::Path;

use pytorch_reader::{PickleError, PytorchError, PytorchReader};

use super::stored::{Opened, Place, Stored, Tensors};
use crate::Error;

/// Tied tensors share their bytes, but no model's do so more often than this. A view can repeat one
/// stored number without end.
const MAX_EXPANSION: u64 = 16;

/// A tensor inside dictionaries is named by their keys, with dots between.
pub(super) fn open(path: &Path) -> Result<Tensors, Error> {
    let Opened { size, start, .. } = Opened::new(path)?;
    // A zip file, or before PyTorch 1.6 a pickle. The reader takes all else to the end as text.
    if !matches!(start, [b'P', b'K', ..] | [0x80, ..]) {
        return Err(Error::malformed(path, "it is not a file from `torch.save`"));
    }
    let reader = PytorchReader::new(path).map_err(|error| refusal(path, &error))?;

    let sizes = reader.tensors().values().map(|tensor| (tensor.byte_len() as u64, &tensor.name));
    let total: u64 = sizes.clone().map(|(bytes, _)| bytes).sum();
    if total > size.saturating_mul(MAX_EXPANSION)
        && let Some((bytes, name)) = sizes.max()
    {
        let reason = format!(
            "its tensors take over {MAX_EXPANSION} times the file's {size} bytes: tensor {name} \
             takes {bytes}"
        );
        return Err(Error::malformed(path, reason));
    }

    let mut tensors = Tensors::new();
    for (name, tensor) in reader.into_tensors() {
        let stored = Stored {
            path: path.into(),
            name: name.clone(),
            shape: tensor.shape().into(),
            dtype: format!("{:?}", tensor.dtype()),
            place: Place::Pytorch(tensor),
        };
        tensors.insert(name, stored);
    }
    Ok(tensors)
}

fn refusal(path: &Path, error: &PytorchError) -> Error {
    let verdict = match error {
        PytorchError::Pickle(
            PickleError::UnsupportedType(_) | PickleError::UnexpectedOpCode(_),
        ) => "it holds an object that only Python can rebuild, so save the `state_dict()` alone",
        PytorchError::Zip(_) => "it is cut short or damaged",
        _ => "it is not readable as PyTorch tensors",
    };
    Error::malformed(path, format!("{verdict}: {:.300}", error.to_string()))
}
