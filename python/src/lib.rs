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
    use log::LevelFilter;
    use pyo3::prelude::*;
    use pyo3_log::{Caching, Logger};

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

    /// Sends the crate's warnings to the logger `burn_static` of Python's `logging`.
    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        // Levels are not cached, so a program may set them at any time.
        let logger = Logger::new(module.py(), Caching::Loggers)?.filter(LevelFilter::Off);
        // This fails only if the module is initialised twice, and then the first logger serves.
        _ = logger.filter_target("burn_static".into(), LevelFilter::Warn).install();
        Ok(())
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
