//! From a checkpoint's tensors to layers on a device.

use burn::{
    module::Param,
    tensor::{DType, Device, Tensor, TensorData},
};

use super::{
    CheckpointError,
    layers::{LayerNorm, RmsNorm},
    linear::Linear,
    weights::Weights,
};

pub(crate) struct Loader<'a> {
    pub weights: Weights,
    pub device: &'a Device,
}

impl Loader<'_> {
    pub fn upload<const D: usize>(&self, data: TensorData) -> Tensor<D> {
        Tensor::from_data(data, (self.device, DType::F32))
    }

    pub fn tensor<const D: usize>(
        &mut self,
        name: &str,
        shape: [usize; D],
    ) -> Result<Tensor<D>, CheckpointError> {
        let data = self.weights.take(name, &shape)?;
        Ok(self.upload(data))
    }

    /// `shape` is `[outputs, inputs]`.
    pub fn linear(
        &mut self,
        layer: &str,
        shape: [usize; 2],
        has_bias: bool,
    ) -> Result<Linear, CheckpointError> {
        let weight = self.tensor(&format!("{layer}.weight"), shape)?;
        let bias = has_bias.then(|| self.tensor(&format!("{layer}.bias"), [shape[0]]));
        Ok(Linear::new(weight, bias.transpose()?))
    }

    pub fn rms_norm(&mut self, layer: &str, width: usize) -> Result<RmsNorm, CheckpointError> {
        Ok(RmsNorm { scale: Param::from_tensor(self.tensor(&format!("{layer}.weight"), [width])?) })
    }

    pub fn layer_norm(&mut self, layer: &str, width: usize) -> Result<LayerNorm, CheckpointError> {
        Ok(LayerNorm {
            scale: self.tensor(&format!("{layer}.weight"), [width])?,
            shift: self.tensor(&format!("{layer}.bias"), [width])?,
        })
    }
}
