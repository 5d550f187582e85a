//! Hugging Face T5 and mT5 checkpoints: the original and the gated variant, tied or untied.
//!
//! ```no_run
//! use burn_static::{Backend, BeamSearch, Index, models::t5::T5};
//!
//! let device = Backend::default().device()?;
//! let model = T5::open("google/flan-t5-small", &device)?;
//! let index = Index::open("titles.bsi")?.to_device(&device)?;
//! let hits = BeamSearch::new(10).run(&model, &[model.encode("where is the louvre?")?], &index)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod config;
mod load;
pub(crate) mod new;
mod positions;

pub(crate) use load::load;

/// A T5 or mT5 model. This is an alias of `Checkpoint`, which opens every supported architecture.
pub type T5 = crate::retrieve::Checkpoint;

/// The length that T5 was trained on.
const DEFAULT_MAX_TOKENS: usize = 512;
/// The limit on a prompt's tokens, since the encoder takes a whole prompt in one call.
const MOST_TOKENS: usize = 4096;
