//! The kernels of training on the host.

mod activation;
mod attention;
mod loss;
mod matmul;
mod norm;

use std::{ops::Range, sync::Arc};

use super::{
    elementwise::{by_rows, normalise},
    matmul::{Arena, Format, Packed},
};
#[cfg(feature = "flex")]
use crate::models::transformer::{matrix::Matrix, stored::Values};
use crate::{
    kernel::{
        adamw,
        dropout::Mask,
        simd::{Lanes, Vectorised, dispatch},
    },
    memory,
    models::transformer::{
        layers::Activation,
        stored::Parameter,
        training::{
            batch::RowLists,
            kernels::{
                Attended, Attending, Gated, Kernels, Normalising, Product, Projected, Result,
                Rotating, Source,
            },
        },
    },
    pages,
};

/// Activations take one part in so many of the free memory. More would be no faster.
const MEMORY_SHARE: usize = 4;

#[derive(Clone)]
pub(crate) struct CpuKernels;

impl Kernels for CpuKernels {
    type Buffer = Vec<f32>;
    type Words = Vec<u32>;
    type Frozen = Arc<Packed>;

    const IS_ASYNCHRONOUS: bool = false;

    fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work()
    }

    fn bucket(&self, rows: usize) -> usize {
        rows
    }

    fn buffer_limit(&self) -> usize {
        usize::MAX
    }

    fn free_bytes(&self) -> usize {
        memory::available() / MEMORY_SHARE
    }

    fn release(&self) {}

    fn freeze(&self, matrix: &Parameter, zeroed: Range<usize>) -> Result<Arc<Packed>> {
        #[cfg(feature = "flex")]
        if let Values::Matrix(Matrix::Packed(packed, _)) = &matrix.values
            && zeroed.is_empty()
        {
            return Ok(packed.clone());
        }
        let values = matrix.without_rows(zeroed)?;
        let format = Format::exact_for(&values);
        Ok(Packed::new(&values, matrix.shape[1], format, &mut Arena::default()).into())
    }

    fn allocate(&self, length: usize) -> Result<Vec<f32>> {
        self.zeros(length)
    }

    fn zeros(&self, length: usize) -> Result<Vec<f32>> {
        Ok(pages::zeros(length))
    }

    fn upload(&self, values: &[f32]) -> Result<Vec<f32>> {
        Ok(values.into())
    }

    fn upload_words(&self, words: Vec<u32>) -> Result<Vec<u32>> {
        Ok(words)
    }

    fn read(&self, buffer: &Vec<f32>) -> Result<Vec<f32>> {
        Ok(buffer.clone())
    }

    fn length(buffer: &Vec<f32>) -> usize {
        buffer.len()
    }

    fn rounded(&self, _: &Vec<f32>) -> Result<Option<Vec<f32>>> {
        Ok(None)
    }

    fn multiply(&self, product: Product<Self>, output: &mut Vec<f32>) -> Result {
        matmul::multiply(product, output);
        Ok(())
    }

    fn combine(&self, values: &Vec<f32>, mask: Mask, added: Option<&Vec<f32>>) -> Result<Vec<f32>> {
        let mut output = pages::zeros(values.len());
        by_rows(&mut output, 1, |first, output| {
            output.copy_from_slice(&values[first..][..output.len()]);
            drop_out(mask.skipping(first), output);
            let Some(added) = added else { return };
            let (start, rest) =
                output.split_at_mut((added.len() - first % added.len()).min(output.len()));
            add(start, 1.0, &added[first % added.len()..]);
            rest.chunks_mut(added.len()).for_each(|row| add(row, 1.0, added));
        });
        Ok(output)
    }

    fn sum_rows(
        &self,
        lists: &RowLists<Self>,
        source: Source<Self>,
        width: usize,
        factor: f32,
        target: &mut Vec<f32>,
    ) -> Result {
        let (targets, bounds) = lists.words.split_at(lists.count);
        for (&row, bounds) in targets.iter().zip(bounds.windows(2)) {
            let sum = &mut target[row as usize * width..][..width];
            for &row in &lists.words[bounds[0] as usize..bounds[1] as usize] {
                match source {
                    Source::Buffer(values) => add(sum, factor, &values[row as usize * width..]),
                    Source::Frozen(matrix) => add(sum, factor, &matrix.rows(&[row])),
                }
            }
        }
        Ok(())
    }

    fn sum_columns(&self, source: &Vec<f32>, target: &mut Vec<f32>) -> Result {
        source.chunks(target.len()).for_each(|row| add(target, 1.0, row));
        Ok(())
    }

    fn normalise(&self, norm: &Normalising<Self>, values: &Vec<f32>) -> Result<Vec<f32>> {
        Ok(normalise(values, norm.scale, norm.shift.map(Vec::as_slice), norm.epsilon))
    }

    fn normalise_back(
        &self,
        norm: &Normalising<Self>,
        values: &mut Vec<f32>,
        gradient: &mut Vec<f32>,
        added: Option<&Vec<f32>>,
    ) -> Result {
        norm::back(norm, values, gradient);
        added.into_iter().for_each(|added| add(gradient, 1.0, added));
        Ok(())
    }

    fn rotate(&self, rotating: &Rotating<Self>, direction: f32, values: &mut Vec<f32>) -> Result {
        let (width, pairs) = (values.len() / rotating.rows, rotating.pairs);
        by_rows(values, width, |first, rows| {
            for (row, &position) in rows.chunks_mut(width).zip(&rotating.positions[first..]) {
                let angles = &rotating.angles.as_chunks().0[position as usize * pairs..];
                for head in row.chunks_mut(2 * pairs) {
                    let (front, back) = head.split_at_mut(pairs);
                    for ((a, b), &[cos, sin]) in front.iter_mut().zip(back).zip(angles) {
                        (*a, *b) =
                            (*a * cos - *b * sin * direction, *b * cos + *a * sin * direction);
                    }
                }
            }
        });
        Ok(())
    }

    fn activate(
        &self,
        activation: Activation,
        mask: Mask,
        gated: &Gated<Self>,
    ) -> Result<Vec<f32>> {
        Ok(activation::forward(activation, mask, gated))
    }

    fn activate_back(
        &self,
        activation: Activation,
        mask: Mask,
        gradient: &Vec<f32>,
        gated: &mut Gated<Self>,
    ) -> Result {
        activation::back(activation, mask, gradient, gated);
        Ok(())
    }

    fn attend(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
    ) -> Result<Attended<Self>> {
        Ok(Attended { output: attention::forward(attending, heads), statistics: Vec::new() })
    }

    fn attend_back(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
        _: Attended<Self>,
        gradient: &Vec<f32>,
        of_bias: Option<&mut Vec<f32>>,
    ) -> Result<Projected<Self>> {
        Ok(attention::back(attending, heads, gradient, of_bias.map_or(&mut [], |it| it)))
    }

    fn cross_entropy(
        &self,
        targets: &Vec<u32>,
        vocab: usize,
        weight: f32,
        logits: &mut Vec<f32>,
    ) -> Result<Vec<f32>> {
        Ok(loss::cross_entropy(targets, vocab, weight, logits))
    }

    fn adamw(&self, step: adamw::Step, arrays: [&mut Vec<f32>; 4]) -> Result {
        step.take(arrays.map(Vec::as_mut_slice));
        Ok(())
    }
}

/// Adds `factor` times as many of `terms` as there are `sums`.
#[inline(always)]
fn add(sums: &mut [f32], factor: f32, terms: &[f32]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}

fn drop_out(mask: Mask, values: &mut [f32]) {
    struct Dropping<'a>(Mask, &'a mut [f32]);

    impl Vectorised for Dropping<'_> {
        type Output = ();

        #[inline(always)]
        fn run(self, _: impl Lanes) {
            for (at, value) in self.1.iter_mut().enumerate() {
                *value *= self.0.factor_of(at);
            }
        }
    }
    if mask.threshold > 0 || mask.factor != 1.0 {
        dispatch(Dropping(mask, values));
    }
}
