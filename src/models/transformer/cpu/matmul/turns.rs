//! How a matmul is shared between threads.

use std::ops::Range;

use super::PANEL;
use crate::kernel::team;

/// The most rows of one pass over the weights. They stay in the cache, and many fewer would wait for
/// their weights.
pub(super) const PASS_ROWS: usize = 64;
/// Reading a weight from memory takes as long as multiplying it by this many rows.
const MEMORY_ROWS: usize = 4;

/// Some rows times some of the panels of one result.
pub(super) struct Turn {
    /// Whose [share](team::run_shares) it is in.
    pub thread: usize,
    pub rows: Range<usize>,
    pub result: usize,
    pub panels: Range<usize>,
}

pub(crate) fn threads_for(rows: usize, inputs: usize, panels: usize) -> usize {
    team::threads_for((rows + MEMORY_ROWS) * inputs * panels * PANEL)
}

/// The turns for results of so many `panels` each. With rows enough, each thread has its own.
/// Otherwise it has its own panels.
pub(super) fn plan(rows: usize, panels: &[usize], threads: usize) -> Vec<Turn> {
    let mut passes = rows.div_ceil(PASS_ROWS);
    if passes > threads {
        passes = passes.next_multiple_of(threads);
    }
    // A unit of work is a panel in a pass, and a share is a run of units.
    let units = passes * panels.iter().sum::<usize>();
    let (mut turns, mut unit) = (Vec::new(), 0);
    for pass in 0..passes {
        let rows = pass * rows / passes..(pass + 1) * rows / passes;
        for (result, &end) in panels.iter().enumerate() {
            let mut start = 0;
            while start < end {
                let thread = unit * threads / units;
                let left = ((thread + 1) * units).div_ceil(threads) - unit;
                // A share ends in ever shorter turns, which an idle thread can take.
                let count = if threads == 1 { left } else { left.div_ceil(2) };
                let panels = start..end.min(start + count);
                start = panels.end;
                unit += panels.len();
                turns.push(Turn { thread, rows: rows.clone(), result, panels });
            }
        }
    }
    turns
}

/// Cuts `units` of work into turns that threads take in order. Long turns come first, since memory is
/// read fastest straight on, and short ones last, so that the threads end together.
pub(crate) fn turns_of(units: usize, threads: usize) -> Vec<Range<usize>> {
    let (mut turns, mut start) = (Vec::new(), 0);
    while start < units {
        let count = (units - start).div_ceil(2 * threads - 1);
        turns.push(start..start + count);
        start += count;
    }
    turns
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_has_each_panel_of_each_row_once_and_in_order() {
        let panels = [5, 1, 24];
        for rows in [1, PASS_ROWS, PASS_ROWS + 1, 7 * PASS_ROWS + 3] {
            for threads in [1, 2, 3, 16, 64] {
                let mut done = vec![[0; 3]; rows];
                for turn in plan(rows, &panels, threads) {
                    assert!(turn.thread < threads && !turn.rows.is_empty());
                    for row in &mut done[turn.rows] {
                        assert_eq!(row[turn.result], turn.panels.start);
                        row[turn.result] = turn.panels.end;
                    }
                }
                assert_eq!(done, vec![panels; rows], "{rows} rows on {threads} threads");
            }
        }
    }
}
