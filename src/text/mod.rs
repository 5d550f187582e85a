//! Catalogues whose IDs are text: titles, or Semantic ID tokens such as `<a_12>`.

mod catalog;
mod error;
mod hub;
mod source;
mod tokenizer;

pub use catalog::TextReport;
pub use error::TextError;
pub(crate) use source::{Source, read};
pub use tokenizer::Tokenizer;
