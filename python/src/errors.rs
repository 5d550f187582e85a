//! The package's exceptions, which `errors.py` defines.

use std::fmt::Display;

use pyo3::{PyErr, PyTypeInfo, import_exception};

import_exception!(burn_static.errors, Error);
import_exception!(burn_static.errors, CatalogError);
import_exception!(burn_static.errors, ForkError);
import_exception!(burn_static.errors, IndexFileError);
import_exception!(burn_static.errors, ModelError);
import_exception!(burn_static.errors, QueryError);

pub trait OrRaise<T> {
    /// Turns an error into the exception `E`, with the same message.
    fn or_raise<E: PyTypeInfo>(self) -> Result<T, PyErr>;
}

impl<T, Cause: Display> OrRaise<T> for Result<T, Cause> {
    fn or_raise<E: PyTypeInfo>(self) -> Result<T, PyErr> {
        self.map_err(|cause| PyErr::new::<E, _>(cause.to_string()))
    }
}
