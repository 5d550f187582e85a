//! The learning rate over a run.

/// The rate of `step`, from 1, of `steps`. It rises to `peak` over the first twentieth, then falls
/// towards 0.
pub(super) fn rate(peak: f64, step: usize, steps: usize) -> f64 {
    let warm_up = steps.div_ceil(20);
    let falling = (steps - step + 1) as f64 / (steps - warm_up + 1) as f64;
    peak * falling.min(step as f64 / warm_up as f64)
}
