//! A matrix of floats borrowed from a tensor.

use half::{bf16, f16, slice::HalfFloatSliceExt};

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "flex"), expect(dead_code, reason = "NdArray has no half floats"))]
pub(super) enum Values<'a> {
    F32(&'a [f32]),
    F16(&'a [f16]),
    Bf16(&'a [bf16]),
}

/// Rows may lie any distance apart, as they do in a slice or a broadcast of a larger tensor.
#[derive(Clone, Copy)]
pub(super) struct Logits<'a> {
    values: Values<'a>,
    columns: usize,
    row_stride: usize,
}

impl<'a> Logits<'a> {
    pub fn new(values: Values<'a>, columns: usize, row_stride: usize) -> Self {
        Self { values, columns, row_stride }
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn at(&self, row: usize, column: usize) -> f32 {
        let i = row * self.row_stride + column;
        match self.values {
            Values::F32(values) => values[i],
            Values::F16(values) => values[i].to_f32(),
            Values::Bf16(values) => values[i].to_f32(),
        }
    }

    /// One row in f32. Half-precision values are widened into `buffer`, which stays in the cache.
    #[inline(always)]
    pub fn row<'b>(&'b self, row: usize, buffer: &'b mut Vec<f32>) -> &'b [f32] {
        let span = row * self.row_stride..row * self.row_stride + self.columns;
        match self.values {
            Values::F32(values) => return &values[span],
            Values::F16(values) => {
                buffer.resize(self.columns, 0.0);
                values[span].convert_to_f32_slice(buffer);
            }
            Values::Bf16(values) => {
                buffer.resize(self.columns, 0.0);
                for (wide, narrow) in buffer.iter_mut().zip(&values[span]) {
                    *wide = f32::from_bits(u32::from(narrow.to_bits()) << 16);
                }
            }
        }
        buffer
    }
}
