//! Decides when a search on a device checks whether it can end early. Each check makes the host
//! wait.

use crate::{
    index::{Index, level::Level},
    kernel::plan::{Norm, Plan, status},
};

#[derive(Debug)]
pub(super) struct EarlyEnd {
    /// The last level at which some node of the index has a choice.
    last_choice: usize,
    /// The first level after which it is likely that no beam has a choice left.
    likely: Option<usize>,
}

impl EarlyEnd {
    pub fn new(index: &Index, plans: &[Plan]) -> Self {
        let levels = index.levels();
        let last_choice = levels.iter().rposition(|level| level.max_branch > 1).unwrap_or(0);
        let is_likely = |(level, plan): (&Level, &Plan)| {
            // Each node with a choice below it adds at least one node to a later level.
            let with_choice = levels[last_choice].len().saturating_sub(level.len());
            (plan.batch * plan.width).saturating_mul(with_choice) < level.len()
        };
        Self { last_choice, likely: levels.iter().zip(plans).position(is_likely) }
    }

    /// The status to go by after the step of `level`, or `None` to read it.
    ///
    /// Where IDs differ in length, any step may be the last. Otherwise only skipping forced tokens
    /// saves calls of the model, and that is worth one look.
    pub fn assumed(&self, level: usize, plan: &Plan) -> Option<i32> {
        if plan.stop.is_some() {
            None
        } else if level >= self.last_choice {
            Some(status::LIVE)
        } else if plan.norm != Norm::Row && self.likely == Some(level) {
            None
        } else {
            Some(status::LIVE | status::CHOICE)
        }
    }
}
