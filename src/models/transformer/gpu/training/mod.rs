//! The kernels of training on a GPU: each call sizes its results, and launches.

mod attention;
mod matmul;
mod memory;

use std::{ops::Range, sync::Arc};

use burn::tensor::DType;
use memory::{GpuArray, Pool};

use super::{program::gate_of, weights::round};
#[cfg(feature = "cuda")]
use crate::kernel::nvidia::{Blas, Card};
use crate::{
    kernel::{
        adamw,
        cube::{
            Buffer, Kernel, Stream, UNITS,
            training::{self as cube, Training},
        },
        dropout::Mask,
    },
    models::transformer::{
        cpu::matmul::Format,
        layers::Activation,
        matrix::Precision,
        stored::Parameter,
        training::{
            batch::RowLists,
            kernels::{
                Attended, Attending, Gated, Kernels, Normalising, Product, Projected, Result,
                Rotating, Source,
            },
        },
    },
};

/// Activations take one part in so many of the free memory.
const MEMORY_SHARE: usize = 2;
/// One thread adds up to so many rows. More are summed in two launches.
const LONGEST_RUN: usize = 64;

#[derive(Clone)]
pub(crate) struct GpuKernels {
    stream: Stream,
    pool: Pool,
    is_mixed: bool,
    /// Bound where a launch may write but has no need to.
    spare: Arc<GpuArray>,
    #[cfg(feature = "cuda")]
    tensor_cores: Option<Arc<(Card, Blas)>>,
}

impl GpuKernels {
    pub fn new(stream: Stream, precision: Precision) -> Result<Self> {
        let (pool, is_mixed) = (Pool::default(), precision == Precision::Bf16);
        Ok(Self {
            spare: stream.enter(|| pool.take(&stream, 1, DType::F32))?.into(),
            #[cfg(feature = "cuda")]
            tensor_cores: if is_mixed { stream.enter(|| tensor_cores(&stream))? } else { None },
            stream,
            pool,
            is_mixed,
        })
    }

    fn launch(&self, kernel: Training, workgroups: usize) {
        if workgroups > 0 {
            self.stream.launch(Kernel::Training(kernel), workgroups);
        }
    }

    fn launch_threads(&self, kernel: Training, threads: usize) {
        self.launch(kernel, threads.div_ceil(UNITS as usize));
    }

    fn upload_as(&self, values: &[f32], dtype: DType) -> Result<GpuArray> {
        let (array, mut bytes) = (
            self.pool.take(&self.stream, values.len(), dtype)?,
            vec![0; values.len() * dtype.size()],
        );
        round(values, &mut bytes, dtype);
        self.stream.write(&array.buffer, bytes);
        Ok(array)
    }

    /// Sums each `run` of the rows of `source` into one row of `target`.
    fn sum_runs(
        &self,
        source: &GpuArray,
        run: usize,
        accumulates: bool,
        columns: usize,
        target: &mut GpuArray,
    ) {
        let sums = cube::ColumnSums {
            rows: (source.length / columns) as u32,
            columns: columns as u32,
            run: run as u32,
            accumulates: accumulates.into(),
        };
        self.launch_threads(
            Training::SumColumns(sums, [&source.buffer, &target.buffer]),
            target.length,
        );
    }
}

/// `None` on WGPU, on a card whose tensor cores have no bf16, and without cuBLASLt.
#[cfg(feature = "cuda")]
fn tensor_cores(stream: &Stream) -> Result<Option<Arc<(Card, Blas)>>> {
    let Some(card) = Card::of(stream)? else { return Ok(None) };
    if !(card.has_bf16() && Blas::is_installed()) {
        tracing::warn!(
            "bf16 gains no speed here: tensor cores need libcublasLt, and a card from Ampere on",
        );
        return Ok(None);
    }
    Blas::new(&card, stream).map(|blas| Some((card, blas).into()))
}

impl Kernels for GpuKernels {
    type Buffer = GpuArray;
    type Words = Buffer;
    type Frozen = GpuArray;

    const IS_ASYNCHRONOUS: bool = true;

