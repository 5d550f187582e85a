//! What a device must provide for training. A buffer holds rows of f32, one after the other.

use super::batch::{RowLists, Spans};
use crate::{
    Error,
    kernel::{adamw, dropout::Mask},
    models::transformer::{layers::Activation, pattern::Heads, stored::Parameter},
};

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

pub(crate) trait Kernels: Clone + Send + Sync + 'static {
    type Buffer: Send + Sync;
    /// Indices and other small integers.
    type Words: Send + Sync;
    /// A matrix that is not trained, in the smallest type that holds it.
    type Frozen: Send + Sync;

    /// Whether a call may return before its work is done.
    const IS_ASYNCHRONOUS: bool;

    /// Does `work` where the device can be driven. All methods that take or give a buffer are for use
    /// within it, and no Burn tensor is.
    fn enter<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T>;

    /// The rows that a pass computes, if it needs `rows`.
    fn bucket(&self, rows: usize) -> usize;

    /// The most elements in a buffer.
    fn buffer_limit(&self) -> usize;

    /// See [`Engine::free_bytes`](super::Engine::free_bytes).
    fn free_bytes(&self) -> usize;

    /// Gives back the memory of the buffers that have been dropped.
    fn release(&self);

    /// `zeroed` rows are to be zeros, whatever the matrix has there.
    fn freeze(&self, matrix: &Parameter, zeroed: std::ops::Range<usize>) -> Result<Self::Frozen>;

    /// A buffer whose values are yet to be written.
    fn allocate(&self, length: usize) -> Result<Self::Buffer>;

    fn zeros(&self, length: usize) -> Result<Self::Buffer>;

    fn upload(&self, values: &[f32]) -> Result<Self::Buffer>;

    fn upload_words(&self, words: Vec<u32>) -> Result<Self::Words>;

    fn read(&self, buffer: &Self::Buffer) -> Result<Vec<f32>>;

    fn length(buffer: &Self::Buffer) -> usize;

    /// In mixed precision, the copy that a matmul takes. Nothing else reads it.
    fn rounded(&self, buffer: &Self::Buffer) -> Result<Option<Self::Buffer>>;

    /// `left * transpose(right)`, into the `output`'s place.
    fn multiply(&self, product: Product<Self>, output: &mut Self::Buffer) -> Result;

    /// `values` after the `mask`, plus `added`, which repeats if it is shorter.
    fn combine(
        &self,
        values: &Self::Buffer,
        mask: Mask,
        added: Option<&Self::Buffer>,
    ) -> Result<Self::Buffer>;

    /// Adds `factor` times each list of the `source`'s rows to its row of `target`.
    fn sum_rows(
        &self,
        lists: &RowLists<Self>,
        source: Source<Self>,
        width: usize,
        factor: f32,
        target: &mut Self::Buffer,
    ) -> Result;

    /// Adds every row of `source` to `target`, which is one row.
    fn sum_columns(&self, source: &Self::Buffer, target: &mut Self::Buffer) -> Result;

    /// Normalises each part of `values` that is as long as the scale.
    fn normalise(&self, norm: &Normalising<Self>, values: &Self::Buffer) -> Result<Self::Buffer>;

    /// Turns the result's `gradient` into that of the input, plus `added`. It turns the input's `values`
    /// into rows whose sum is the scale's gradient.
    fn normalise_back(
        &self,
        norm: &Normalising<Self>,
        values: &mut Self::Buffer,
        gradient: &mut Self::Buffer,
        added: Option<&Self::Buffer>,
    ) -> Result;

    /// Turns each head by its row's position, with a `direction` of 1, or back with -1.
    fn rotate(
        &self,
        rotating: &Rotating<Self>,
        direction: f32,
        values: &mut Self::Buffer,
    ) -> Result;

    /// `activation(gate) * up`, after the `mask`.
    fn activate(
        &self,
        activation: Activation,
        mask: Mask,
        gated: &Gated<Self>,
    ) -> Result<Self::Buffer>;

    /// Turns `gated` into its gradients.
    fn activate_back(
        &self,
        activation: Activation,
        mask: Mask,
        gradient: &Self::Buffer,
        gated: &mut Gated<Self>,
    ) -> Result;

    fn attend(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
    ) -> Result<Attended<Self>>;

    /// The gradients of `heads`. Each query row adds its part of the bias's to its row of `of_bias`.
    fn attend_back(
        &self,
        attending: &Attending<Self>,
        heads: &Projected<Self>,
        attended: Attended<Self>,
        gradient: &Self::Buffer,
        of_bias: Option<&mut Self::Buffer>,
    ) -> Result<Projected<Self>>;

    /// Each row's loss, times `weight`. It turns the `logits` into the gradient of those. A row whose
    /// target is [`NO_TARGET`](super::batch::NO_TARGET) has zeros.
    fn cross_entropy(
        &self,
        targets: &Self::Words,
        vocab: usize,
        weight: f32,
        logits: &mut Self::Buffer,
    ) -> Result<Self::Buffer>;

    /// See [`adamw::Step::take`].
    fn adamw(&self, step: adamw::Step, arrays: [&mut Self::Buffer; 4]) -> Result;
}

