//! Residual k-means on Burn tensors.

use burn::tensor::{Device, IndexingUpdateOp, Int, Tensor};
use rand::{RngExt, seq::index::sample};

use super::Embeddings;
use crate::{
    Error,
    models::{
        dropout::{Random, random},
        tensors::{floats, zeros},
    },
};

/// More points than this for each centroid hardly move it, so fitting takes a sample.
const POINTS_PER_CODE: usize = 256;
/// The first centroids are chosen among fewer still.
const SEEDING_POINTS_PER_CODE: usize = 32;
const MAX_ITERATIONS: usize = 25;
/// The most numbers in a block of points, or in its distances.
const BLOCK_CELLS: usize = 1 << 22;

#[derive(Clone)]
pub(super) struct Centroids {
    /// `[levels, codes, dimensions]`
    pub shape: [usize; 3],
    pub values: Vec<f32>,
}

impl Centroids {
    pub fn fit(
        embeddings: &Embeddings,
        [levels, codes]: [usize; 2],
        seed: u64,
        device: &Device,
    ) -> Result<Self, Error> {
        let mut fitted =
            Self { shape: [levels, codes, embeddings.dimensions()], values: Vec::new() };
        let (items, random) = (embeddings.items().len(), &mut random(seed, "codebooks", 0));
        // In random order, so that the first rows are a sample too.
        let rows = sample(random, items, items.min(codes * POINTS_PER_CODE)).into_vec();
        let mean = embeddings.mean();
        let mut blocks: Vec<_> = fitted.blocks(embeddings, &rows, &mean, device).collect();
        for _ in 0..levels {
            let centroids = lloyd(&blocks, seeds(&blocks, codes, random)?)?;
            blocks = blocks.into_iter().map(|block| quantize(block, &centroids).1).collect();
            fitted.values.extend(centroids.try_into_vec_as::<f32>().map_err(Error::device)?);
        }
        let first = fitted.values.iter_mut().take(codes * mean.len());
        first.zip(mean.iter().cycle()).for_each(|(value, mean)| *value += mean);
        Ok(fitted)
    }

    /// Each item's codes, `[items, levels]`, and the share of the variance left after each level.
    pub fn encode(
        &self,
        embeddings: &Embeddings,
        device: &Device,
    ) -> Result<(Vec<u32>, Vec<f64>), Error> {
        let [levels, codes, dimensions] = self.shape;
        let table = |values: &[f32]| floats(values.into(), [codes, dimensions], device);
        let mut tables: Vec<_> = self.values.chunks(codes * dimensions).map(table).collect();
        // From the centroids, so that an item's codes do not depend on the items beside it.
        let origin = tables[0].clone().mean_dim(0);
        tables[0] = tables[0].clone() - origin.clone();
        let origin = origin.try_into_vec_as::<f32>().map_err(Error::device)?;

        let rows: Vec<_> = (0..embeddings.items().len()).collect();
        let (mut all, mut left) = (Vec::new(), vec![0.0; levels]);
        for mut block in self.blocks(embeddings, &rows, &origin, device) {
            let mut columns = Vec::new();
            for (table, left) in tables.iter().zip(&mut left) {
                let (nearest, residuals) = quantize(block, table);
                *left += residuals
                    .clone()
                    .square()
                    .sum()
                    .try_into_vec_as::<f64>()
                    .map_err(Error::device)?[0];
                columns.push(nearest.unsqueeze_dim::<2>(1));
                block = residuals;
            }
            all.extend(Tensor::cat(columns, 1).try_into_vec_as::<u32>().map_err(Error::device)?);
        }
        let variance = embeddings.squared_deviations();
        Ok((
            all,
            left.iter().map(|left| if variance > 0.0 { left / variance } else { 0.0 }).collect(),
        ))
    }

