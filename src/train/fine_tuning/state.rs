//! An engine's weights and moments, as a checkpoint's file has them.

use std::{borrow::Cow, cell::Cell};

use safetensors::{Dtype, View};

use crate::{
    Error,
    models::{
        transformer::training::{Array, Engine},
        weights,
    },
};

/// One of the engine's arrays, which is a vector in the file.
struct Entry {
    name: String,
    tensor: usize,
    array: Array,
    shape: [usize; 1],
}

fn entries(engine: &dyn Engine) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (tensor, length) in engine.lengths().into_iter().enumerate() {
        let arrays = [
            (format!("network.{tensor}"), Array::Values),
            (format!("moments.{tensor}.first"), Array::FirstMoment),
            (format!("moments.{tensor}.second"), Array::SecondMoment),
        ];
        entries.extend(arrays.map(|(name, array)| Entry { name, tensor, array, shape: [length] }));
    }
    entries
}

/// Whether every weight and moment is finite, and its square too.
pub(super) fn is_finite(engine: &dyn Engine) -> Result<bool, Error> {
    for Entry { tensor, array, .. } in entries(engine) {
        if !engine.read(tensor, array)?.iter().all(|value| (value * value).is_finite()) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn to_bytes(engine: &dyn Engine, note: &str) -> Result<Vec<u8>, Error> {
    let (entries, fault) = (entries(engine), &Cell::new(None));
    let views = entries.iter().map(|entry| (&entry.name, Unread { engine, entry, fault }));
    let bytes = safetensors::serialize(views, Some(weights::metadata(note)));
    fault.take().map_or_else(|| bytes.map_err(Error::device), Err)
}

pub(super) fn restore(engine: &mut dyn Engine, bytes: &[u8]) -> Result<(), String> {
    let mut file = weights::File::new(bytes)?;
    for Entry { name, tensor, array, shape } in entries(engine) {
        engine
            .write(tensor, array, &file.take(&name, &shape)?)
            .map_err(|error| error.to_string())?;
    }
    Ok(())
}

/// It is read when its turn comes, so that the host does not hold the whole state twice.
struct Unread<'a> {
    engine: &'a dyn Engine,
    entry: &'a Entry,
    fault: &'a Cell<Option<Error>>,
}

impl View for Unread<'_> {
    fn dtype(&self) -> Dtype {
        Dtype::F32
    }

    fn shape(&self) -> &[usize] {
        &self.entry.shape
    }

    fn data(&self) -> Cow<'_, [u8]> {
        let values = self.engine.read(self.entry.tensor, self.entry.array);
        let values = values.map_err(|fault| self.fault.set(Some(fault))).unwrap_or_default();
        bytemuck::cast_slice(&values).to_vec().into()
    }

    fn data_len(&self) -> usize {
        self.entry.shape[0] * size_of::<f32>()
    }
}
