//! The figures of `burn-static bench`.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use burn::tensor::Device;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rayon::prelude::*;

use super::{BenchError, Logits, Setting, launches};
use crate::{
    BeamSearch, DeviceIndex, PackedMask, Rules, Scoring, index::IndexBuilder,
    kernel::sum_of_log_sum_exps,
};

/// How long each group of timings runs, unless five rounds take longer.
const BUDGET: Duration = Duration::from_millis(1500);
const EXCLUDED_PER_QUERY: usize = 200;
const BOOSTED_PER_QUERY: usize = 200;

/// `docs/benchmarks.md` explains the fields.
#[derive(Debug, serde::Serialize)]
#[expect(missing_docs, reason = "see the type's doc")]
pub struct Report {
    #[serde(flatten)]
    pub setting: Setting,
    pub kernel: String,
    pub threads: usize,
    pub build_s: f64,
    pub sort_s: f64,
    pub device_bytes: usize,
    pub decode_ms: f64,
    pub tensor_decode_ms: f64,
    pub floor_ms: f64,
    pub filtered_decode_ms: f64,
    pub filter_prepare_ms: f64,
    pub boosted_decode_ms: f64,
    pub model_calls: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub launches_per_step: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tensor_launches_per_step: Option<f64>,
}

/// Something to time, again and again.
type Task<'a> = &'a mut dyn FnMut() -> Result<(), BenchError>;

/// Each task's median time in milliseconds. The tasks take turns, so that they meet the same noise.
/// After a round to warm up they run for `rounds`, and then until `budget` is spent.
pub fn medians(
    rounds: usize,
    budget: Duration,
    tasks: &mut [Task],
) -> Result<Vec<f64>, BenchError> {
    tasks.iter_mut().try_for_each(|task| task())?;
    let (mut times, start) = (vec![Vec::new(); tasks.len()], Instant::now());
    for _ in (0..).take_while(|&round| round < rounds || start.elapsed() < budget) {
        for (task, times) in tasks.iter_mut().zip(&mut times) {
            let (outcome, seconds) = timed(task);
            times.push(outcome.map(|()| seconds * 1e3)?);
        }
    }
    Ok(times.into_iter().map(median).collect())
}

/// The middle one of at least one time.
pub fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// Builds a random catalogue's index and times searches of it on `device`.
pub fn measure(setting: Setting, device: &Device) -> Result<Report, BenchError> {
    let catalog = setting.catalog()?;
    let (index, build_s) = timed(|| IndexBuilder::new().vocab_size(setting.vocab).build(&catalog));
    drop(catalog);
    let mut rng = SmallRng::seed_from_u64(1);
    let mut keys: Vec<u128> = (0..setting.items).map(|_| rng.random()).collect();
    let ((), sort_s) = timed(|| keys.par_sort_unstable());
    drop(keys);

    let fused = index?.to_device(device)?;
    let portable = fused.clone().portable();
    let kept: PackedMask = (0..setting.items).map(|_| rng.random_bool(0.1)).collect();
    let prepare = &mut || Ok(fused.filter(&kept).map(drop).and(Ok(device.sync()))??);
    let filter_prepare_ms = medians(5, Duration::ZERO, &mut [prepare])?[0];
    let filter = fused.filter(&kept)?;

    let (search, queries) = (BeamSearch::new(setting.beam), vec![(); setting.batch]);
    let logits = Logits::new(setting.vocab, device).prepared(setting.batch);
    // Reading the hits waits for the device.
    let run = |search: &BeamSearch, index: &DeviceIndex| -> Result<(), BenchError> {
        black_box(search.run(&logits, &queries, index)?);
        Ok(())
    };
    run(&search, &fused)?;
    let rows: Vec<_> = logits.latest().into_iter().map(|logits| logits.into_data()).collect();
    let floor = &mut || {
        for level in &rows {
            black_box(sum_of_log_sum_exps(level.as_slice()?, setting.vocab));
        }
        Ok(())
    };
    let filtered = &mut || {
        let excluded = |_| {
            let items = (0..EXCLUDED_PER_QUERY).map(|_| rng.random_range(0..setting.items as u32));
            Rules::new().filter(&filter).exclude(items)
        };
        let rules: Vec<_> = queries.iter().map(excluded).collect();
        black_box(search.run_with(&logits, &queries, &fused, &rules)?);
        Ok(())
    };
    let mut rng = SmallRng::seed_from_u64(2);
    let boosted = &mut || {
        let mut boost = || (rng.random_range(0..setting.items as u32), rng.random_range(0.0..4.0));
        let boosts = |_| Rules::new().boost((0..BOOSTED_PER_QUERY).map(|_| boost()));
        let rules: Vec<_> = queries.iter().map(boosts).collect();
        black_box(search.run_with(&logits, &queries, &fused, &rules)?);
        Ok(())
    };
    let times = medians(5, BUDGET, &mut [floor, &mut || run(&search, &fused), filtered, boosted])?;
    let tensor_decode_ms = medians(5, BUDGET, &mut [&mut || run(&search, &portable)])?[0];

    let per_step = |index| {
        let launches = launches::count(|| drop(run(&search, index)))?;
        Some(launches as f64 / logits.latest().len() as f64)
    };
    let (launches_per_step, tensor_launches_per_step) = (per_step(&fused), per_step(&portable));
    run(&search.clone().scoring(Scoring::Allowed), &fused)?;
    Ok(Report {
        setting,
        kernel: fused.kernel().to_string(),
        threads: rayon::current_num_threads(),
        build_s,
        sort_s,
        device_bytes: fused.index().device_bytes(),
        floor_ms: times[0],
        decode_ms: times[1],
        filtered_decode_ms: times[2],
        boosted_decode_ms: times[3],
        tensor_decode_ms,
        filter_prepare_ms,
        model_calls: logits.latest().len(),
        launches_per_step,
        tensor_launches_per_step,
    })
}

/// The result, and the seconds that it took.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}
