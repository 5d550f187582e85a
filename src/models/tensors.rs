//! Tensors from values on the host.

use burn::tensor::{DType, Device, IndexingUpdateOp, Int, Tensor, TensorData};

use crate::device::sizes::{is_gpu, rounded};

/// Added to a logit to take it out of a softmax. Unlike -inf, it can be multiplied by zero.
pub(crate) const MASKED: f32 = -1e9;

pub(crate) fn floats<const D: usize>(
    values: Vec<f32>,
    shape: [usize; D],
    device: &Device,
) -> Tensor<D> {
    Tensor::from_data(TensorData::new(values, shape), (device, DType::F32))
}

pub(crate) fn zeros<const D: usize>(shape: [usize; D], device: &Device) -> Tensor<D> {
    Tensor::zeros(shape, (device, DType::F32))
}

/// In the device's default integer type. `u32::MAX` becomes -1.
pub(crate) fn ints(values: Vec<u32>, device: &Device) -> Tensor<1, Int> {
    let (shape, values) = ([values.len()], bytemuck::cast_vec::<u32, i32>(values));
    Tensor::from_data(TensorData::new(values, shape), device)
}

#[cfg(feature = "checkpoints")]
pub(crate) fn indices(values: impl IntoIterator<Item = usize>, device: &Device) -> Tensor<1, Int> {
    ints(values.into_iter().map(|value| value as u32).collect(), device)
}

/// `values`, and then zeros up to the rows that a tensor on `device` [has for them](rounded).
pub(crate) fn with_padding<T: Clone + Default>(mut values: Vec<T>, device: &Device) -> Vec<T> {
    values.resize(rounded(values.len(), device), T::default());
    values
}

#[cfg(feature = "checkpoints")]
pub(crate) fn take_rows(x: Tensor<2>, rows: impl IntoIterator<Item = usize>) -> Tensor<2> {
    let rows = indices(rows, &x.device());
    x.select(0, rows)
}

/// Which rows of a table to add to which rows of a result: a sparse product with no padding.
#[derive(Default)]
pub(crate) struct RowSums {
    sources: Vec<u32>,
    targets: Vec<u32>,
}

impl RowSums {
    pub fn push(&mut self, source: usize, target: usize) {
        self.sources.push(source as u32);
        self.targets.push(target as u32);
    }

    /// `base` is `[rows, width]`, and `table` is `[_, width]`.
    pub fn add_to(self, base: Tensor<2>, table: Tensor<2>) -> Tensor<2> {
        if self.sources.is_empty() {
            return base;
        }
        let device = table.device();
        if is_gpu(&device) {
            return self.gather_into(base, table);
        }
        // The backward pass selects from the gradient for `rows`, and may sum it for a bias in `base`.
        // Burn's fusion panics if one kernel does both, so `base` gets a gradient of its own.
        #[cfg(feature = "cube")]
        let base = if crate::device::has_fusion() { base * 1.0 } else { base };
        let rows = table.select(0, ints(self.sources, &device));
        base.select_assign(0, ints(self.targets, &device), rows, IndexingUpdateOp::Add)
    }

    /// On a GPU `select_assign` is a serial loop. Here each turn gathers one source for every target.
    fn gather_into(self, mut base: Tensor<2>, table: Tensor<2>) -> Tensor<2> {
        let (rows, device) = (base.dims()[0], base.device());
        let (mut turns, mut taken) = (Vec::<Vec<Option<u32>>>::new(), vec![0; rows]);
        for (&source, &target) in self.sources.iter().zip(&self.targets) {
            let turn = &mut taken[target as usize];
            if *turn == turns.len() {
                turns.push(vec![None; rows]);
            }
            turns[*turn][target as usize] = Some(source);
            *turn += 1;
        }
        for sources in turns {
            let weights = sources.iter().map(|source| f32::from(source.is_some())).collect();
            let sources = sources.into_iter().map(Option::unwrap_or_default).collect();
            let terms = table.clone().select(0, ints(sources, &device));
            base = base + terms * floats(weights, [rows, 1], &device);
        }
        base
    }

    /// Adds scalars, from a `table` of `[_, 1]`, to the cells of `base` in row-major order.
    pub fn add_to_cells<const D: usize>(self, base: Tensor<D>, table: Tensor<2>) -> Tensor<D> {
        let shape = base.dims();
        self.add_to(base.reshape([shape.iter().product(), 1]), table).reshape(shape)
    }
}