    /// `[_, dimensions]` each, less `origin`: far from it, f32 would lose the distances' digits.
    fn blocks<'a>(
        &self,
        embeddings: &'a Embeddings,
        rows: &'a [usize],
        origin: &'a [f32],
        device: &'a Device,
    ) -> impl Iterator<Item = Tensor<2>> + use<'a> {
        let [_, codes, dimensions] = self.shape;
        rows.chunks((BLOCK_CELLS / codes.max(dimensions)).max(1)).map(move |rows| {
            let cells = rows.iter().flat_map(|&row| embeddings.row(row).iter().zip(origin));
            floats(cells.map(|(a, b)| a - b).collect(), [rows.len(), dimensions], device)
        })
    }
}

/// k-means++: each next centroid is a point, drawn by its squared distance from those so far.
fn seeds(blocks: &[Tensor<2>], codes: usize, random: &mut Random) -> Result<Tensor<2>, Error> {
    let (wanted, mut count) = (codes * SEEDING_POINTS_PER_CODE, 0);
    let mut parts = Vec::new();
    for block in blocks {
        let taken = block.dims()[0].min(wanted - count);
        parts.extend((taken > 0).then(|| block.clone().narrow(0, 0, taken)));
        count += taken;
    }
    let points = Tensor::cat(parts, 0);
    let norms = points.clone().square().sum_dim(1);
    let (mut chosen, mut distances) = (Vec::new(), vec![f32::INFINITY; count]);
    let mut next = random.random_range(0..count);
    for _ in 0..codes {
        let point = points.clone().narrow(0, next, 1);
        let products = points.clone().matmul(point.clone().transpose());
        let from_point = norms.clone() - products * 2.0 + norms.clone().narrow(0, next, 1);
        for (least, new) in
            distances.iter_mut().zip(from_point.try_into_vec_as::<f32>().map_err(Error::device)?)
        {
            *least = least.min(new.max(0.0));
        }
        distances[next] = 0.0;
        chosen.push(point);
        let mut left =
            random.random::<f64>() * distances.iter().copied().map(f64::from).sum::<f64>();
        let is_drawn = |&distance: &f32| {
            left -= f64::from(distance);
            left < 0.0
        };
        next = distances.iter().position(is_drawn).unwrap_or(next);
    }
    Ok(Tensor::cat(chosen, 0))
}

/// Moves each centroid to the mean of its points until none changes sides. One without points stays.
fn lloyd(blocks: &[Tensor<2>], mut centroids: Tensor<2>) -> Result<Tensor<2>, Error> {
    let (shape @ [codes, _], device) = (centroids.dims(), centroids.device());
    let mut before = Vec::new();
    for _ in 0..MAX_ITERATIONS {
        let (mut sums, mut members) = (zeros(shape, &device), Vec::new());
        for block in blocks {
            let nearest = nearest(block.clone(), &centroids);
            members.extend(nearest.clone().try_into_vec_as::<u32>().map_err(Error::device)?);
            sums = sums.select_assign(0, nearest, block.clone(), IndexingUpdateOp::Add);
        }
        if members == before {
            break;
        }
        let mut counts = vec![0f32; codes];
        members.iter().for_each(|&code| counts[code as usize] += 1.0);
        let column = |cell: fn(f32) -> f32| {
            floats(counts.iter().copied().map(cell).collect(), [codes, 1], &device)
        };
        centroids = sums / column(|count| count.max(1.0))
            + centroids * column(|count| f32::from(count == 0.0));
        before = members;
    }
    Ok(centroids)
}

fn nearest(points: Tensor<2>, centroids: &Tensor<2>) -> Tensor<1, Int> {
    let (rows, columns) = (points.dims()[0], centroids.clone().transpose());
    let half_norms = columns.clone().square().sum_dim(0) * 0.5;
    (points.matmul(columns) - half_norms).argmax(1).reshape([rows])
}

/// Each point's nearest centroid, and what is left of the point without it.
fn quantize(points: Tensor<2>, centroids: &Tensor<2>) -> (Tensor<1, Int>, Tensor<2>) {
    let nearest = nearest(points.clone(), centroids);
    (nearest.clone(), points - centroids.clone().select(0, nearest))
}
