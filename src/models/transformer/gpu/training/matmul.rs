//! A product's launches: one of cuBLASLt, or else of the `#[cube]` kernel.

use burn::tensor::DType;

use super::{GpuArray, GpuKernels, array_of};
use crate::{
    kernel::cube::training::{BF16, F16, F32, Multiplying, Strides, Training},
    models::transformer::training::kernels::{Kernels, Layout, Product, Result},
};

impl GpuKernels {
    pub(super) fn multiply_in_cube(&self, product: Product<Self>, output: &mut GpuArray) -> Result {
        let (left, right) = (product.left.0, array_of(product.right.0));
        let mut scalars = Multiplying {
            rows: product.rows as u32,
            columns: product.columns as u32,
            terms: product.terms as u32,
            split: product.terms as u32,
            left: strides(left, product.left.1),
            right: strides(right, product.right.1),
            first: product.output.first as u32,
            stride: product.output.stride as u32,
            accumulates: product.accumulates.into(),
        };
        let launch = |scalars: Multiplying, output: &GpuArray, parts: usize| {
            let buffers = [&left.buffer, &right.buffer, &output.buffer];
            self.launch(Training::Multiply(scalars, buffers), scalars.tiles() * parts);
        };
        let (split, size) = (scalars.best_split(), product.rows * product.columns);
        let parts = scalars.terms.div_ceil(split) as usize;
        if parts == 1 || size != output.length {
            launch(scalars, output, 1);
            return Ok(());
        }
        (scalars.split, scalars.accumulates) = (split, 0);
        let results = self.allocate(parts * size)?;
        launch(scalars, &results, parts);
        self.sum_runs(&results, parts, product.accumulates, size, output);
        Ok(())
    }

    /// Both operands are in bf16.
    #[cfg(feature = "cuda")]
    pub(super) fn multiply_on_tensor_cores(
        (card, blas): &(crate::kernel::nvidia::Card, crate::kernel::nvidia::Blas),
        product: Product<Self>,
        output: &mut GpuArray,
    ) -> Result {
        use crate::kernel::nvidia::{Matmul, Operand};

        let typed = |array: &GpuArray| {
            let mut buffer = array.buffer.clone();
            buffer.dtype = array.dtype;
            buffer
        };
        let (left, right) = (typed(product.left.0), typed(array_of(product.right.0)));
        let operand = |buffer, Layout { first, stride, is_transposed }| Operand {
            buffer,
            first,
            stride,
            is_transposed,
        };
        let matmul = Matmul {
            rows: product.rows,
            inputs: product.terms,
            outputs: product.columns,
            input: operand(&left, product.left.1),
            weights: operand(&right, product.right.1),
            bias: None,
            output: operand(&output.buffer, product.output),
            accumulates: product.accumulates,
        };
        blas.multiply(card, &matmul)
    }
}

fn strides(array: &GpuArray, layout: Layout) -> Strides {
    let (first, stride) = (layout.first as u32, layout.stride as u32);
    let (outer, inner) = if layout.is_transposed { (1, stride) } else { (stride, 1) };
    Strides { format: format_of(array), first, outer, inner }
}

pub(super) fn format_of(array: &GpuArray) -> u32 {
    match array.dtype {
        DType::BF16 => BF16,
        DType::F16 => F16,
        _ => F32,
    }
}
