//! A checkpoint's tensors, read one at a time under the names that `transformers` gives them.
//!
//! An architecture sees neither the files' format, nor a wrapper's prefix, nor an adapter.

mod adapter;
mod files;
mod names;
mod prefix;
mod pytorch;
mod safetensors;
mod stored;
mod table;
mod vocabulary;

use std::{collections::BTreeMap, path::PathBuf};

pub(super) use adapter::Adapter;
use adapter::Change;
#[cfg(feature = "train")]
pub(super) use adapter::low_rank::add_matmul;
use burn::tensor::TensorData;
pub(crate) use names::{FILE, NAMED_FILE, OUTPUT, OUTPUT_BIAS};
use prefix::Landmark;
use stored::Tensors;
use table::Side;

use super::config::ConfigFile;
use crate::{Error, ErrorKind, hub::Source};

/// The tensors that have not been taken yet.
pub(crate) struct Weights {
    tensors: Tensors,
    adapter: Option<Adapter>,
    /// The encoder's and the decoder's embeddings, once the vocabulary is taken.
    sides: BTreeMap<String, Side>,
    /// The file of weights, or the list of its shards.
    path: PathBuf,
    /// What the file has before each name.
    prefix: String,
}

impl Weights {
    pub fn open(source: &Source) -> Result<Self, Error> {
        let Some(found) = source.adapter()? else {
            return Self::open_whole(source, &ConfigFile::open(source)?);
        };
        if let Some(whole) = source.model_under_adapter() {
            tracing::warn!(
                "applying the adapter to {}, as transformers 5 does; if it is merged into that \
                 already, move adapter_config.json out of the folder",
                whole.display()
            );
        }
        // Before the base's weights, which may be a long download.
        let mut adapter = Adapter::open(source, &found.config)?;
        let config = ConfigFile::open(&found.base)?;
        let base = Self::open_whole(&found.base, &config)?;
        adapter.fit(&base.tensors, &config)?;
        if adapter.is_resized && !source.has_local_tokenizer() {
            let reason = "it resizes the vocabulary but has no tokenizer: put the files of the one \
                          that training used beside it";
            return Err(Error::malformed(&found.config, reason));
        }
        Ok(Self { adapter: Some(adapter), ..base })
    }

    fn open_whole(source: &Source, config: &ConfigFile) -> Result<Self, Error> {
        let landmark = Landmark::of(config.model_type());
        let path = match &config.json[NAMED_FILE] {
            name if name.is_null() || source.named_weights().is_some() => {
                files::choose(source, landmark)?
            }
            name => match name.as_str().filter(|name| files::is_plain(name)) {
                Some(name) => source.require(name)?,
                None => return Err(config.unsupported(NAMED_FILE, "a plain file name")),
            },
        };
        let tensors = files::open(source, &path)?;
        let prefix = prefix::find(&tensors, landmark, &path)?;
        let tensors = prefix::strip(tensors, &prefix, &path)?;
        Ok(Self { tensors, adapter: None, sides: BTreeMap::new(), path, prefix })
    }

    pub fn has(&self, name: &str) -> bool {
        self.tensors.contains_key(name)
            || self.sides.contains_key(name)
            || self.adapter.as_ref().is_some_and(|adapter| adapter.replaces(name))
    }

    /// The tensor in f32.
    pub fn take(&mut self, name: &str, shape: &[usize]) -> Result<TensorData, Error> {
        if let Some(side) = self.sides.remove(name) {
            return side.into_data(shape);
        }
        let (base, change) = (self.tensors.remove(name), self.take_change(name));
        let stored = change.replacement().or(base.as_ref()).ok_or_else(|| self.missing(name))?;
        let mut values = match stored.shape[..] {
            // `resize_token_embeddings` gives new tokens a bias of 0, and PEFT does not save it.
            [1, _] if name == OUTPUT_BIAS && self.is_resized() => {
                let mut bias = stored.read(&stored.shape)?;
                bias.resize(shape.iter().product(), 0.0);
                bias
            }
            _ => stored.read(shape)?,
        };
        change.apply(&mut values, shape)?;
        Ok(TensorData::new(values, shape.to_vec()))
    }

    /// Refuses what is left inside the model's `parts`, unless its name has an `unused` ending.
    /// Tensors elsewhere are heads that only training uses. Nothing of an adapter may be left.
    pub fn finish(self, parts: &[&str], unused: &[&str]) -> Result<(), Error> {
        for (name, stored) in &self.tensors {
            if parts.iter().any(|part| name.starts_with(part))
                && !unused.iter().any(|end| name.ends_with(end))
            {
                return Err(stored.extra());
            }
        }
        self.sides.values().try_for_each(Side::check_unneeded)?;
        self.adapter.map_or(Ok(()), Adapter::finish)
    }

    fn take_change(&mut self, name: &str) -> Change {
        self.adapter.as_mut().and_then(|adapter| adapter.take(name)).unwrap_or_default()
    }

    fn is_resized(&self) -> bool {
        self.adapter.as_ref().is_some_and(|adapter| adapter.is_resized)
    }

    fn missing(&self, name: &str) -> Error {
        let name = format!("{}{name}", self.prefix);
        Error::new(
            ErrorKind::Damaged,
            format!("{}: the checkpoint has no tensor {name}", self.path.display()),
        )
    }
}
