//! What `burn-static bench` and the programs in `benches/` measure. Not part of the stable API.

mod launches;
mod report;
mod workload;

pub use report::{Report, measure, medians};
pub use workload::{BenchError, Logits, Setting};
