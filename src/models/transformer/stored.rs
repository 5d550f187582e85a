//! A model as its files have it: a configuration and named tensors.
//!
//! Every architecture is built from one of these, and keeps it. So saving, adding tokens and
//! training need to know nothing of its layers.

use std::{collections::BTreeMap, ops::Range};

use burn::tensor::{Device, Tensor};
use serde_json::Value;

use super::{
    matrix::{Matrix, Precision},
    weights::OUTPUT,
};
use crate::{Error, hub::BaseModel};

/// A model's configuration and named tensors. The tensors share their memory with the layers that
/// are built from them.
#[derive(Clone)]
pub(crate) struct Stored {
    pub config: Value,
    pub parameters: BTreeMap<String, Parameter>,
    /// The precision of the layers.
    pub precision: Precision,
    /// The hash of the tensors, if they come straight from files.
    pub checksum: Option<blake3::Hash>,
    /// The whole model that the tensors come from, but for the rows of the `new_tokens`.
    pub base: Option<BaseModel>,
    pub new_tokens: Range<usize>,
}

#[derive(Clone)]
pub(crate) struct Parameter {
    pub values: Values,
    pub shape: Vec<usize>,
    /// The dimension that has a place for each token, if one does. Any before it has size 1.
    #[cfg_attr(not(feature = "train"), expect(dead_code, reason = "only training adds tokens"))]
    pub token_dim: Option<usize>,
}

#[derive(Clone)]
pub(crate) enum Values {
    Flat(Tensor<1>),
    Matrix(Matrix),
}

impl Values {
    /// In f32, and in row-major order.
    pub fn flat(&self) -> Tensor<1> {
        match self {
            Self::Flat(values) => values.clone(),
            Self::Matrix(matrix) => matrix.to_tensor().flatten(0, 1),
        }
    }

    /// The flattened values, on the host.
    pub fn to_vec(&self) -> Result<Vec<f32>, Error> {
        match self {
            #[cfg(feature = "flex")]
            Self::Matrix(Matrix::Packed(it, _)) => {
                Ok(it.rows(&Vec::from_iter(0..it.outputs as u32)))
            }
            #[cfg(feature = "cube")]
            Self::Matrix(Matrix::Gpu(matrix)) => matrix.read(),
            _ => (self.flat().try_into_vec_as()).map_err(Error::device),
        }
    }
}

#[cfg(feature = "train")]
impl Parameter {
    /// Some rows of a matrix.
    pub fn rows(&self, rows: Range<usize>) -> Result<Vec<f32>, Error> {
        Ok(self.values.to_vec()?[rows.start * self.shape[1]..rows.end * self.shape[1]].into())
    }

    /// A matrix, with zeros in place of those.
    pub fn without_rows(&self, rows: Range<usize>) -> Result<Vec<f32>, Error> {
        let mut values = self.values.to_vec()?;
        values[rows.start * self.shape[1]..rows.end * self.shape[1]].fill(0.0);
        Ok(values)
    }
}

impl Stored {
    pub fn device(&self) -> Device {
        match &self.parameters.values().next().expect("a model has tensors").values {
            Values::Flat(values) => values.device(),
            Values::Matrix(matrix) => matrix.device(),
        }
    }

    #[cfg(feature = "train")]
    pub fn config_file(&self) -> super::config::ConfigFile {
        super::config::ConfigFile {
            json: self.config.clone(),
            path: crate::hub::CONFIG_FILE.into(),
        }
    }

    /// A hash of the norms and biases. LoRA leaves them alone, and other training does not, so it tells
    /// whether a merged adapter has the base that it was trained on.
    pub fn hash_of_vectors(&self) -> Result<String, Error> {
        let mut hasher = blake3::Hasher::new();
        for parameter in self.parameters.values().filter(|it| it.shape.len() == 1) {
            hasher.update(bytemuck::cast_slice(&parameter.values.to_vec()?));
        }
        Ok(hasher.finalize().to_hex()[..16].into())
    }

    /// Gives `name` a copy of `original`, unless it has a tensor of its own.
    pub fn untie(&mut self, name: &str, original: &str) -> &mut Parameter {
        let copy = self.parameters[original].clone();
        self.parameters.entry(name.into()).or_insert(copy)
    }

    /// Makes `transformers` 4 fail to load the model, and say why. It has one table for the encoder's
    /// and the decoder's embeddings, and would else take one of the two in silence.
    pub fn refuse_version_4(&mut self) {
        // Version 4 reads each key as a number, and version 5 no longer has this field.
        let reason = "this model has two tables of embeddings, and needs transformers 5";
        self.config["pruned_heads"] = serde_json::json!({reason: []});
    }

    /// The configuration that goes with the tensors, once they are saved in f32.
    pub fn config_to_save(&self) -> Value {
        let mut json = self.config.clone();
        json["tie_word_embeddings"] = (!self.parameters.contains_key(OUTPUT)).into();
        json.as_object_mut().map(|fields| fields.remove(super::weights::NAMED_FILE));
        for field in ["dtype", "torch_dtype"] {
            json.get_mut(field).into_iter().for_each(|dtype| *dtype = "float32".into());
        }
        json
    }
}
