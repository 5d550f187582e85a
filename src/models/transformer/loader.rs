//! From a checkpoint's tensors to layers on a device.

use std::collections::BTreeMap;

use burn::tensor::{DType, Device, Tensor, TensorData};

#[cfg(feature = "flex")]
use super::cpu::matmul::{Arena, Format, Packed};
#[cfg(feature = "cube")]
use super::gpu::GpuMatrix;
use super::{
    config::ConfigFile,
    layers::{Linear, Norm},
    matrix::{Matrix, Precision},
    stored::{Parameter, Stored, Values},
    weights::{OUTPUT, Weights},
};
#[cfg(feature = "cube")]
use crate::kernel::cube::Stream;
#[cfg(feature = "flex")]
use crate::models::host::{Host, is_host};
use crate::{
    Error,
    device::check_compiler,
    hub::{BaseModel, Source},
};

/// Gives the values of a new tensor, by its name and shape.
pub(crate) type Draw<'a> = dyn FnMut(&str, &[usize]) -> Vec<f32> + 'a;

/// Gives a tensor's new values by its name, if it has any.
type Changes<'a> = dyn Fn(&str) -> Result<Option<Vec<f32>>, Error> + 'a;

/// Where a model's tensors come from.
pub(crate) enum Origin<'a> {
    Files(&'a Source, &'a Device, Precision),
    /// The tensors of a model that is already open.
    Memory(&'a Stored),
    /// The tensors of an open model with some changes applied, on any device.
    #[cfg(feature = "train")]
    Changed(&'a Stored, &'a Changes<'a>, &'a Device),
    New(&'a mut Draw<'a>, &'a Device),
}

/// An [`Origin`] whose files are open.
enum Tensors<'a> {
    Files(Box<Weights>),
    Memory(&'a Stored, &'a Changes<'a>),
    New(&'a mut Draw<'a>),
}

/// The form of a model's matrices, which decides what [runs](super::runner) it.
enum Form {
    Tensor,
    #[cfg(feature = "flex")]
    Packed(Arena),
    #[cfg(feature = "cube")]
    Gpu(Box<Stream>),
}

impl Form {
    #[cfg_attr(
        not(any(feature = "flex", feature = "cube")),
        expect(unused_variables, reason = "there is only one form then")
    )]
    fn on(device: &Device) -> Self {
        #[cfg(feature = "flex")]
        if is_host(device) {
            return Self::Packed(Arena::default());
        }
        #[cfg(feature = "cube")]
        if let Some(stream) = Stream::of(device) {
            return Self::Gpu(stream.into());
        }
        Self::Tensor
    }
}

pub(crate) struct Loader<'a> {
    tensors: Tensors<'a>,
    precision: Precision,
    device: Device,
    form: Form,
    taken: BTreeMap<String, Parameter>,
    /// Hashes what has been read from files.
    checksum: blake3::Hasher,
    base: Option<BaseModel>,
}

/// Both are `[vocab, width]`. Tied, they are one matrix.
pub(crate) struct Vocabulary {
    pub embeddings: Matrix,
    pub output: Matrix,
}

impl<'a> Loader<'a> {
    pub fn new(origin: Origin<'a>) -> Result<Self, Error> {
        let base = if let Origin::Files(source, ..) = origin { source.as_base()? } else { None };
        let (tensors, device, precision) = match origin {
            Origin::Files(source, device, precision) => {
                (Tensors::Files(Box::new(Weights::open(source)?)), device.clone(), precision)
            }
            Origin::Memory(stored) => {
                (Tensors::Memory(stored, &|_| Ok(None)), stored.device(), stored.precision)
            }
            #[cfg(feature = "train")]
            Origin::Changed(stored, changes, device) => {
                (Tensors::Memory(stored, changes), device.clone(), stored.precision)
            }
            Origin::New(draw, device) => (Tensors::New(draw), device.clone(), Precision::F32),
        };
        check_compiler(&device)?;
        let (taken, checksum) = (BTreeMap::new(), blake3::Hasher::new());
        Ok(Self { tensors, precision, form: Form::on(&device), device, taken, checksum, base })
    }

    /// For a model that only [encodes](super::encode), which the GPU's engine does not run.
    #[cfg(feature = "train")]
    pub fn without_gpu_engine(self) -> Self {
        #[cfg(feature = "cube")]
        if matches!(self.form, Form::Gpu(_)) {
            return Self { form: Form::Tensor, ..self };
        }
        self
    }

    /// For a tensor that a model may lack. A new model has none of those.
    pub fn has(&self, name: &str) -> bool {
        match &self.tensors {
            Tensors::Files(weights) => weights.has(name),
            Tensors::Memory(stored, _) => stored.parameters.contains_key(name),
            Tensors::New(..) => false,
        }
    }

