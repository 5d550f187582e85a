//! Logits that another framework holds on its own device. Only the children's values are copied.

use burn::tensor::Tensor;

use super::{Children, Expansion, ModelError, Prefix, Scoring, Step};
use crate::kernel::{
    log_probs::{self, Wanted},
    simd::Normaliser,
};

/// The logits of one step.
#[allow(
    clippy::large_enum_variant,
    reason = "there is one at a time, of a size that the backends set"
)]
pub enum AnyLogits {
    /// A Burn tensor on the index's device.
    Burn(Tensor<2>),
    /// Logits held by another framework.
    Foreign(Box<dyn ForeignLogits>),
}

/// A matrix of logits that Burn cannot read.
pub trait ForeignLogits {
    /// The number of rows and of columns.
    fn dims(&self) -> [usize; 2];

    /// Reads the cell at each of `rows` and `columns`, and sums each row if `whole_rows` is set.
    fn gather(
        &self,
        rows: Vec<i64>,
        columns: Vec<i64>,
        whole_rows: bool,
    ) -> Result<Gathered, ModelError>;
}

/// The values that are copied from the other framework's device.
pub struct Gathered {
    /// The logit of each requested cell.
    pub logits: Vec<f32>,
    /// Each row's largest logit, or NaN if it has one. Empty unless whole rows were asked for.
    pub maxima: Vec<f32>,
    /// Each row's log-sum-exp, after its maximum is subtracted. Empty if `maxima` is.
    pub log_sums: Vec<f32>,
}

/// The children of the `scored` prefixes, each of which comes with its row.
pub(super) fn children(
    logits: &dyn ForeignLogits,
    step: &Step,
    call: &Expansion,
    scored: &[(usize, &Prefix)],
) -> Result<Vec<Children>, ModelError> {
    call.index().check_shape(step.level, step.rows(), logits.dims())?;
    let (mut wanted, mut rows, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    for &(row, prefix) in scored {
        let children: Vec<u32> = call.children(prefix).collect();
        columns.extend(children.iter().map(|&token| i64::from(token)));
        rows.resize(columns.len(), row as i64);
        wanted.push(Wanted { row, columns: children });
    }
    if wanted.is_empty() {
        return Ok(Vec::new());
    }

    let whole_rows = call.scoring() == Scoring::Full;
    let gathered = logits.gather(rows, columns, whole_rows)?;
    let mut normalisers = Vec::with_capacity(gathered.maxima.len());
    for (&shift, &log_sum) in gathered.maxima.iter().zip(&gathered.log_sums) {
        // NaN and +inf fail the query.
        normalisers.push((shift < f32::INFINITY).then_some(Normaliser { shift, log_sum }));
    }
    let normalisers = whole_rows.then_some(&normalisers[..]);
    let log_probs = log_probs::from_gathered(&gathered.logits, normalisers, &wanted);
    Ok(log_probs.into_iter().map(Children::new).collect())
}
