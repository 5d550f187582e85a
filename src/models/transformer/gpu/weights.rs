//! A model's matrices in a GPU's buffers.

use std::ops::Range;

use burn::tensor::{DType, Tensor, TensorData};

use crate::{
    device::DeviceError,
    kernel::cube::{Buffer, Stream},
};

/// Some rows of a buffer. The layers that take one input lie one after the other in theirs.
pub(crate) struct GpuMatrix {
    stream: Stream,
    pub(super) buffer: Buffer,
    pub(super) rows: Range<usize>,
    inputs: usize,
}

impl GpuMatrix {
    /// A matrix for each of `parts`, which are in f32 and have rows of `inputs`.
    pub fn joined(
        stream: &Stream,
        parts: Vec<TensorData>,
        inputs: usize,
        dtype: DType,
    ) -> Result<Vec<Self>, DeviceError> {
        let (mut bytes, mut rows) = (Vec::new(), Vec::new());
        for part in parts {
            let first = bytes.len() / dtype.size() / inputs;
            rows.push(first..first + part.num_elements() / inputs);
            bytes.extend_from_slice(part.convert_dtype(dtype).as_bytes());
        }
        let buffer = stream.enter(|| stream.upload("a layer's weights", bytes, dtype))?;
        let part = |rows| Self { stream: stream.clone(), buffer: buffer.clone(), rows, inputs };
        Ok(rows.into_iter().map(part).collect())
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub fn dims(&self) -> [usize; 2] {
        [self.rows.len(), self.inputs]
    }

    /// In f32, for saving and for training.
    pub fn read(&self) -> Result<Vec<f32>, DeviceError> {
        let dtype = self.buffer.dtype;
        let [start, end] =
            [self.rows.start, self.rows.end].map(|row| row * self.inputs * dtype.size());
        let bytes = self.stream.enter(|| self.stream.read(&self.buffer, end))?;
        let data = TensorData::from_bytes_vec(bytes[start..end].to_vec(), self.dims(), dtype);
        Ok(data.iter().collect())
    }
}

/// A tensor's values on the host.
pub(crate) fn read<const D: usize>(tensor: Tensor<D>) -> Result<TensorData, DeviceError> {
    tensor.try_into_data().map_err(|error| DeviceError::Failed { cause: error.to_string() })
}
