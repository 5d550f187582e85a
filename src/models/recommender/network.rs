//! The weights on the device, and their sizes.

use burn::{
    module::{Module, Param},
    nn::Linear,
    tensor::{Device, Tensor},
};
use rand::RngExt;

use super::columns::Columns;
use crate::{
    Error, Index,
    error::within,
    models::{dropout::Random, tensors::floats},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub width: usize,
    /// The most items of a history that are read.
    pub history: usize,
    pub levels: usize,
    /// The [columns](Columns) of each level.
    pub vocab: usize,
}

impl Shape {
    pub const MAX_WIDTH: usize = 1024;
    pub const MAX_HISTORY: usize = 256;
    /// The most codes over all levels.
    pub const MAX_CODES: usize = 1 << 18;

    pub fn new(
        catalog: &Index,
        columns: &Columns,
        width: usize,
        history: usize,
    ) -> Result<Self, Error> {
        for (name, got, limit) in
            [("the width", width, Self::MAX_WIDTH), ("the history", history, Self::MAX_HISTORY)]
        {
            within(name, got, 1, limit)?;
        }
        let (levels, vocab) = (catalog.max_length(), columns.count());
        if levels.saturating_mul(vocab) > Self::MAX_CODES {
            let message = format!(
                "IDs of {levels} levels with {vocab} codes each are too many for this model; the \
                 limit is {} in all",
                Shape::MAX_CODES
            );
            return Err(Error::limit(message));
        }
        Ok(Self { width, history, levels, vocab })
    }

    /// A column's row in [`Network::codes`] and [`Network::prefixes`].
    pub fn code_row(&self, level: usize, column: Option<u32>) -> Option<usize> {
        column.filter(|_| level < self.levels).map(|column| level * self.vocab + column as usize)
    }
}

/// Adam moves a weight by about the learning rate per step. A scalar that is added straight to a
/// logit has much further to go than that, so it is stored this many times smaller.
const SCALAR_GAIN: f32 = 10.0;

#[derive(Module, Debug)]
pub(crate) struct Network {
    /// `[levels * vocab, width]`: an item is the sum of its codes' rows and [its own](super::items).
    pub codes: Param<Tensor<2>>,
    /// With one head, a single matrix does the work of the query and key projections.
    pub attention_query: Linear,
    /// A single matrix also does the work of the value and output projections.
    pub attention_output: Linear,
    /// `[history, 1]`: the attention's bias for each distance.
    distances: Param<Tensor<2>>,
    pub expand: Linear,
    pub contract: Linear,
    /// `[1, width]`: scales the normalised state.
    pub gain: Param<Tensor<2>>,
    /// `[levels * vocab, width]`: what each code of a prefix adds to the heads' hidden layer.
    pub prefixes: Param<Tensor<2>>,
    pub heads: Vec<Head>,
    /// `[history, 1]`: in the loss over items, what an item gains from being so far back.
    item_repeats: Param<Tensor<2>>,
}

/// Scores the codes of one level.
#[derive(Module, Debug)]
pub(crate) struct Head {
    pub hidden: Linear,
    pub output: Linear,
    /// `[2 * history, 1]`: what a child gains from an item of the history that lies below it, by
    /// [`Fork::repeat_row`](super::path::Fork::repeat_row).
    repeats: Param<Tensor<2>>,
}

impl Network {
    /// The weights are drawn on the host, so that a seed gives the same ones on every backend.
    pub fn new(shape: Shape, random: &mut Random, device: &Device) -> Self {
        let Shape { width, history, levels, vocab } = shape;
        let mut init = Init { random, device };
        let recency = (0..history).map(|distance| -0.1 * distance as f32 / SCALAR_GAIN).collect();
        Self {
            codes: init.uniform([levels * vocab, width], 0.03),
            attention_query: init.linear(width, width, false),
            attention_output: init.linear(width, width, false),
            distances: Param::from_tensor(floats(recency, [history, 1], device)),
            expand: init.linear(width, 2 * width, true),
            contract: init.linear(2 * width, width, true),
            gain: init.constant([1, width], 1.0),
            prefixes: init.uniform([levels * vocab, width], 0.3),
            heads: (0..levels)
                .map(|_| Head {
                    hidden: init.linear(width, width, true),
                    output: init.linear(width, vocab, true),
                    repeats: init.constant([2 * history, 1], 0.0),
                })
                .collect(),
            item_repeats: init.constant([history, 1], 0.0),
        }
    }

