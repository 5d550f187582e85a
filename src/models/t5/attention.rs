//! Attention over rows that are grouped by query, and T5's position bias.

use burn::tensor::{
    Bool, DType, Device, Int, Tensor, TensorData, module, ops::AttentionModuleOptions,
};

use super::config::Config;
use crate::models::tensors::ints;

/// Rows that lie group after group. Only attention sees them padded to one length.
pub(super) struct Groups {
    lengths: Vec<usize>,
    width: usize,
    /// The row in each padded place, and each row's place. `None` if nothing needs padding.
    padding: Option<(Tensor<1, Int>, Tensor<1, Int>)>,
}

impl Groups {
    /// There is at least one group, and none is empty.
    pub fn new(lengths: Vec<usize>, device: &Device) -> Self {
        let width = lengths.iter().copied().max().unwrap_or(1);
        let padding = lengths.iter().any(|&length| length < width).then(|| {
            let (mut rows, mut places) = (Vec::new(), Vec::new());
            for (group, &length) in lengths.iter().enumerate() {
                rows.extend((0..width).map(|place| places.len() + place.min(length - 1)));
                places.extend(group * width..group * width + length);
            }
            (indices(rows, device), indices(places, device))
        });
        Self { lengths, width, padding }
    }

    pub fn lengths(&self) -> &[usize] {
        &self.lengths
    }

    /// The length of the longest group.
    pub fn width(&self) -> usize {
        self.width
    }

    /// `[rows, heads * d_kv]` to `[groups, heads, width, d_kv]`.
    pub fn pad(&self, x: Tensor<2>, config: &Config) -> Tensor<4> {
        let x = match &self.padding {
            Some((rows, _)) => x.select(0, rows.clone()),
            None => x,
        };
        x.reshape([self.lengths.len(), self.width, config.num_heads, config.d_kv]).swap_dims(1, 2)
    }

    /// The reverse of [`pad`](Self::pad).
    pub fn unpad(&self, x: Tensor<4>) -> Tensor<2> {
        let [groups, heads, width, d_kv] = x.dims();
        let x = x.swap_dims(1, 2).reshape([groups * width, heads * d_kv]);
        match &self.padding {
            Some((_, places)) => x.select(0, places.clone()),
            None => x,
        }
    }
}

/// `[groups, 1, queries, keys]`: true for the keys past each group's length.
pub(super) fn padding_mask(
    lengths: &[usize],
    [queries, keys]: [usize; 2],
    device: &Device,
) -> Option<Tensor<4, Bool>> {
    lengths.iter().any(|&length| length < keys).then(|| {
        let rows = lengths.iter().flat_map(|&length| std::iter::repeat_n(length, queries));
        let mask: Vec<_> =
            rows.flat_map(|length| (0..keys).map(move |key| key >= length)).collect();
        Tensor::from_data(TensorData::new(mask, [lengths.len(), 1, queries, keys]), device)
    })
}

/// Keys and values, each `[groups, heads, length, d_kv]`.
#[derive(Clone, Debug)]
pub(super) struct KeyValues(pub [Tensor<4>; 2]);

impl KeyValues {
    /// The chosen groups.
    pub fn select(self, groups: &Tensor<1, Int>) -> Self {
        Self(self.0.map(|x| {
            // Flex copies whole rows only when it selects from a matrix.
            let [_, heads, length, d_kv] = x.dims();
            let chosen = x.flatten::<2>(1, 3).select(0, groups.clone());
            chosen.reshape([groups.dims()[0], heads, length, d_kv])
        }))
    }

    pub fn append(self, Self([key, value]): Self) -> Self {
        let Self([keys, values]) = self;
        Self([Tensor::cat(vec![keys, key], 2), Tensor::cat(vec![values, value], 2)])
    }

    /// `queries` and the result are `[groups, heads, queries, d_kv]`.
    pub fn attend(
        &self,
        queries: Tensor<4>,
        mask: Option<Tensor<4, Bool>>,
        bias: Option<Tensor<4>>,
    ) -> Tensor<4> {
        let [keys, values] = self.0.clone();
        let options = AttentionModuleOptions { scale: Some(1.0), softcap: None, is_causal: false };
        module::attention(queries, keys, values, mask, bias, options)
    }
}

/// Which way a side of the model looks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Both,
    Back,
}

/// `[1, heads, queries, keys]`, from `table` (`[buckets, heads]`). The queries are the last of the
/// keys. Looking [`Back`](Direction::Back), later keys are masked.
pub(super) fn position_bias(
    table: Tensor<2>,
    [queries, keys]: [usize; 2],
    direction: Direction,
    config: &Config,
) -> Tensor<4> {
    let (device, [buckets, heads]) = (table.device(), table.dims());
    let masked = Tensor::full([1, heads], -1e30, (&device, DType::F32));
    let bucket = |query: usize, key: usize| match direction {
        Direction::Back if key > query => buckets,
        Direction::Back => distance_bucket(query - key, buckets, config),
        Direction::Both => {
            let half = buckets / 2;
            distance_bucket(query.abs_diff(key), half, config) + if key > query { half } else { 0 }
        }
    };
    let cells = (keys - queries..keys).flat_map(|query| (0..keys).map(move |key| (query, key)));
    let cells = indices(cells.map(|(query, key)| bucket(query, key)), &device);
    let table = Tensor::cat(vec![table, masked], 0).transpose();
    table.select(1, cells).reshape([1, heads, queries, keys])
}

/// Half of the buckets are exact distances, and the others grow logarithmically. The arithmetic is
/// in f32 and in the order of `transformers`, since some distances fall on a bucket's edge.
fn distance_bucket(distance: usize, buckets: usize, config: &Config) -> usize {
    let exact = buckets / 2;
    if distance < exact {
        return distance;
    }
    let range = (config.relative_attention_max_distance as f64 / exact as f64).ln() as f32;
    let step = (distance as f32 / exact as f32).ln() / range * (buckets - exact) as f32;
    (exact + step as usize).min(buckets - 1)
}

pub(super) fn indices(values: impl IntoIterator<Item = usize>, device: &Device) -> Tensor<1, Int> {
    ints(values.into_iter().map(|value| value as u32).collect(), device)
}
