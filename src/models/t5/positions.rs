//! T5's position bias.

use burn::tensor::Tensor;

use super::{MOST_TOKENS, config::Config};
use crate::models::transformer::pattern::PositionBias;

/// The bias of self-attention, from `table` (`[buckets, heads]`). The encoder gives
/// half of its buckets to later keys, which the decoder never sees.
pub(super) fn position_bias(table: Tensor<2>, is_decoder: bool, config: &Config) -> PositionBias {
    let all = config.relative_attention_num_buckets;
    let (each_way, first_later) = if is_decoder { (all, 0) } else { (all / 2, all / 2) };
    // The last bucket has begun by this distance, unless no prompt is that long.
    let reach = config.relative_attention_max_distance.min(MOST_TOKENS);
    let earlier = (0..=reach).rev().map(|distance| distance_bucket(distance, each_way, config));
    let later =
        (1..=reach).map(|distance| first_later + distance_bucket(distance, each_way, config));
    PositionBias { table, buckets: earlier.chain(later).map(|bucket| bucket as u32).collect() }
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
