//! The log-probabilities of a few columns in each row of logits, for a search on the host.

use std::fmt::Display;

use burn::tensor::{DType, FloatDType, Tensor, Transaction};

use super::{
    simd::{Lanes, Normaliser, Vectorised, dispatch},
    tensor::Normalisers,
};
use crate::device::{Kernel, sizes::rounded, tensors::upload};

/// The columns to read in one row.
pub(crate) struct Wanted {
    pub row: usize,
    pub columns: Vec<u32>,
}

/// For each of `wanted`, its log-probabilities relative to the `whole_row`, or else to its own
/// columns. They are NaN if one of the logits that count is NaN or +inf. Only those numbers leave a
/// GPU. An error is the device's own.
pub(crate) fn read(
    kernel: Kernel,
    logits: Tensor<2>,
    wanted: &[Wanted],
    whole_row: bool,
) -> Result<Vec<Vec<f32>>, String> {
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let logits = super::readable(logits);
    match kernel {
        #[cfg(any(feature = "flex", feature = "ndarray"))]
        Kernel::Cpu => Ok(super::cpu::log_probs::read(logits, wanted, whole_row)),
        _ => on_device(logits.cast(DType::F32), wanted, whole_row),
    }
}

fn on_device(
    logits: Tensor<2>,
    wanted: &[Wanted],
    whole_row: bool,
) -> Result<Vec<Vec<f32>>, String> {
    let (device, mut cells) = (logits.device(), Vec::new());
    for Wanted { row, columns } in wanted {
        cells.extend(columns.iter().flat_map(|&column| [*row as u32, column]));
    }
    let count = rounded(cells.len() / 2, &device);
    cells.resize(2 * count, 0);
    let own: Tensor<1> = logits.clone().gather_nd(upload(cells, &device).reshape([count, 2]));
    let mut transaction = Transaction::default().register(own);
    if whole_row {
        let every = logits.zeros_like().equal_elem(0.0);
        let Normalisers { shift, log_sum, failed } = Normalisers::of(logits, every, 1.0);
        let parts = vec![shift, log_sum, failed.cast(FloatDType::F32)];
        transaction = transaction.register(Tensor::cat(parts, 1));
    }
    let data = transaction.try_execute().map_err(text)?;

    let normalisers = match data.get(1) {
        Some(parts) => Some(parts.as_slice().map_err(text)?.as_chunks().0),
        None => None,
    };
    let normaliser = |&[shift, log_sum, failed]: &[f32; 3]| {
        (failed == 0.0).then_some(Normaliser { shift, log_sum })
    };
    let normalisers = normalisers.map(|parts| Vec::from_iter(parts.iter().map(normaliser)));
    Ok(from_gathered(data[0].as_slice().map_err(text)?, normalisers.as_deref(), wanted))
}

/// What [`read`] gives, from the `wanted` logits laid end to end. With a normaliser for each row of
/// the logits, they are relative to the whole row.
pub(crate) fn from_gathered(
    mut logits: &[f32],
    normalisers: Option<&[Option<Normaliser>]>,
    wanted: &[Wanted],
) -> Vec<Vec<f32>> {
    let mut results = Vec::with_capacity(wanted.len());
    for Wanted { row, columns } in wanted {
        let own;
        (own, logits) = logits.split_at(columns.len());
        results.push(match normalisers {
            Some(normalisers) => normalised(own.to_vec(), normalisers[*row]),
            None => among_themselves(own.to_vec()),
        });
    }
    results
}

/// As in a step, an only child's logit does not count.
pub(crate) fn among_themselves(logits: Vec<f32>) -> Vec<f32> {
    if logits.len() == 1 {
        return vec![0.0];
    }
    let normaliser = dispatch(LogSumExp(&logits));
    normalised(logits, normaliser)
}

pub(crate) fn normalised(mut logits: Vec<f32>, normaliser: Option<Normaliser>) -> Vec<f32> {
    let Some(normaliser) = normaliser else { return vec![f32::NAN; logits.len()] };
    for logit in logits.iter_mut().filter(|logit| **logit > f32::NEG_INFINITY) {
        *logit = normaliser.score(0.0, *logit, 1.0);
    }
    logits
}

pub(crate) struct LogSumExp<'a>(pub &'a [f32]);

impl Vectorised for LogSumExp<'_> {
    type Output = Option<Normaliser>;

    #[inline(always)]
    fn run(self, lanes: impl Lanes) -> Option<Normaliser> {
        lanes.normaliser(self.0)
    }
}

fn text(error: impl Display) -> String {
    error.to_string()
}
