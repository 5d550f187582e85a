//! What `burn-static bench`, `checkup` and the programs in `benches/` measure. Not part of the stable API.

mod agreement;
mod arithmetic;
mod checkup;
mod launches;
mod report;
mod workload;

pub use agreement::{Trial, difference};
pub use arithmetic::{has_tensor_cores, model_tolerance};
pub use checkup::checkup;
pub use report::{Report, measure, median, medians, timed};
pub use workload::{BenchError, Logits, Setting};

/// The kernel's own log-sum-exp, for the baselines to use as well.
pub fn log_sum_exp(logits: &[f32]) -> f32 {
    crate::kernel::sum_of_log_sum_exps(logits, logits.len().max(1))
}
