//! Kernels that read Flex's tensors in place. Each function gives `None` on another backend, and in
//! training.

mod attention;
mod elementwise;
mod matmul;

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use burn_flex::{Flex, FlexTensor};

use super::{
    cache::KeyValues,
    layers::Swish,
    linear::Linear,
    pattern::{Heads, Pattern, PositionBias},
};
use crate::{kernel::team, models::tensors::floats, pages};

/// See [`Linear::forward_at`].
pub(super) fn linear<const N: usize>(
    layers: [&Linear; N],
    x: &Tensor<2>,
    at: &[usize],
    height: usize,
) -> Option<[Tensor<2>; N]> {
    let input = Host::of(x)?;
    let (mut weights, mut biases) = (Vec::new(), Vec::new());
    for layer in layers {
        weights.push(Host::of(&layer.weight)?);
        biases.push(layer.bias.as_ref().and_then(Host::of));
    }
    let mut results = layers.map(|layer| pages::zeros(height * layer.outputs()));
    let mut products = Vec::new();
    for (layer, result) in results.iter_mut().enumerate() {
        let mut wanted = at.iter().copied().peekable();
        let rows = result.chunks_mut(layers[layer].outputs()).enumerate();
        products.push(matmul::Product {
            weights: weights[layer].values(),
            bias: biases[layer].as_ref().map(Host::values),
            results: rows.filter_map(|(at, row)| wanted.next_if_eq(&at).map(|_| row)).collect(),
        });
    }
    matmul::multiply(input.values(), x.dims()[1], &mut products);
    Some(results.map(|result| {
        let shape = [height, result.len() / height];
        floats(result, shape, &x.device())
    }))
}

/// `sources` has each block that `pattern` reads, with its number, in order.
pub(super) fn attend(
    queries: &Tensor<2>,
    sources: &[(usize, &KeyValues)],
    pattern: &Pattern,
    heads: Heads,
    bias: Option<&PositionBias>,
) -> Option<Tensor<2>> {
    let input = Host::of(queries)?;
    let mut hosts = Vec::new();
    for (block, source) in sources {
        hosts.push((*block, Host::of(&source.keys)?, Host::of(&source.values)?));
    }
    let mut blocks = vec![attention::Entries::default(); sources.last()?.0 + 1];
    for (block, keys, values) in &hosts {
        blocks[*block] = attention::Entries { keys: keys.values(), values: values.values() };
    }
    let table = bias.and_then(|bias| Host::of(&bias.table));
    let bias = bias.zip(table.as_ref().map(Host::values));
    let layer = attention::Layer { queries: input.values(), blocks: &blocks, pattern, heads, bias };
    Some(floats(layer.attend(), queries.dims(), &queries.device()))
}

pub(super) fn rms_norm(x: &Tensor<2>, scale: &Tensor<1>, epsilon: f64) -> Option<Tensor<2>> {
    let (input, scale) = (Host::of(x)?, Host::of(scale)?);
    let result = elementwise::rms_norm(input.values(), scale.values(), epsilon as f32);
    Some(floats(result, x.dims(), &x.device()))
}

pub(super) fn swish(swish: Swish, x: &Tensor<2>, factor: Option<&Tensor<2>>) -> Option<Tensor<2>> {
    let (input, factor) = (Host::of(x)?, factor.and_then(Host::of));
    let result = elementwise::swish(swish, input.values(), factor.as_ref().map(Host::values));
    Some(floats(result, x.dims(), &x.device()))
}

pub(super) fn rotate(x: &Tensor<2>, cos: &Tensor<2>, sin: &Tensor<2>) -> Option<Tensor<2>> {
    let (input, half) = (Host::of(x)?, cos.dims()[1]);
    let (cos, sin) = (Host::of(cos)?, Host::of(sin)?);
    let result = elementwise::rotate(input.values(), x.dims()[1], cos.values(), sin.values(), half);
    Some(floats(result, x.dims(), &x.device()))
}

/// An f32 tensor of Flex, in row-major order.
struct Host(FlexTensor);

impl Host {
    fn of<const D: usize>(tensor: &Tensor<D>) -> Option<Self> {
        if tensor.device().is_autodiff() {
            return None;
        }
        Some(Self(tensor.clone().try_into_primitive::<Flex>().ok()?.to_contiguous()))
    }

    fn values(&self) -> &[f32] {
        self.0.as_slice().expect("the models make only f32 tensors, and this one is contiguous")
    }
}

/// Runs each of `tasks`, on all threads if they are worth it. `cost` is about the number of
/// multiplications in all of them.
fn run_all<T: Send>(tasks: Vec<T>, cost: usize, run: impl Fn(T) + Sync) {
    /// Less than this takes no longer than waking another thread.
    const COST_PER_THREAD: usize = 1 << 18;

    let threads = (cost / COST_PER_THREAD).min(rayon::current_num_threads());
    let tasks: Vec<_> = tasks.into_iter().map(|task| Mutex::new(Some(task))).collect();
    team::map(tasks.len(), threads, |part| {
        let task = tasks[part].lock().unwrap_or_else(PoisonError::into_inner).take();
        task.map(&run)
    });
}
