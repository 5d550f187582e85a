//! The settings that the sweeps visit, and their IDs.

use burn_static::bench::{BenchError, Setting};
use rayon::prelude::*;

#[derive(Clone, Copy, serde::Serialize)]
pub struct Point {
    /// The setting that differs from the paper's.
    pub sweep: &'static str,
    #[serde(flatten)]
    pub setting: Setting,
    /// The most children that a node may have.
    pub branch: usize,
    pub skewed: bool,
}

pub fn all() -> Vec<Point> {
    type Change = fn(&mut Point, usize);
    let sweeps: [(&str, &[usize], Change); 5] = [
        ("items", &[100_000, 1_000_000, 10_000_000, 100_000_000], |point, n| {
            point.setting.items = n
        }),
        ("vocab", &[256, 2048, 32_768, 262_144], |point, n| {
            (point.setting.vocab, point.branch) = (n, n)
        }),
        ("branch", &[1, 8, 128, 2048], |point, n| point.branch = n),
        ("beam", &[1, 8, 70, 1024], |point, n| point.setting.beam = n),
        ("batch", &[1, 2, 16, 256], |point, n| point.setting.batch = n),
    ];
    let (setting, mut points) = (Setting::default(), Vec::new());
    for (sweep, values, change) in sweeps {
        for skewed in [false, true] {
            points.extend(values.iter().map(|&value| {
                let mut point = Point { sweep, setting, branch: setting.vocab, skewed };
                change(&mut point, value);
                point
            }));
        }
    }
    points
}

impl Point {
    /// A node's children are `branch` neighbouring tokens, from one that its prefix picks. Skewed
    /// IDs take the cube of a uniform draw among them, so that, as in published Semantic IDs, a few
    /// children hold most items and branching lasts to deeper levels.
    pub fn tokens(&self) -> Result<Vec<u32>, BenchError> {
        let (mut tokens, vocab) = (self.setting.tokens()?, self.setting.vocab as u64);
        tokens.par_chunks_mut(self.setting.length).for_each(|id| {
            id.iter_mut().fold(0u64, |prefix, token| {
                let draw = (f64::from(*token) / vocab as f64).powi(if self.skewed { 3 } else { 1 });
                *token = (((prefix >> 32) + (draw * self.branch as f64) as u64) % vocab) as u32;
                (prefix ^ (u64::from(*token) + 1)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
            });
        });
        Ok(tokens)
    }
}
