//! What this crate asks of a GPU beside Burn's own operations.

use burn::tensor::{DType, Shape};
use burn_cubecl::{
    kernel::{into_contiguous, untile},
    ops::numeric::empty_device_contiguous_dtype,
    tensor::CubeTensor,
};
use cubecl::client::Client;

use super::{
    launch::Kernel,
    level::UNITS,
    scalars::Transfer,
    step::{self, Buffers, Extent},
};

/// The operands or the results of an [`Operation`].
#[derive(Clone, Debug)]
pub(super) struct Tensors<I, F> {
    pub ints: Vec<I>,
    pub floats: Vec<F>,
}

impl<I, F> Tensors<I, F> {
    pub fn of_ints(ints: Vec<I>) -> Self {
        Self { ints, floats: Vec::new() }
    }

    /// Converts the integers, then the floats.
    pub fn map<J, G>(self, int: impl FnMut(I) -> J, float: impl FnMut(F) -> G) -> Tensors<J, G> {
        let ints = self.ints.into_iter().map(int).collect();
        Tensors { ints, floats: self.floats.into_iter().map(float).collect() }
    }
}

/// All sizes and places are in 32-bit words.
#[derive(Clone, Debug)]
pub(super) enum Operation {
    /// A new tensor of `length` that starts with the integers, one after the other.
    Join { length: usize },
    /// Writes the other operands into the first at these places, and gives it again. They are
    /// vectors or matrices, with any strides.
    Write { places: Vec<usize> },
    /// A copy of a part of the operand, as a vector of i32 or f32.
    Read { start: usize, length: usize, dtype: DType },
    /// The same without a copy. `start` must be aligned for the device.
    View { start: usize, length: usize },
    /// Takes the fields of [`Buffers`] in order. It gives the workspace again, and a new tensor of
    /// `outbox` words.
    Step { extent: Extent, outbox: usize },
}

/// What is known of a tensor before it exists.
#[derive(Clone)]
pub(super) struct Spec {
    pub shape: Shape,
    pub dtype: DType,
}

impl Operation {
    /// What [`run`](Self::run) gives, from its first operand.
    pub fn results(&self, first: Spec) -> Vec<Spec> {
        let vector = |length: usize, dtype| Spec { shape: [length].into(), dtype };
        match *self {
            Self::Join { length } | Self::View { length, .. } => vec![vector(length, DType::I32)],
            Self::Write { .. } => vec![first],
            Self::Read { length, dtype, .. } => vec![vector(length, dtype)],
            Self::Step { outbox, .. } => vec![first, vector(outbox, DType::I32)],
        }
    }

    /// The operands are the integers, then the floats.
    pub fn run(&self, operands: Vec<CubeTensor>) -> Vec<CubeTensor> {
        let first = operands[0].clone();
        match *self {
            Self::Join { length } => {
                let (joined, mut place) = (empty(&first.client, &first, length, DType::I32), 0);
                for part in &operands {
                    place += write(&first.client, part, &joined, place);
                }
                vec![joined]
            }
            Self::Write { ref places } => {
                for (source, &place) in operands[1..].iter().zip(places) {
                    write(&own_stream(&first), source, &first, place);
                }
                vec![first]
            }
            Self::Read { start, length, dtype } => {
                let client = own_stream(&first);
                let part = empty(&client, &first, length, dtype);
                let (from, words) = (start as u32, length as u32);
                let transfer =
                    Transfer { from, words, columns: 1, row_stride: 1, ..Transfer::default() };
                copy(&client, transfer, &first, &part);
                vec![part]
            }
            Self::View { start, length } => {
                let after = first.meta.shape()[0] - start - length;
                let CubeTensor { client, device, handle, dtype, .. } = first;
                let handle = handle.offset_start(4 * start as u64).offset_end(4 * after as u64);
                vec![CubeTensor::new_contiguous(client, device, [length].into(), handle, dtype)]
            }
            Self::Step { extent, outbox } => {
                let client = own_stream(&first);
                let outbox = empty(&client, &first, outbox, DType::I32);
                step::run(&client, extent, &buffers(operands), &outbox);
                vec![first, outbox]
            }
        }
    }
}

