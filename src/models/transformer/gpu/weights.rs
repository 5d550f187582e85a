//! A model's matrices in a GPU's buffers.

use std::ops::Range;

use burn::tensor::{DType, Tensor, TensorData};
use half::{bf16, f16};
use rayon::prelude::*;

use super::program::ALIGNMENT;
use crate::{
    Error,
    kernel::cube::{Buffer, Stream},
};

/// The values that a thread rounds at a time.
const CHUNK: usize = 1 << 18;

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
    ) -> Result<Vec<Self>, Error> {
        let (mut rows, mut end) = (Vec::new(), 0);
        for part in &parts {
            let first = end;
            end += part.num_elements() / inputs;
            rows.push(first..end);
        }
        // The output layer is multiplied up to an aligned row.
        let row_bytes = inputs * dtype.size();
        let mut bytes = vec![0; end.next_multiple_of(ALIGNMENT) * row_bytes];
        for (part, rows) in parts.iter().zip(&rows) {
            let values: &[f32] = part.as_slice().expect("the parts are in f32");
            let target = bytes[rows.start * row_bytes..].par_chunks_mut(CHUNK * dtype.size());
            target.zip(values.par_chunks(CHUNK)).for_each(|(to, from)| round(from, to, dtype));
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
    pub fn read(&self) -> Result<Vec<f32>, Error> {
        let dtype = self.buffer.dtype;
        let [start, end] =
            [self.rows.start, self.rows.end].map(|row| row * self.inputs * dtype.size());
        let bytes = self.stream.enter(|| self.stream.read(&self.buffer, end))?;
        let data = TensorData::from_bytes_vec(bytes[start..end].to_vec(), self.dims(), dtype);
        Ok(data.iter().collect())
    }
}

/// Writes `values` in `dtype` to the start of `bytes`.
pub(super) fn round(values: &[f32], bytes: &mut [u8], dtype: DType) {
    let halves = bytes.as_chunks_mut().0.iter_mut().zip(values);
    match dtype {
        DType::BF16 => halves.for_each(|(to, &value)| *to = bf16::from_f32(value).to_ne_bytes()),
        DType::F16 => halves.for_each(|(to, &value)| *to = f16::from_f32(value).to_ne_bytes()),
        _ => bytes[..size_of_val(values)].copy_from_slice(bytemuck::cast_slice(values)),
    }
}

/// A tensor's values on the host.
pub(super) fn read<const D: usize>(tensor: Tensor<D>) -> Result<TensorData, Error> {
    tensor.try_into_data().map_err(Error::device)
}
