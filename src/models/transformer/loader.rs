//! From a checkpoint's tensors to layers on a device.

use std::collections::BTreeMap;

use burn::tensor::{DType, Device, Tensor, TensorData};

use super::{
    CheckpointError,
    config::ConfigFile,
    layers::{LayerNorm, RmsNorm},
    linear::Linear,
    matrix::{Matrix, Packer, Precision},
    stored::{Parameter, Stored, Values},
    weights::{OUTPUT, Weights},
};
use crate::hub::Source;

/// Gives the values of a new tensor, by its name and shape.
pub(crate) type Draw<'a> = dyn FnMut(&str, &[usize]) -> Vec<f32> + 'a;

/// Where a model's tensors come from.
pub(crate) enum Origin<'a> {
    Files(&'a Source, &'a Device, Precision),
    /// Those of a model that is open. Gradients flow back to them.
    Memory(&'a Stored),
    New(&'a mut Draw<'a>, &'a Device),
}

/// An [`Origin`] whose files are open.
enum Tensors<'a> {
    Files(Box<Weights>, &'a Device),
    Memory(&'a Stored),
    New(&'a mut Draw<'a>, &'a Device),
}

pub(crate) struct Loader<'a> {
    tensors: Tensors<'a>,
    precision: Precision,
    packer: Packer,
    taken: BTreeMap<String, Parameter>,
}

/// Both are `[vocab, width]`. Tied, they are one matrix.
pub(crate) struct Vocabulary {
    pub embeddings: Matrix,
    pub output: Matrix,
}

impl<'a> Loader<'a> {
    pub fn new(origin: Origin<'a>) -> Result<Self, CheckpointError> {
        let (tensors, precision) = match origin {
            Origin::Files(source, device, precision) => {
                (Tensors::Files(Box::new(Weights::open(source)?), device), precision)
            }
            Origin::Memory(stored) => (Tensors::Memory(stored), stored.precision),
            Origin::New(draw, device) => (Tensors::New(draw, device), Precision::F32),
        };
        Ok(Self { tensors, precision, packer: Packer::default(), taken: BTreeMap::new() })
    }

    /// For a tensor that a model may lack. A new model has none of those.
    pub fn has(&self, name: &str) -> bool {
        match &self.tensors {
            Tensors::Files(weights, _) => weights.has(name),
            Tensors::Memory(stored) => stored.parameters.contains_key(name),
            Tensors::New(..) => false,
        }
    }

    pub fn tensor<const D: usize>(
        &mut self,
        name: &str,
        shape: [usize; D],
    ) -> Result<Tensor<D>, CheckpointError> {
        let values = self.values(name, &shape)?;
        Ok(self.keep(name, values, shape, None))
    }

    /// A tensor whose dimension `dim` is the vocabulary.
    pub fn per_token(
        &mut self,
        name: &str,
        shape: [usize; 2],
        dim: usize,
    ) -> Result<Tensor<2>, CheckpointError> {
        let values = self.values(name, &shape)?;
        Ok(self.keep(name, values, shape, Some(dim)))
    }

    /// See [`Weights::take_vocabulary`]. The embeddings are kept under the first of `names`.
    pub fn vocabulary(
        &mut self,
        names: &[&str],
        shape: [usize; 2],
        tied: bool,
    ) -> Result<Vocabulary, CheckpointError> {
        let (embeddings, output) = if let Tensors::Files(weights, device) = &mut self.tensors {
            let (embeddings, output) = weights.take_vocabulary(names, shape, tied)?;
            (upload(embeddings, device), output.map(|output| upload(output, device)))
        } else {
            let output = self.has(OUTPUT).then(|| self.values(OUTPUT, &shape)).transpose()?;
            (self.values(names[0], &shape)?, output)
        };
        let precision = if output.is_some() { self.lookup_precision() } else { self.precision };
        let embeddings = self.keep_matrix(names[0], embeddings, shape, precision, Some(0));
        let output = output.map(|it| self.keep_matrix(OUTPUT, it, shape, self.precision, Some(0)));
        Ok(Vocabulary { output: output.unwrap_or_else(|| embeddings.clone()), embeddings })
    }

    /// The embeddings `name`, or `shared` if a file has none by that name, or only a copy.
    pub fn embeddings_or(
        &mut self,
        name: &str,
        shared: &Matrix,
    ) -> Result<Matrix, CheckpointError> {
        if let Tensors::Files(weights, _) = &mut self.tensors {
            weights.forget_if_copy(name);
        }
        if !self.has(name) {
            return Ok(shared.clone());
        }
        let values = self.values(name, &shared.dims())?;
        Ok(self.keep_matrix(name, values, shared.dims(), self.lookup_precision(), Some(0)))
    }

    /// `shape` is `[outputs, inputs]`.
    pub fn linear(
        &mut self,
        layer: &str,
        shape: [usize; 2],
        has_bias: bool,
    ) -> Result<Linear, CheckpointError> {
        let name = format!("{layer}.weight");
        let weight = match self.keep_if_rounded(&name) {
            Some(weight) => weight,
            None => {
                let values = self.values(&name, &shape)?;
                self.keep_matrix(&name, values, shape, self.precision, None)
            }
        };
        let bias = has_bias.then(|| self.tensor(&format!("{layer}.bias"), [shape[0]]));
        Ok(Linear { weight, bias: bias.transpose()? })
    }

    /// A layer without a bias, whose results may pass the largest f16. It then stays in f32.
    pub fn wide_linear(
        &mut self,
        layer: &str,
        shape: [usize; 2],
    ) -> Result<Linear, CheckpointError> {
        let own = self.precision;
        if own == Precision::F16 {
            self.precision = Precision::F32;
        }
        let linear = self.linear(layer, shape, false);
        self.precision = own;
        linear
    }

    pub fn rms_norm(&mut self, layer: &str, width: usize) -> Result<RmsNorm, CheckpointError> {
        Ok(RmsNorm { scale: self.tensor(&format!("{layer}.weight"), [width])? })
    }

    pub fn layer_norm(&mut self, layer: &str, width: usize) -> Result<LayerNorm, CheckpointError> {
        Ok(LayerNorm {
            scale: self.tensor(&format!("{layer}.weight"), [width])?,
            shift: self.tensor(&format!("{layer}.bias"), [width])?,
        })
    }

    /// All that was taken. See [`Weights::finish`] for what may be left in a file.
    pub fn finish(
        self,
        file: &ConfigFile,
        parts: &[&str],
        unused: &[&str],
    ) -> Result<Stored, CheckpointError> {
        if let Tensors::Files(weights, _) = self.tensors {
            weights.finish(parts, unused)?;
        }
        Ok(Stored { config: file.json.clone(), parameters: self.taken, precision: self.precision })
    }

    /// A table that is only looked up gains no speed from int8. In half precision it takes less room.
    fn lookup_precision(&self) -> Precision {
        if self.precision == Precision::Int8 { Precision::F32 } else { self.precision }
    }

    fn values(&mut self, name: &str, shape: &[usize]) -> Result<Tensor<1>, CheckpointError> {
        Ok(match &mut self.tensors {
            Tensors::Files(weights, device) => upload(weights.take(name, shape)?, device),
            // This architecture took them before, by these names and with this configuration.
            Tensors::Memory(stored) => stored.parameters[name].values.flat(),
            Tensors::New(draw, device) => {
                upload(TensorData::new(draw(name, shape), shape.to_vec()), device)
            }
        })
    }

    fn keep<const D: usize>(
        &mut self,
        name: &str,
        values: Tensor<1>,
        shape: [usize; D],
        token_dim: Option<usize>,
    ) -> Tensor<D> {
        let kept = Values::Flat(values.clone());
        self.taken.insert(name.into(), Parameter { values: kept, shape: shape.into(), token_dim });
        values.reshape(shape)
    }

    /// An open model's matrix, if it is in int8. Rounding it again would add to its error.
    fn keep_if_rounded(&mut self, name: &str) -> Option<Matrix> {
        let Tensors::Memory(stored) = self.tensors else { return None };
        let parameter = &stored.parameters[name];
        match &parameter.values {
            Values::Matrix(matrix) if matrix.is_int8() => {
                self.taken.insert(name.into(), parameter.clone());
                Some(matrix.clone())
            }
            _ => None,
        }
    }

    fn keep_matrix(
        &mut self,
        name: &str,
        values: Tensor<1>,
        shape: [usize; 2],
        precision: Precision,
        token_dim: Option<usize>,
    ) -> Matrix {
        let matrix = self.packer.matrix(values.reshape(shape), precision, token_dim.is_some());
        let values = Values::Matrix(matrix.clone());
        self.taken.insert(name.into(), Parameter { values, shape: shape.into(), token_dim });
        matrix
    }
}

fn upload(data: TensorData, device: &Device) -> Tensor<1> {
    let size = [data.num_elements()];
    Tensor::from_data(
        TensorData::from_bytes(data.into_bytes(), size, DType::F32),
        (device, DType::F32),
    )
}

#[cfg(all(test, feature = "flex"))]
mod tests {
    use super::*;
    use crate::{Backend, models::tensors::floats};

    #[test]
    fn a_model_that_is_built_again_is_not_rounded_again() {
        let (shape, device) = ([16, 64], Backend::Flex.device().unwrap());
        let values = (0..16 * 64).map(|at| (at as f32).powi(2).sin()).collect();
        let values = Values::Flat(floats(values, [16 * 64], &device));
        let parameter = Parameter { values, shape: shape.into(), token_dim: None };
        let parameters = BTreeMap::from([("q.weight".into(), parameter)]);
        let mut stored = Stored { config: ().into(), parameters, precision: Precision::Int8 };
        let mut build = || {
            let mut loader = Loader::new(Origin::Memory(&stored)).unwrap();
            let weight = loader.linear("q", shape, false).unwrap().weight;
            stored.parameters = loader.taken;
            assert!(weight.is_int8());
            weight.to_tensor().into_data()
        };
        assert_eq!(build(), build());
    }
}
