//! Seeded searches that take every branch of the GPU kernels, to compare two devices by.

use burn::tensor::{DType, Device, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::BenchError;
use crate::{
    BeamSearch, Catalog, DeviceIndex, ErrorKind, Hit, PackedMask, Rules, Scoring, Step,
    device::TokenMap, index::IndexBuilder, search::QueryResult,
};

/// The search's own tolerance, on every device.
const TOLERANCE: f32 = 1e-4;
const ITEMS: u32 = 600;
const CODES: u32 = 37;
const LEVELS: usize = 3;

/// One search of two queries.
#[derive(Clone)]
pub struct Trial {
    /// What it is about.
    pub name: &'static str,
    /// The type of its logits.
    pub float: DType,
    search: BeamSearch,
    columns: usize,
    /// The first code of an ID is below this.
    first_codes: u32,
    dense_depth: usize,
    shortest_id: usize,
    has_table: bool,
    has_rules: bool,
    has_boosts: bool,
    /// Whether the second query gets a NaN in its second step.
    fails: bool,
}

impl Trial {
    /// All of them.
    pub fn all() -> Vec<Self> {
        let plain = Self {
            name: "whole rows",
            float: DType::F32,
            search: BeamSearch::new(5),
            columns: 43,
            first_codes: CODES,
            dense_depth: 1,
            shortest_id: LEVELS,
            has_table: false,
            has_rules: false,
            has_boosts: false,
            fails: false,
        };
        let named = |name| Self { name, ..plain.clone() };
        let long = |name, float| Self { float, columns: 20_011, first_codes: 9000, ..named(name) };
        let (allowed, sampling) =
            (BeamSearch::new(5).scoring(Scoring::Allowed), BeamSearch::new(5).sampling(7, 0.8));
        vec![
            plain.clone(),
            Self { search: allowed, dense_depth: 0, has_table: true, ..named("a token table") },
            Self { search: BeamSearch::new(9).top_k(3), shortest_id: 1, ..named("mixed lengths") },
            Self { has_rules: true, dense_depth: 2, ..named("filters and exclusions") },
            Self { has_rules: true, has_boosts: true, ..named("boosts") },
            Self { search: sampling, has_rules: true, ..named("sampling") },
            Self { search: BeamSearch::new(300).widths([20, 30]), ..named("a wide beam") },
            Self {
                search: BeamSearch::new(5).widths([300]),
                first_codes: 9000,
                columns: 9000,
                ..named("many candidates")
            },
            Self { fails: true, ..named("a NaN") },
            long("long rows", DType::F32),
            Self { fails: true, ..long("long rows of f16", DType::F16) },
            long("long rows of bf16", DType::BF16),
        ]
    }

    /// The index of its catalogue.
    pub fn index(&self, device: &Device) -> Result<DeviceIndex, BenchError> {
        let mut rng = SmallRng::seed_from_u64(0);
        let mut ids = Vec::new();
        for _ in 0..ITEMS {
            let mut id = vec![rng.random_range(0..self.first_codes)];
            let length = rng.random_range(self.shortest_id..=LEVELS);
            id.resize_with(length, || rng.random_range(0..CODES));
            ids.push(id);
        }
        let builder = IndexBuilder::new().dense_depth(self.dense_depth);
        let index = builder.build(&Catalog::from_ids(ids)?)?.to_device(device)?;
        let backwards = Vec::from_iter((0..self.columns as u32).rev());
        let map =
            if self.has_table { TokenMap::Table(vec![backwards; LEVELS]) } else { TokenMap::Same };
        Ok(index.with_token_map(&map)?)
    }

    /// Its results on `index`. The logits are rounded to its own type, and then given as `float`.
    pub fn run(&self, index: &DeviceIndex, float: DType) -> Result<Vec<QueryResult>, BenchError> {
        let mut beams = self.search.start(index, &self.rules(index)?)?;
        while let Some(step) = beams.pending() {
            let logits = self.logits(step)?.convert_dtype(self.float).convert_dtype(float);
            beams.step(Tensor::from_data(logits, (index.device(), float)))?;
        }
        Ok(beams.finish()?)
    }

    /// A row follows from its query and its node, so a device's order of beams does not matter.
    fn logits(&self, step: &Step) -> Result<TensorData, BenchError> {
        let nodes = step.nodes().try_into_vec_as::<i32>()?;
        let mut values = Vec::with_capacity(nodes.len() * self.columns);
        for (row, &node) in nodes.iter().enumerate() {
            let mut rng =
                SmallRng::seed_from_u64(2 * (node + 1) as u64 + (row / step.beams()) as u64);
            values.extend((0..self.columns).map(|_| rng.random_range(-4f32..4.0)));
        }
        if self.fails && step.level() == 1 {
            values[step.beams() * self.columns + self.columns / 2] = f32::NAN;
        }
        Ok(TensorData::new(values, [nodes.len(), self.columns]))
    }

    fn rules(&self, index: &DeviceIndex) -> Result<[Rules; 2], BenchError> {
        let [mut first, mut second] = [Rules::new(), Rules::new()];
        if self.has_rules {
            let without =
                |nth| index.filter(&PackedMask::from_iter((0..ITEMS).map(|at| at % nth > 0)));
            first = first.filter(&without(2)?).exclude((0..ITEMS).step_by(5));
            second = second.filter(&without(3)?);
        }
        if self.has_boosts {
            let amounts = (0..ITEMS).map(|item| (item % 7) as f32 - 3.0).collect();
            first = first.boost_by(&index.boosts(amounts, None)?).boost([(1, 9.0)]);
            second = second.allow(0..90).boost([(4, 2.5), (5, -1.0)]);
        }
        Ok([first, second])
    }
}

/// The first way in which `got` is not `expected`, if there is one.
pub fn difference(got: &[QueryResult], expected: &[QueryResult]) -> Option<String> {
    for (query, pair) in got.iter().zip(expected).enumerate() {
        let is_same = match pair {
            (Ok(got), Ok(expected)) => {
                let differs = |&(got, expected): &(&Hit, &Hit)| !is_same_hit(got, expected);
                if let Some((got, expected)) = got.iter().zip(expected).find(differs) {
                    return Some(format!("query {query} has {got:?} in place of {expected:?}"));
                }
                got.len() == expected.len()
            }
            (Err(got), Err(expected)) if matches!(got.kind(), ErrorKind::NotFinite { .. }) => {
                got.to_string() == expected.to_string()
            }
            _ => false,
        };
        if !is_same {
            let [got, expected] = [pair.0, pair.1].map(|result| match result {
                Ok(hits) => format!("{} hits", hits.len()),
                Err(error) => format!("the error \"{error}\""),
            });
            return Some(format!("query {query} has {got} in place of {expected}"));
        }
    }
    None
}

fn is_same_hit(got: &Hit, expected: &Hit) -> bool {
    got.items() == expected.items()
        && got.tokens() == expected.tokens()
        && (got.score() - expected.score()).abs() < TOLERANCE
}
