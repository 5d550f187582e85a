//! Makes Semantic IDs from embeddings, trains models on interactions or pairs, and evaluates them.
//!
//! ```no_run
//! use burn_static::{Backend, Catalog, Index};
//! use burn_static::train::{Evaluation, Interactions, Trainer};
//!
//! let index = Index::build(&Catalog::read("items.csv")?)?;
//! let interactions = Interactions::read("sequences.txt")?;
//! let device = Backend::default().device()?;
//! let model = Trainer::new().start(&index, &interactions, "model", &device)?.finish()?;
//! let report = Evaluation::new().run(&model, &interactions, |_, _| ())?;
//! println!("{}", report.model.recall_at_10);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod adamw;
mod dataset;
mod days;
mod epochs;
mod error;
mod eval;
#[cfg(feature = "checkpoints")]
mod fine_tuning;
mod folder;
mod ids;
mod interactions;
mod kind;
mod known;
mod learner;
mod lists;
mod next_item;
#[cfg(feature = "checkpoints")]
mod pairs;
mod run;
mod schedule;
mod trainer;
mod visits;

pub use dataset::Dataset;
pub use eval::{
    Baselines, ColdStart, Evaluation, Measurement, Metrics, MetricsAt, NewProducts, NextVisit,
    Period, Report, Split, Subset, Unconstrained, VisitBaselines,
};
#[cfg(feature = "checkpoints")]
pub use fine_tuning::{FineTuning, FineTuningStep};
#[cfg(feature = "checkpoints")]
pub use ids::Embedder;
pub use ids::{Assignment, CodebookUse, Codebooks, EmbeddingOptions, Embeddings, Quantizer};
pub use interactions::{InteractionOptions, Interactions, Lists, UnknownItems};
#[doc(hidden)]
pub use kind::FileKind;
#[doc(hidden)]
pub use lists::check_lists_file;
pub use lists::save_lists;
#[cfg(feature = "checkpoints")]
pub use pairs::{PairOptions, Pairs, QueryLists};
pub use run::{EpochEnd, Progress, Run};
pub use trainer::Trainer;

pub use crate::models::recommender::FitOn;
