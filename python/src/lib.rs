//! The native part of the Python package. It only converts: the crate does the work, and the files
//! in `burn_static` give it a Python face.

mod arrow;
mod errors;
mod hits;
mod index;
mod logits;
mod model;
mod options;
mod reading;
mod retriever;
mod rules;
mod search;
mod sequences;
mod threads;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arrow::write_parquet,
        hits::Found,
        index::Index,
        reading::{build, join, read_more},
        retriever::Retriever,
        rules::{Boosts, Filter},
        search::search,
        sequences::{allowed_cells, inner_children, spelled_items},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
