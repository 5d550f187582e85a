//! Putting words on a device, and reading packed values there with plain tensor operations.
//!
//! Every integer tensor is `i32`, stated outright because NdArray's default is `i64`.

use burn::tensor::{
    AllocationProperty, Bool, Bytes, DType, Device, FloatDType, Int, Tensor, TensorData,
};

use super::backend::is_cpu;
use crate::{
    array::Array,
    index::packed::{Packed, Packing},
};

/// The words as a tensor. CPU backends keep using the same memory.
pub(crate) fn upload(words: impl Into<Array<u32>>, device: &Device) -> Tensor<1, Int> {
    let words = words.into();
    Tensor::from_data(shared_data(&words, [words.len()], DType::I32), (device, DType::I32))
}

/// The array's own memory as a tensor's data.
pub(crate) fn shared_data<T: bytemuck::Pod + Send, const D: usize>(
    values: &Array<T>,
    shape: [usize; D],
    dtype: DType,
) -> TensorData {
    let bytes = Bytes::from_shared(values.bytes().clone(), AllocationProperty::Native);
    TensorData::from_bytes(bytes, shape, dtype)
}

/// An array that a step reads.
#[derive(Clone, Debug)]
pub(crate) struct Words {
    pub tensor: Tensor<1, Int>,
    /// The tensor's own memory on a CPU backend, for the CPU kernel. Empty on the others.
    #[cfg_attr(
        not(any(feature = "flex", feature = "ndarray")),
        expect(dead_code, reason = "there is no CPU kernel then")
    )]
    pub in_place: Array<u32>,
}

impl Words {
    pub fn new(words: impl Into<Array<u32>>, device: &Device) -> Self {
        let words = words.into();
        let in_place = if is_cpu(device) { words.clone() } else { Array::default() };
        Self { tensor: upload(words, device), in_place }
    }
}

/// `[rows, columns]`: each element's column.
pub(crate) fn columns(shape: [usize; 2], device: &Device) -> Tensor<2, Int> {
    // With fusion, `arange` is a running sum that each unit loops over from the start.
    upload(Vec::from_iter(0..shape[1] as u32), device).unsqueeze::<2>().expand(shape)
}

/// `values[at]`, in the shape of `at`.
pub(crate) fn take(values: &Tensor<1, Int>, at: Tensor<2, Int>) -> Tensor<2, Int> {
    let shape = at.dims();
    values.clone().gather(0, at.flatten(0, 1)).reshape(shape)
}

/// Bit `at % 32` of each word.
pub(crate) fn bit_of(words: Tensor<2, Int>, at: Tensor<2, Int>) -> Tensor<2, Bool> {
    words.bitwise_right_shift(at.bitwise_and_scalar(31)).bitwise_and_scalar(1).equal_elem(1)
}

/// The finite floats that have these bits, for which Burn has no operation. Each is its mantissa
/// times a power of two, exactly, except that those below 2^-103 become 0.
pub(crate) fn from_bits(bits: Tensor<2, Int>) -> Tensor<2> {
    let power = |sign_and_exponent: u32| match sign_and_exponent & 0xff {
        24..255 => f32::from_bits((sign_and_exponent - 23) << 23),
        _ => 0.0,
    };
    let powers = TensorData::new((0..512).map(power).collect(), [512]);
    let powers = Tensor::<1>::from_data(powers, (&bits.device(), DType::F32));
    let which = bits.clone().bitwise_right_shift_scalar(23).bitwise_and_scalar(511);
    let powers = powers.gather(0, which.flatten(0, 1)).reshape(bits.dims());
    bits.bitwise_and_scalar((1 << 23) - 1).add_scalar(1 << 23).cast(FloatDType::F32) * powers
}

/// A tensor in the integer type that the user's own tensors on its device have.
pub(crate) fn default_int<const D: usize>(tensor: Tensor<D, Int>) -> Tensor<D, Int> {
    let dtype = tensor.device().settings().int_dtype;
    tensor.cast(dtype)
}

/// A [`Packed`] array on a device.
#[derive(Debug)]
pub(crate) struct PackedTensor {
    pub words: Words,
    pub packing: Packing,
}

impl PackedTensor {
    pub fn new(packed: &Packed, device: &Device) -> Self {
        Self { words: Words::new(packed.words.clone(), device), packing: packed.packing }
    }

    pub fn get(&self, at: Tensor<2, Int>) -> Tensor<2, Int> {
        unpack(&self.words.tensor, self.packing, at)
    }
}

/// The packed values at `at`, all of which must be in range.
pub(crate) fn unpack(
    words: &Tensor<1, Int>,
    packing: Packing,
    at: Tensor<2, Int>,
) -> Tensor<2, Int> {
    let line = at.clone().mul_scalar(packing.slope as i32).add_scalar(packing.base as i32);
    let shift = packing.word_shift() as i32;
    match packing.width as i32 {
        0 => line,
        32 => line + take(words, at),
        width => {
            let word = take(words, at.clone().bitwise_right_shift_scalar(shift));
            let bit = at.bitwise_and_scalar((1 << shift) - 1).mul_scalar(width);
            line + word.bitwise_right_shift(bit).bitwise_and_scalar(packing.field_mask() as i32)
        }
    }
}