    pub fn tensor<const D: usize>(
        &mut self,
        name: &str,
        shape: [usize; D],
    ) -> Result<Tensor<D>, Error> {
        let values = self.values(name, &shape)?;
        Ok(self.keep(name, values, shape, None))
    }

    /// A tensor whose dimension `dim` is the vocabulary.
    pub fn per_token(
        &mut self,
        name: &str,
        shape: [usize; 2],
        dim: usize,
    ) -> Result<Tensor<2>, Error> {
        let values = self.values(name, &shape)?;
        Ok(self.keep(name, values, shape, Some(dim)))
    }

    /// See [`Weights::take_vocabulary`]. The embeddings are kept under the first of `names`.
    pub fn vocabulary(
        &mut self,
        names: &[&str],
        shape: [usize; 2],
        tied: bool,
    ) -> Result<Vocabulary, Error> {
        let (embeddings, output) = if let Tensors::Files(weights) = &mut self.tensors {
            let (embeddings, output) = weights.take_vocabulary(names, shape, tied)?;
            (self.read(embeddings), output.map(|data| self.read(data)))
        } else {
            let output = self.has(OUTPUT).then(|| self.values(OUTPUT, &shape)).transpose()?;
            (self.values(names[0], &shape)?, output)
        };
        let precision = if output.is_some() { self.lookup_precision() } else { self.precision };
        let embeddings = self.keep_table(names[0], embeddings, shape, precision)?;
        let output = output.map(|it| self.keep_table(OUTPUT, it, shape, self.precision));
        let output = output.transpose()?;
        Ok(Vocabulary { output: output.unwrap_or_else(|| embeddings.clone()), embeddings })
    }

    /// The embeddings `name`, or `shared` if a file has none by that name, or only a copy.
    pub fn embeddings_or(&mut self, name: &str, shared: &Matrix) -> Result<Matrix, Error> {
        if let Tensors::Files(weights) = &mut self.tensors {
            weights.forget_if_copy(name);
        }
        if !self.has(name) {
            return Ok(shared.clone());
        }
        self.table(name, shared.dims())
    }

    /// Embeddings that are only looked up.
    pub fn table(&mut self, name: &str, shape: [usize; 2]) -> Result<Matrix, Error> {
        let values = self.values(name, &shape)?;
        self.keep_table(name, values, shape, self.lookup_precision())
    }

    /// `shape` is `[outputs, inputs]`.
    pub fn linear(
        &mut self,
        layer: &str,
        shape: [usize; 2],
        has_bias: bool,
    ) -> Result<Linear, Error> {
        let [linear] = self.linears([(layer, shape[0])], shape[1], has_bias)?;
        Ok(linear)
    }

    /// Layers that take the same `inputs`, each by its name and its outputs. A GPU joins them into
    /// one matmul.
    pub fn linears<const N: usize>(
        &mut self,
        layers: [(&str, usize); N],
        inputs: usize,
        has_bias: bool,
    ) -> Result<[Linear; N], Error> {
        let names = layers.map(|(layer, _)| format!("{layer}.weight"));
        let weights = match names.iter().map(|name| self.rounded(name)).collect() {
            Some(rounded) => rounded,
            None => {
                let mut parts = Vec::new();
                for (name, (_, outputs)) in names.iter().zip(layers) {
                    parts.push(self.values(name, &[outputs, inputs])?);
                }
                self.matrices(parts, inputs, self.precision, false)?
            }
        };
        let mut linears = Vec::new();
        for ((name, (layer, outputs)), weight) in names.iter().zip(layers).zip(weights) {
            self.keep_matrix(name, &weight, None);
            let bias = has_bias.then(|| self.tensor(&format!("{layer}.bias"), [outputs]));
            linears.push(Linear { name: layer.into(), weight, bias: bias.transpose()? });
        }
        Ok(linears.try_into().unwrap_or_else(|_| unreachable!("there is one for each layer")))
    }

    pub fn rms_norm(&mut self, layer: &str, width: usize, epsilon: f64) -> Result<Norm, Error> {
        let scale = self.tensor(&format!("{layer}.weight"), [width])?;
        Ok(Norm { name: layer.into(), scale, shift: None, epsilon })
    }

    pub fn layer_norm(&mut self, layer: &str, width: usize, epsilon: f64) -> Result<Norm, Error> {
        let norm = self.rms_norm(layer, width, epsilon)?;
        Ok(Norm { shift: Some(self.tensor(&format!("{layer}.bias"), [width])?), ..norm })
    }