pub(crate) enum Source<'a, K: Kernels> {
    Buffer(&'a K::Buffer),
    /// It is always taken whole.
    Frozen(&'a K::Frozen),
}

impl<K: Kernels> Clone for Source<'_, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: Kernels> Copy for Source<'_, K> {}

/// Where a matrix lies in its buffer.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub first: usize,
    /// From one stored row to the next.
    pub stride: usize,
    /// Whether the stored rows are the matrix's columns.
    pub is_transposed: bool,
}

impl Layout {
    pub fn rows_of(width: usize) -> Self {
        Self { first: 0, stride: width, is_transposed: false }
    }

    pub fn transposed(self) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }
    }
}

pub(crate) struct Product<'a, K: Kernels> {
    pub rows: usize,
    pub columns: usize,
    pub terms: usize,
    /// `[rows, terms]`
    pub left: (&'a K::Buffer, Layout),
    /// `[columns, terms]`
    pub right: (Source<'a, K>, Layout),
    /// It is never transposed.
    pub output: Layout,
    /// Whether the result is added to what the output holds.
    pub accumulates: bool,
}

/// A layer norm if it has a `shift`, and otherwise an RMS norm.
pub(crate) struct Normalising<'a, K: Kernels> {
    pub scale: &'a K::Buffer,
    pub shift: Option<&'a K::Buffer>,
    pub epsilon: f32,
}

pub(crate) struct Rotating<K: Kernels> {
    pub rows: usize,
    pub positions: K::Words,
    /// `[positions, pairs, 2]`: a cosine and a sine.
    pub angles: K::Buffer,
    /// The number of pairs of elements in a head.
    pub pairs: usize,
}

/// What a feed-forward layer's first matmuls give.
pub(crate) struct Gated<K: Kernels> {
    pub gate: K::Buffer,
    pub up: Option<K::Buffer>,
}

pub(crate) struct Attending<'a, K: Kernels> {
    pub spans: &'a Spans<K>,
    pub heads: Heads,
    /// `[buckets, heads]`
    pub bias: Option<&'a K::Buffer>,
    /// On the weights.
    pub mask: Mask,
}

pub(crate) struct Projected<K: Kernels> {
    pub queries: K::Buffer,
    pub keys: K::Buffer,
    pub values: K::Buffer,
}

pub(crate) struct Attended<K: Kernels> {
    pub output: K::Buffer,
    /// What the kernels keep of each query's softmax.
    #[cfg_attr(not(feature = "cube"), expect(dead_code, reason = "the host keeps nothing"))]
    pub statistics: K::Buffer,
}