fn buffers(operands: Vec<CubeTensor>) -> Buffers {
    let mut operands = operands.into_iter();
    // The kernels take these as flat. They are uploads or joins, so nothing is copied.
    let mut next = || into_contiguous(operands.next().expect("a step has eight vectors"));
    Buffers {
        work: next(),
        stand_in: next(),
        starts: next(),
        kinds: next(),
        edges: [next(), next()],
        filters: next(),
        boosts: next(),
        logits: operands.next(),
    }
}

/// A client for the stream that allocated `workspace`, whichever thread calls.
///
/// Each thread has a stream, and CubeCL makes one wait for another only up to the allocation of a
/// buffer that they share. It would not wait for what is later written in place.
fn own_stream(workspace: &CubeTensor) -> Client {
    let mut client = workspace.client.clone();
    // SAFETY: the server orders the work of a stream, and waits for operands that come from others.
    // Only new tensors leave this stream, and their readers wait for them as for any result.
    unsafe { client.set_stream(workspace.handle.stream) };
    client
}

/// A vector that `client` allocates, and that otherwise belongs where `like` does.
fn empty(client: &Client, like: &CubeTensor, length: usize, dtype: DType) -> CubeTensor {
    let (device, shape) = (like.device.clone(), [length].into());
    let mut vector = empty_device_contiguous_dtype(client.clone(), device, shape, dtype);
    vector.client = like.client.clone();
    vector
}

/// Copies `source` to `place` in row-major order, and gives its size.
fn write(client: &Client, source: &CubeTensor, target: &CubeTensor, place: usize) -> usize {
    let source = untile(source.clone());
    let (words, strides) = (source.meta.num_elements(), source.meta.strides());
    let transfer = Transfer {
        from: 0,
        to: place as u32,
        words: words as u32,
        columns: (words / source.meta.shape()[0]) as u32,
        row_stride: strides[0] as u32,
        column_stride: strides[strides.len() - 1] as u32,
    };
    copy(client, transfer, &source, target);
    words
}

pub(super) fn copy(client: &Client, transfer: Transfer, source: &CubeTensor, target: &CubeTensor) {
    let workgroups = transfer.words.div_ceil(UNITS).min(u16::MAX.into());
    Kernel::Copy(transfer, [source, target]).launch(client, workgroups as usize);
}

#[cfg(all(test, feature = "wgpu", not(feature = "fusion")))]
mod tests {
    use burn::tensor::{Int, Tensor};
    use burn_cubecl::CubeBackend;

    use super::*;
    use crate::{Backend, device::tensors::upload};

    /// On CUDA a portable step's matrices have padded rows, which WGPU has only in a view.
    #[test]
    fn views_are_written_in_row_major_order() {
        let device = Backend::Wgpu.device().unwrap();
        let numbers = upload(Vec::from_iter(0..3 * 69), &device);
        let padded = numbers.clone().float().reshape([3, 69]).narrow(1, 0, 5);
        let floats = [
            padded.clone(),
            padded.transpose(),
            numbers.clone().float().reshape([1, 207]).expand([2, 207]),
        ];
        let repeated: Tensor<1, Int> = upload(vec![7], &device).expand([9]);
        for view in floats {
            assert!(!view.clone().try_into_primitive::<CubeBackend>().unwrap().is_contiguous());
            let length = view.shape().num_elements();
            let work = Operation::Join { length: 500 }.on_ints(vec![numbers.clone()]);
            let operands =
                Tensors { ints: vec![work, repeated.clone()], floats: vec![view.clone()] };
            let work = Operation::Write { places: vec![1, 10] }.apply::<2, 1>(operands).ints;

            let read = |start, length, dtype| {
                Operation::Read { start, length, dtype }
                    .apply::<1, 1>(Tensors::of_ints(work.clone()))
            };
            let ints = read(0, 10, DType::I32).ints.remove(0).try_into_vec_as::<i32>().unwrap();
            assert_eq!(ints, [0, 7, 7, 7, 7, 7, 7, 7, 7, 7]);
            let written = read(10, length, DType::F32).floats.remove(0);
            assert_eq!(
                written.try_into_vec_as::<f32>().unwrap(),
                view.try_into_vec_as::<f32>().unwrap()
            );
        }
    }
}
