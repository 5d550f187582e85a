//! Answers queries with any model, using item names in both the query and the answer.
//!
//! The `retrieve` command and the server are both built on a [`Retriever`]. To use a [`Model`] of
//! your own in one, implement [`Servable`] for it. `docs/queries.md` explains the fields of a
//! [`Query`].
//!
//! ```no_run
//! use burn_static::{Backend, retrieve::{Query, Retriever}};
//!
//! let retriever = Retriever::open("model", None, &Backend::default().device()?)?;
//! let query = Query::from_history(["22295", "21670"]).matching("price_gbp < 5");
//! println!("{:?}", retriever.retrieve_one(&query)?.hits);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Model`]: crate::Model

mod answer;
mod batches;
pub(crate) mod blocklist;
mod boost_by;
#[cfg(feature = "checkpoints")]
mod checkpoint;
mod checks;
mod effort;
mod engine;
mod error;
mod failure;
mod filters;
mod groups;
mod names;
mod open;
#[cfg(feature = "checkpoints")]
mod options;
#[cfg(feature = "checkpoints")]
mod prompting;
mod query;
mod retriever;
mod rounds;
mod selection;
mod servable;
mod settings;
#[cfg(all(feature = "train", feature = "checkpoints"))]
mod trainable;

#[cfg(feature = "checkpoints")]
pub use crate::models::transformer::matrix::Precision;
#[cfg(feature = "http")]
pub(crate) use answer::attributes_json;
pub use answer::{Answer, ItemHit};
#[cfg(feature = "http")]
pub(crate) use batches::{Client, Job};
#[cfg(feature = "checkpoints")]
pub use checkpoint::Checkpoint;
pub use effort::Effort;
#[cfg(feature = "http")]
pub(crate) use engine::Input;
#[cfg(feature = "http")]
pub(crate) use error::Fault;
pub use error::QueryError;
#[cfg(any(feature = "http", feature = "train"))]
pub(crate) use failure::Failure;
#[cfg(feature = "http")]
pub(crate) use names::names;
#[cfg(feature = "checkpoints")]
pub use options::ModelOptions;
pub use query::{BoostBy, Next, Query, Quota, Search};
#[cfg(feature = "http")]
pub(crate) use retriever::Estimate;
pub use retriever::Retriever;
#[cfg(feature = "checkpoints")]
pub(crate) use servable::Load;
pub use servable::{InputKind, Servable};
#[cfg(feature = "http")]
pub(crate) use settings::Ceilings;

pub(crate) use crate::search::{MAX_EXCLUDED, MAX_LISTED};
pub use crate::table::message::Message;

/// The number of items that a query gets unless it sets `top_k`.
pub const DEFAULT_TOP_K: usize = 10;
/// The largest `top_k` that a query may set.
pub const MAX_TOP_K: usize = 1024;
/// The largest `beam` that a query may set.
pub const MAX_QUERY_BEAM: usize = 1024;
/// The most items in `history`.
pub(crate) const MAX_HISTORY: usize = 10_000;
/// The most attributes in `caps`.
pub(crate) const MAX_CAPS: usize = 8;
/// The most `quotas`.
pub(crate) const MAX_QUOTAS: usize = 8;
/// The longest name in a query.
pub(crate) const MAX_NAME_BYTES: usize = 1024;
/// The longest `where`, and the most that those of the `quotas` have together.
pub(crate) const MAX_WHERE_BYTES: usize = 16_384;
/// The longest `text`. A model may have a lower limit, in tokens.
pub(crate) const MAX_TEXT_BYTES: usize = 65_536;
/// The most chat messages in a query. Together they have at most [`MAX_TEXT_BYTES`].
pub(crate) const MAX_MESSAGES: usize = 256;
/// The largest `timeout_ms`, which is a day.
pub(crate) const MAX_TIMEOUT_MS: u64 = 86_400_000;
