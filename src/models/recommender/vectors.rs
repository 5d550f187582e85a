//! Embeddings on the host: rows of `f32`, one after another.

use burn::tensor::{Device, Tensor};

use crate::{
    kernel::simd::{self, Lanes, Vectorised, dispatch},
    models::tensors::floats,
    pages,
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Vectors {
    pub width: usize,
    pub values: Vec<f32>,
}

impl Vectors {
    pub fn zeros(rows: usize, width: usize) -> Self {
        Self { width, values: pages::zeros(rows * width) }
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.width
    }

    pub fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.width..][..self.width]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [f32] {
        &mut self.values[row * self.width..][..self.width]
    }

    /// A copy of these rows, with zeros for `None`.
    pub fn gather(&self, rows: &[Option<u32>]) -> Self {
        let mut gathered = Self::zeros(rows.len(), self.width);
        for (at, row) in rows.iter().enumerate() {
            if let Some(row) = row {
                gathered.row_mut(at).copy_from_slice(self.row(*row as usize));
            }
        }
        gathered
    }

    pub fn into_tensor(self, device: &Device) -> Tensor<2> {
        let shape = [self.rows(), self.width];
        floats(self.values, shape, device)
    }
}

pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    struct Dot<'a>(&'a [f32], &'a [f32]);

    impl Vectorised for Dot<'_> {
        type Output = f32;

        #[inline(always)]
        fn run(self, lanes: impl Lanes) -> f32 {
            simd::dot(lanes.simd(), self.0, self.1)
        }
    }
    dispatch(Dot(a, b))
}

/// `sum += factor * values`
pub(crate) fn add_scaled(sum: &mut [f32], factor: f32, values: &[f32]) {
    struct AddScaled<'a>(&'a mut [f32], f32, &'a [f32]);

    impl Vectorised for AddScaled<'_> {
        type Output = ();

        #[inline(always)]
        fn run(self, _: impl Lanes) {
            let Self(sum, factor, values) = self;
            for (sum, value) in sum.iter_mut().zip(values) {
                *sum += factor * value;
            }
        }
    }
    dispatch(AddScaled(sum, factor, values));
}
