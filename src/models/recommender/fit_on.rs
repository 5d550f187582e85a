//! How much of a log a model learns from.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How much of each user's history a model is trained on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FitOn {
    /// All but each user's last two items, so that both splits can be measured.
    #[default]
    Train,
    /// All but each user's last item, so that the test split can be measured.
    Validation,
    /// Every item, for production. No split of the log can then be measured.
    All,
}

impl fmt::Display for FitOn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Train => "train",
            Self::Validation => "validation",
            Self::All => "all",
        })
    }
}

#[cfg(feature = "train")]
impl FitOn {
    /// How many of each user's latest items it leaves out.
    pub(crate) fn held_out(self) -> usize {
        match self {
            Self::Train => 2,
            Self::Validation => 1,
            Self::All => 0,
        }
    }
}
