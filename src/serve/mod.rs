//! Serves a [`Retriever`](crate::retrieve::Retriever) over HTTP. `docs/serving.md` lists the routes
//! and limits.
//!
//! [`Server::open`] serves a ready model, and watches its folder for a new one. A model of your own
//! must implement [`Servable`](crate::retrieve::Servable) as well as [`Model`](crate::Model):
//!
//! ```no_run
//! use burn_static::{Backend, Index, retrieve::*, serve::Server};
//! # use burn::tensor::Tensor;
//! # use burn_static::{Model, ModelError, Step};
//! # #[derive(Clone)]
//! # struct MyModel;
//! # impl Model<String> for MyModel {
//! #     type State = ();
//! #     fn start(&self, _: &[String]) -> Result<(), ModelError> { Ok(()) }
//! #     fn logits(&self, _: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
//! #         let shape = [step.rows(), step.index().index().vocab_size()];
//! #         Ok(Tensor::zeros(shape, step.index().device()))
//! #     }
//! # }
//!
//! impl Servable for MyModel {
//!     type Input = String;
//!     const INPUT: InputKind = InputKind::Text;
//!
//!     fn input(&self, query: &Query, _: &Index) -> Result<String, QueryError> {
//!         Ok(query.text.clone().unwrap_or_default())
//!     }
//! }
//!
//! let device = Backend::default().device()?;
//! let retriever = Retriever::new(MyModel, &Index::open("index.bsi")?, &device)?;
//! Server::new(retriever).index_file("index.bsi").start("127.0.0.1:8080")?.run_until_signal()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod activity;
mod admin;
mod app;
mod auth;
mod blocks;
mod body;
mod connections;
mod error;
mod inference;
mod items;
mod live;
mod metrics;
mod model_folder;
mod page;
mod queries;
mod queue;
mod request;
mod routes;
mod running;
mod server;
mod status;
mod swap;
mod waiting;
mod watch;
mod worker;

pub use running::RunningServer;
pub use server::Server;
