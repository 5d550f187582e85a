//! Catalogues whose IDs are text: titles, or Semantic ID tokens such as `<a_12>`.

mod added;
mod blank;
mod catalog;
#[cfg(feature = "checkpoints")]
mod chat;
mod control;
mod frame;
#[cfg(feature = "checkpoints")]
mod history;
mod id_template;
mod ids;
#[cfg(feature = "checkpoints")]
mod prompt;
#[cfg(feature = "checkpoints")]
mod saved;
mod settings;
mod slow;
#[cfg(all(feature = "train", feature = "checkpoints"))]
mod tags;
mod tokenizer;

pub use catalog::TextReport;
#[cfg(feature = "checkpoints")]
pub(crate) use history::HistoryItem;
#[cfg(feature = "checkpoints")]
pub(crate) use prompt::{Asked, Prompt, PromptError, PromptSettings};
pub use tokenizer::Tokenizer;
