//! A module's weights as the bytes of a safetensors file.

use burn::{
    module::Module,
    store::{ModuleSnapshot, SafetensorsStore},
};
use safetensors::{Dtype, SafeTensors};

const NOTE: &str = "burn-static";

/// `note` goes into the file's metadata.
#[cfg(feature = "train")]
pub(crate) fn to_bytes(module: &impl Module, note: &str) -> Result<Vec<u8>, String> {
    let mut store = SafetensorsStore::from_bytes(None).clear_metadata().metadata(NOTE, note);
    module.save_into(&mut store).and_then(|()| store.get_bytes()).map_err(|error| error.to_string())
}

/// The note that `to_bytes` was given.
pub(crate) fn note(bytes: &[u8]) -> Result<String, String> {
    let (_, header) = SafeTensors::read_metadata(bytes).map_err(|error| error.to_string())?;
    let note = header.metadata().as_ref().and_then(|metadata| metadata.get(NOTE));
    note.cloned().ok_or_else(|| "burn-static did not write it".into())
}

/// Replaces every weight of `module` by the f32 tensor of the same name and shape.
pub(crate) fn load(module: &mut impl Module, bytes: Vec<u8>) -> Result<(), String> {
    let (_, header) = SafeTensors::read_metadata(&bytes).map_err(|error| error.to_string())?;
    if let Some((name, info)) = header.tensors().iter().find(|(_, info)| info.dtype != Dtype::F32) {
        return Err(format!("tensor {name} is {}, expected F32", info.dtype));
    }
    let mut store = SafetensorsStore::from_bytes(Some(bytes)).validate(false).allow_partial(true);
    let applied = module.load_from(&mut store).map_err(|error| error.to_string())?;
    match (applied.errors.first(), applied.missing.first()) {
        (Some(error), _) => Err(error.to_string()),
        (None, Some((name, _))) => Err(format!("tensor {name} is missing")),
        (None, None) => Ok(()),
    }
}
