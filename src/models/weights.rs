//! A module's weights, and arrays beside them, as the bytes of a safetensors file.

use std::collections::BTreeMap;

use burn::{
    module::Module,
    store::{ModuleSnapshot, SafetensorsStore},
};
use bytemuck::Pod;
use safetensors::{Dtype, SafeTensors, tensor::TensorView};

const NOTE: &str = "burn-static";

pub(crate) trait Number: Pod {
    const DTYPE: Dtype;
}

impl Number for f32 {
    const DTYPE: Dtype = Dtype::F32;
}

impl Number for u32 {
    const DTYPE: Dtype = Dtype::U32;
}

/// Values on the host, to be saved as a tensor.
#[cfg(feature = "train")]
pub(crate) struct Array<'a> {
    name: &'static str,
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: &'a [u8],
}

#[cfg(feature = "train")]
impl<'a> Array<'a> {
    pub fn list<T: Number>(name: &'static str, values: &'a [T]) -> Self {
        Self {
            name,
            dtype: T::DTYPE,
            shape: vec![values.len()],
            bytes: bytemuck::cast_slice(values),
        }
    }

    pub fn matrix(name: &'static str, values: &'a [f32], width: usize) -> Self {
        Self { shape: vec![values.len() / width, width], ..Self::list(name, values) }
    }
}

/// `note` goes into the file's metadata.
#[cfg(feature = "train")]
pub(crate) fn to_bytes(
    module: &impl Module,
    note: &str,
    arrays: Vec<Array>,
) -> Result<Vec<u8>, String> {
    let mut store = SafetensorsStore::from_bytes(None).clear_metadata().metadata(NOTE, note);
    let bytes = module.save_into(&mut store).and_then(|()| store.get_bytes()).map_err(text)?;
    if arrays.is_empty() {
        return Ok(bytes);
    }
    let mut tensors = File::new(&bytes)?.0;
    for Array { name, dtype, shape, bytes } in arrays {
        tensors.insert(name.into(), TensorView::new(dtype, shape, bytes).map_err(text)?);
    }
    safetensors::serialize(tensors, Some(metadata(note))).map_err(text)
}

/// The safetensors metadata of a file with this note.
#[cfg(feature = "train")]
pub(crate) fn metadata(note: &str) -> std::collections::HashMap<String, String> {
    [(NOTE.into(), note.into())].into()
}

/// The note that `to_bytes` was given.
pub(crate) fn note(bytes: &[u8]) -> Result<String, String> {
    let (_, header) = SafeTensors::read_metadata(bytes).map_err(text)?;
    let note = header.metadata().as_ref().and_then(|metadata| metadata.get(NOTE));
    note.cloned().ok_or_else(|| "burn-static did not write it".into())
}

/// A file's tensors, from which the arrays are taken before a module loads the rest.
pub(crate) struct File<'a>(BTreeMap<String, TensorView<'a>>);

impl<'a> File<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, String> {
        Ok(Self(SafeTensors::deserialize(bytes).map_err(text)?.tensors().into_iter().collect()))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn take<T: Number>(&mut self, name: &str, shape: &[usize]) -> Result<Vec<T>, String> {
        let view = self.0.remove(name).ok_or_else(|| format!("tensor {name} is missing"))?;
        if view.dtype() != T::DTYPE || view.shape() != shape {
            let got = format!("{} {:?}", view.dtype(), view.shape());
            return Err(format!("tensor {name} is {got}, expected {} {shape:?}", T::DTYPE));
        }
        Ok(bytemuck::pod_collect_to_vec(view.data()))
    }

    /// One dimension, of any length.
    pub fn take_list<T: Number>(&mut self, name: &str) -> Result<Vec<T>, String> {
        let length = self.0.get(name).and_then(|view| view.shape().first().copied());
        self.take(name, &[length.unwrap_or(0)])
    }

    /// A file of the tensors that are left, each under the name that `rename` gives it, if any.
    pub fn rest(self, rename: impl Fn(&str) -> Option<String>) -> Result<Vec<u8>, String> {
        let tensors = self.0.into_iter().filter_map(|(name, view)| Some((rename(&name)?, view)));
        safetensors::serialize(tensors, None).map_err(text)
    }
}

/// Replaces every weight of `module` by the f32 tensor of the same name and shape.
pub(crate) fn load(module: &mut impl Module, bytes: Vec<u8>) -> Result<(), String> {
    let (_, header) = SafeTensors::read_metadata(&bytes).map_err(text)?;
    if let Some((name, info)) = header.tensors().iter().find(|(_, info)| info.dtype != Dtype::F32) {
        return Err(format!("tensor {name} is {}, expected F32", info.dtype));
    }
    let mut store = SafetensorsStore::from_bytes(Some(bytes)).validate(false).allow_partial(true);
    let applied = module.load_from(&mut store).map_err(text)?;
    match (applied.errors.first(), applied.missing.first()) {
        (Some(error), _) => Err(error.to_string()),
        (None, Some((name, _))) => Err(format!("tensor {name} is missing")),
        (None, None) => Ok(()),
    }
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
