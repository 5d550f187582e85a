//! Normalisers that one thread works out for another.
//!
//! One thread selects from all of a part's rows, so that the bar rises as fast as it can. A thread
//! that has finished its own part would wait for the slowest. Instead it normalises that one's rows
//! from the last one back, until the two meet. Both would get the same numbers.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{Step, simd::dispatch};
use crate::kernel::{log_probs::LogSumExp, simd::Normaliser};

/// These two are NaNs, and so no normaliser's bits.
const OPEN: u64 = u64::MAX;
const REACHED: u64 = u64::MAX - 1;

/// A cell for each row of a step, or none if nobody helps.
pub(super) struct Ahead(Vec<AtomicU64>);

impl Ahead {
    pub fn new(rows: usize) -> Self {
        Self((0..rows).map(|_| AtomicU64::new(OPEN)).collect())
    }

    pub fn is_wanted(&self) -> bool {
        !self.0.is_empty()
    }

    /// For the thread whose row it is: its normaliser, if a helper has it by now.
    #[inline(always)]
    pub fn take(&self, row: usize) -> Option<Normaliser> {
        let cell = self.0.get(row)?;
        let bits = cell.load(Relaxed);
        if bits == OPEN {
            cell.store(REACHED, Relaxed);
            return None;
        }
        let [shift, log_sum] = bytemuck::cast(bits);
        Some(Normaliser { shift, log_sum })
    }

    pub fn help(&self, step: &Step, rows: Range<usize>) {
        let Some(logits) = &step.inputs.logits else { return };
        let mut widened = Vec::new();
        for row in rows.rev().filter(|&row| step.parent(row).is_some()) {
            if self.0[row].load(Relaxed) != OPEN {
                return;
            }
            // The row's own thread will find a fault too, and report it.
            let Some(found) = dispatch(LogSumExp(logits.row(row, &mut widened))) else { return };
            self.0[row].store(bytemuck::cast([found.shift, found.log_sum]), Relaxed);
        }
    }
}