    /// The same weights for tables of another shape, to train on. `old_column` gives the column that
    /// a level's column had. One that had none gets zeros, which is what a search takes for it.
    #[cfg(feature = "train")]
    pub fn with_columns(
        self,
        old: Shape,
        new: Shape,
        old_column: impl Fn(usize, usize) -> Option<usize>,
    ) -> Self {
        use crate::models::tensors::{ints, zeros};

        let gather = |table: Tensor<2>, rows: &[Option<usize>]| {
            let ([count, width], device) = (table.dims(), table.device());
            let rows = rows.iter().map(|row| row.unwrap_or(count) as u32).collect();
            Tensor::cat(vec![table, zeros([1, width], &device)], 0).select(0, ints(rows, &device))
        };
        let (mut rows, mut heads) = (Vec::new(), Vec::new());
        for (level, head) in self.heads.into_iter().take(new.levels).enumerate() {
            let columns: Vec<_> = (0..new.vocab).map(|column| old_column(level, column)).collect();
            rows.extend(columns.iter().map(|column| Some(level * old.vocab + (*column)?)));
            let Linear { weight, bias } = head.output;
            let by_column =
                |bias: Tensor<1>| gather(bias.unsqueeze_dim(1), &columns).reshape([new.vocab]);
            let output = Linear {
                weight: changed(weight, |weight| gather(weight.transpose(), &columns).transpose()),
                bias: bias.map(|bias| changed(bias, by_column)),
            };
            heads.push(Head { output, ..head });
        }
        let [codes, prefixes] =
            [self.codes, self.prefixes].map(|table| changed(table, |table| gather(table, &rows)));
        Self { codes, prefixes, heads, ..self }
    }

    pub fn device(&self) -> Device {
        self.gain.val().device()
    }

    pub fn distances(&self) -> Tensor<2> {
        self.distances.val() * SCALAR_GAIN
    }

    #[cfg(feature = "train")]
    pub fn item_repeats(&self) -> Tensor<2> {
        self.item_repeats.val() * SCALAR_GAIN
    }

    /// `[rows, vocab]`: each of `states` (`[rows, width]`) times the embeddings of a level's codes.
    pub fn code_scores(&self, shape: Shape, level: usize, states: Tensor<2>) -> Tensor<2> {
        states.matmul(self.codes.val().narrow(0, level * shape.vocab, shape.vocab).transpose())
    }
}

impl Head {
    pub fn repeats(&self) -> Tensor<2> {
        self.repeats.val() * SCALAR_GAIN
    }
}

/// A new weight to train, made of an old one.
#[cfg(feature = "train")]
fn changed<const D: usize>(
    weight: Param<Tensor<D>>,
    change: impl Fn(Tensor<D>) -> Tensor<D>,
) -> Param<Tensor<D>> {
    Param::from_tensor(change(weight.val().inner()).autodiff())
}

struct Init<'a> {
    random: &'a mut Random,
    device: &'a Device,
}

impl Init<'_> {
    fn constant<const D: usize>(&self, shape: [usize; D], value: f32) -> Param<Tensor<D>> {
        Param::from_tensor(floats(vec![value; shape.iter().product()], shape, self.device))
    }

    fn uniform(&mut self, shape: [usize; 2], deviation: f32) -> Param<Tensor<2>> {
        let bound = deviation * 3f32.sqrt();
        let values = (0..shape[0] * shape[1]).map(|_| self.random.random_range(-bound..bound));
        Param::from_tensor(floats(values.collect(), shape, self.device))
    }

    fn linear(&mut self, inputs: usize, outputs: usize, bias: bool) -> Linear {
        let weight = self.uniform([inputs, outputs], 0.4 / (inputs as f32).sqrt());
        Linear { weight, bias: bias.then(|| self.constant([outputs], 0.0)) }
    }
}
