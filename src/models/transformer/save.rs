//! Writing a checkpoint's folder.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use safetensors::{Dtype, tensor::TensorView};

use super::{stored::Stored, weights};
use crate::{Error, atomic_file, hub::CONFIG_FILE, text::Tokenizer};

/// Writes what this crate and `transformers` need to load a [portable](super::Network::portable) model. Each file is replaced
/// atomically, and the one that marks the folder as a checkpoint comes last.
pub(crate) fn save(stored: &Stored, tokenizer: &Tokenizer, folder: &Path) -> Result<(), Error> {
    fs::create_dir_all(folder).map_err(Error::writing(folder))?;
    let mut tensors = Vec::new();
    for (name, it) in &stored.parameters {
        tensors.push(NamedTensor {
            name: name.clone(),
            shape: it.shape.clone(),
            values: it.values.to_vec()?,
        });
    }
    write_tensors(&folder.join(weights::FILE), &tensors)?;
    write_tokenizer(tokenizer, folder)?;
    write(&folder.join(CONFIG_FILE), format!("{:#}\n", stored.config_to_save()).as_bytes())
}

pub(super) struct NamedTensor {
    pub name: String,
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

pub(super) fn write_tensors(path: &Path, tensors: &[NamedTensor]) -> Result<(), Error> {
    let failed = |error| Error::writing(path)(io::Error::other(error));
    let mut views = Vec::new();
    for NamedTensor { name, shape, values } in tensors {
        let view = TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values));
        views.push((name, view.map_err(failed)?));
    }
    // `transformers` 4 refuses a file without this entry.
    let format = [("format".into(), "pt".into())];
    write(path, &safetensors::serialize(views, Some(format.into())).map_err(failed)?)
}

pub(super) fn write_tokenizer(tokenizer: &Tokenizer, folder: &Path) -> Result<(), Error> {
    tokenizer.files()?.into_iter().try_for_each(|(file, bytes)| write(&folder.join(file), &bytes))
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    atomic_file::write(path, |file| file.write_all(bytes)).map_err(Error::writing(path))
}