    /// All that was taken. See [`Weights::finish`] for what may be left in a file.
    pub fn finish(
        self,
        file: &ConfigFile,
        parts: &[&str],
        unused: &[&str],
    ) -> Result<Stored, Error> {
        let (mut checksum, mut base, mut new_tokens) = (None, self.base, 0..0);
        match self.tensors {
            Tensors::Files(weights) => {
                weights.finish(parts, unused)?;
                checksum = Some(self.checksum.finalize());
            }
            Tensors::Memory(stored, _) => {
                (base, new_tokens) = (stored.base.clone(), stored.new_tokens.clone())
            }
            Tensors::New(_) => {}
        }
        let (config, precision) = (file.json.clone(), self.precision);
        Ok(Stored { config, parameters: self.taken, precision, checksum, base, new_tokens })
    }

    /// A table that is only looked up gains no speed from int8. In half precision it takes less room.
    fn lookup_precision(&self) -> Precision {
        if self.precision == Precision::Int8 { Precision::F32 } else { self.precision }
    }

    fn values(&mut self, name: &str, shape: &[usize]) -> Result<TensorData, Error> {
        Ok(match &mut self.tensors {
            Tensors::Files(weights) => {
                let data = weights.take(name, shape)?;
                self.read(data)
            }
            // This architecture took them before, by these names and with this configuration.
            Tensors::Memory(stored, changes) => {
                let values =
                    changes(name)?.map_or_else(|| stored.parameters[name].values.to_vec(), Ok)?;
                TensorData::new(values, shape.to_vec())
            }
            Tensors::New(draw) => TensorData::new(draw(name, shape), shape.to_vec()),
        })
    }

    /// Adds a tensor from a file to the checksum. BLAKE3 alone would slow a large model's start.
    fn read(&mut self, data: TensorData) -> TensorData {
        self.checksum.update(&crc32fast::hash(data.as_bytes()).to_le_bytes());
        data
    }

    fn keep<const D: usize>(
        &mut self,
        name: &str,
        values: TensorData,
        shape: [usize; D],
        token_dim: Option<usize>,
    ) -> Tensor<D> {
        let values = flat(values, &self.device);
        let kept = Values::Flat(values.clone());
        self.taken.insert(name.into(), Parameter { values: kept, shape: shape.into(), token_dim });
        values.reshape(shape)
    }

    /// An open model's matrix, if it is in int8. Rounding it again would add to its error.
    fn rounded(&self, name: &str) -> Option<Matrix> {
        let Tensors::Memory(stored, _) = self.tensors else { return None };
        match &stored.parameters[name].values {
            Values::Matrix(matrix) if matrix.is_int8() => Some(matrix.clone()),
            _ => None,
        }
    }

    /// A matrix with a row for each token.
    fn keep_table(
        &mut self,
        name: &str,
        values: TensorData,
        shape: [usize; 2],
        precision: Precision,
    ) -> Result<Matrix, Error> {
        let matrix = self.matrices(vec![values], shape[1], precision, true)?.remove(0);
        self.keep_matrix(name, &matrix, Some(0));
        Ok(matrix)
    }

    fn keep_matrix(&mut self, name: &str, matrix: &Matrix, token_dim: Option<usize>) {
        let (values, shape) = (Values::Matrix(matrix.clone()), matrix.dims().into());
        self.taken.insert(name.into(), Parameter { values, shape, token_dim });
    }

    /// A matrix with rows of `inputs` for each of `parts`.
    #[cfg_attr(not(feature = "flex"), expect(unused_variables, reason = "no device has int8"))]
    fn matrices(
        &mut self,
        parts: Vec<TensorData>,
        inputs: usize,
        precision: Precision,
        is_vocabulary: bool,
    ) -> Result<Vec<Matrix>, Error> {
        let (parts, device) = (parts.into_iter(), &self.device);
        Ok(match &mut self.form {
            Form::Tensor => {
                let matrix = |values: Tensor<1>| {
                    let outputs = values.dims()[0] / inputs;
                    Matrix::Tensor(values.reshape([outputs, inputs]))
                };
                parts.map(|part| matrix(flat(part, device))).collect()
            }
            #[cfg(feature = "flex")]
            Form::Packed(arena) => {
                let pack = |part: TensorData| {
                    let host = Host::take(flat(part, device));
                    let format = match precision {
                        Precision::Int8 if is_vocabulary => Format::BalancedInt8,
                        Precision::Int8 => Format::Int8,
                        _ => Format::exact_for(host.values()),
                    };
                    let packed = Packed::new(host.values(), inputs, format, arena);
                    Matrix::Packed(packed.into(), device.clone())
                };
                parts.map(pack).collect()
            }
            #[cfg(feature = "cube")]
            Form::Gpu(stream) => {
                let joined = GpuMatrix::joined(stream, parts.collect(), inputs, precision.dtype())?;
                joined.into_iter().map(|matrix| Matrix::Gpu(matrix.into())).collect()
            }
        })
    }
}

fn flat(data: TensorData, device: &Device) -> Tensor<1> {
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
        let mut stored = Stored {
            config: ().into(),
            parameters,
            precision: Precision::Int8,
            checksum: None,
            base: None,
            new_tokens: 0..0,
        };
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