    fn enter<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.stream.enter(work)
    }

    /// There are eight between one power of two and the next.
    fn bucket(&self, rows: usize) -> usize {
        rows.next_multiple_of((rows.next_power_of_two() / 16).max(16))
    }

    fn buffer_limit(&self) -> usize {
        self.stream.buffer_limit() / size_of::<f32>()
    }

    fn free_bytes(&self) -> usize {
        self.stream.free_bytes() / MEMORY_SHARE
    }

    fn release(&self) {
        self.pool.clear();
    }

    fn freeze(&self, matrix: &Parameter, zeroed: Range<usize>) -> Result<GpuArray> {
        let values = matrix.without_rows(zeroed)?;
        let dtype = match Format::exact_for(&values) {
            _ if self.is_mixed => DType::BF16,
            Format::Bf16 => DType::BF16,
            Format::F16 => DType::F16,
            _ => DType::F32,
        };
        // Otherwise a whole model would wait in the host's staging memory.
        self.enter(|| {
            self.upload_as(&values, dtype).and_then(|it| self.stream.sync(&it.buffer).map(|()| it))
        })
    }

    fn allocate(&self, length: usize) -> Result<GpuArray> {
        self.pool.take(&self.stream, length, DType::F32)
    }

    fn zeros(&self, length: usize) -> Result<GpuArray> {
        let array = self.allocate(length)?;
        self.launch_threads(
            Training::Clear(cube::Length { length: length as u32 }, [&array.buffer]),
            length,
        );
        Ok(array)
    }

    fn upload(&self, values: &[f32]) -> Result<GpuArray> {
        self.upload_as(values, DType::F32)
    }

    fn upload_words(&self, words: Vec<u32>) -> Result<Buffer> {
        self.stream.upload_briefly(&words)
    }

    fn read(&self, array: &GpuArray) -> Result<Vec<f32>> {
        Ok(bytemuck::cast_vec(self.stream.read_words(&array.buffer, 0..array.length)?))
    }

    fn length(array: &GpuArray) -> usize {
        array.length
    }

    fn rounded(&self, array: &GpuArray) -> Result<Option<GpuArray>> {
        if !self.is_mixed {
            return Ok(None);
        }
        let (length, rounded) =
            (array.length as u32, self.pool.take(&self.stream, array.length, DType::BF16)?);
        let kernel = Training::Round(cube::Length { length }, [&array.buffer, &rounded.buffer]);
        self.launch_threads(kernel, array.length.div_ceil(2));
        Ok(Some(rounded))
    }

    fn multiply(&self, product: Product<Self>, output: &mut GpuArray) -> Result {
        #[cfg(feature = "cuda")]
        if let Some(tensor_cores) = &self.tensor_cores {
            return Self::multiply_on_tensor_cores(tensor_cores, product, output);
        }
        self.multiply_in_cube(product, output)
    }

    fn combine(&self, values: &GpuArray, mask: Mask, added: Option<&GpuArray>) -> Result<GpuArray> {
        let output = self.allocate(values.length)?;
        let period = added.map_or(0, |added| added.length as u32);
        let scalars = cube::Combining { length: values.length as u32, period, mask: mask.into() };
        let buffers = [&values.buffer, &added.unwrap_or(values).buffer, &output.buffer];
        self.launch_threads(Training::Combine(scalars, buffers), values.length);
        Ok(output)
    }

    fn sum_rows(
        &self,
        lists: &RowLists<Self>,
        source: Source<Self>,
        width: usize,
        factor: f32,
        target: &mut GpuArray,
    ) -> Result {
        let source = array_of(source);
        let scalars = cube::RowSums {
            lists: lists.count as u32,
            width: width as u32,
            format: matmul::format_of(source),
            factor: factor.to_bits(),
        };
        let buffers = [&lists.words, &source.buffer, &target.buffer];
        self.launch_threads(Training::SumRows(scalars, buffers), lists.count * width);
        Ok(())
    }

    fn sum_columns(&self, source: &GpuArray, target: &mut GpuArray) -> Result {
        let (columns, rows) = (target.length, source.length / target.length);
        if rows <= LONGEST_RUN {
            self.sum_runs(source, rows, true, columns, target);
            return Ok(());
        }
        let mut partial = self.allocate(rows.div_ceil(rows.isqrt()) * columns)?;
        self.sum_runs(source, rows.isqrt(), false, columns, &mut partial);
        self.sum_runs(&partial, partial.length / columns, true, columns, target);
        Ok(())
    }

    fn normalise(&self, norm: &Normalising<Self>, values: &GpuArray) -> Result<GpuArray> {
        let (scalars, output) = (normalising(norm, values, false), self.allocate(values.length)?);
        let buffers =
            [values, norm.scale, norm.shift.unwrap_or(norm.scale), &output].map(|it| &it.buffer);
        self.launch(Training::Normalise(scalars, buffers), scalars.workgroups());
        Ok(output)
    }

    fn normalise_back(
        &self,
        norm: &Normalising<Self>,
        values: &mut GpuArray,
        gradient: &mut GpuArray,
        added: Option<&GpuArray>,
    ) -> Result {
        let scalars = normalising(norm, values, added.is_some());
        let buffers =
            [norm.scale, added.unwrap_or(norm.scale), values, gradient].map(|it| &it.buffer);
        self.launch(Training::NormaliseBack(scalars, buffers), scalars.workgroups());
        Ok(())
    }

    fn rotate(&self, rotating: &Rotating<Self>, direction: f32, values: &mut GpuArray) -> Result {
        let pairs = values.length / 2;
        let scalars = cube::Rotating {
            pairs: pairs as u32,
            in_row: (pairs / rotating.rows) as u32,
            in_head: rotating.pairs as u32,
            direction: direction.to_bits(),
        };
        let buffers = [&rotating.positions, &rotating.angles.buffer, &values.buffer];
        self.launch_threads(Training::Rotate(scalars, buffers), pairs);
        Ok(())
    }

    fn activate(
        &self,
        activation: Activation,
        mask: Mask,
        gated: &Gated<Self>,
    ) -> Result<GpuArray> {
        let output = self.allocate(gated.gate.length)?;
        let buffers =
            [&gated.gate, gated.up.as_ref().unwrap_or(&gated.gate), &output].map(|it| &it.buffer);
        self.launch_threads(
            Training::Activate(activating(activation, mask, gated), buffers),
            output.length,
        );
        Ok(output)
    }

    fn activate_back(
        &self,
        activation: Activation,
        mask: Mask,
        gradient: &GpuArray,
        gated: &mut Gated<Self>,
    ) -> Result {
        let buffers =
            [gradient, &gated.gate, gated.up.as_ref().unwrap_or(&*self.spare)].map(|it| &it.buffer);
        self.launch_threads(
            Training::ActivateBack(activating(activation, mask, gated), buffers),
            gradient.length,
        );
        Ok(())
    }

    fn attend(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
    ) -> Result<Attended<Self>> {
        self.launch_attention(attending, heads)
    }

    fn attend_back(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
        attended: Attended<Self>,
        gradient: &GpuArray,
        of_bias: Option<&mut GpuArray>,
    ) -> Result<Projected<Self>> {
        self.launch_attention_back(attending, heads, attended, gradient, of_bias)
    }

    fn cross_entropy(
        &self,
        targets: &Buffer,
        vocab: usize,
        weight: f32,
        logits: &mut GpuArray,
    ) -> Result<GpuArray> {
        let rows = logits.length / vocab;
        let scalars =
            cube::Scoring { rows: rows as u32, vocab: vocab as u32, weight: weight.to_bits() };
        let losses = self.allocate(rows)?;
        self.launch(
            Training::CrossEntropy(scalars, [targets, &logits.buffer, &losses.buffer]),
            rows,
        );
        Ok(losses)
    }

    fn adamw(&self, step: adamw::Step, arrays: [&mut GpuArray; 4]) -> Result {
        let length = arrays[0].length;
        let scalars = cube::Updating {
            length: length as u32,
            rate: step.rate.to_bits(),
            kept: step.kept.to_bits(),
            first_correction: step.corrections[0].to_bits(),
            second_correction: step.corrections[1].to_bits(),
        };
        self.launch_threads(
            Training::AdamW(scalars, arrays.each_ref().map(|it| &it.buffer)),
            length,
        );
        Ok(())
    }
}

fn array_of(source: Source<'_, GpuKernels>) -> &GpuArray {
    let (Source::Buffer(array) | Source::Frozen(array)) = source;
    array
}

fn normalising(norm: &Normalising<GpuKernels>, values: &GpuArray, adds: bool) -> cube::Normalising {
    cube::Normalising {
        rows: (values.length / norm.scale.length) as u32,
        width: norm.scale.length as u32,
        epsilon: norm.epsilon.to_bits(),
        centres: norm.shift.is_some().into(),
        adds: adds.into(),
    }
}

fn activating(activation: Activation, mask: Mask, gated: &Gated<GpuKernels>) -> cube::Activating {
    let gate = gate_of(activation, gated.up.is_some());
    cube::Activating { length: gated.gate.length as u32, gate, mask: mask.into() }
}
