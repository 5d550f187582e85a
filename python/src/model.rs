//! A Python callable as a model.

use std::cell::{Cell, RefCell};

use burn::tensor::Tensor;
use burn_static::{Model, ModelError, Step, bindings::AnyLogits};
use numpy::{PyArray1, PyArray2, ndarray::Array2};
use pyo3::prelude::*;

use crate::logits;

/// A query is its number in the batch.
pub struct Callback {
    /// From `tokens`, `parents` and perhaps `nodes` to logits.
    function: Py<PyAny>,
    wants_nodes: bool,
    /// The first step's logits, if the fused kernel could not read them.
    refused: RefCell<Option<AnyLogits>>,
    is_foreign: Cell<bool>,
    /// Whether all logits so far were plain arrays. Finding that some are not takes an exception.
    is_plain: Cell<bool>,
}

pub struct Rows {
    /// A wider pass of an exact search has only some of the batch's.
    queries: Vec<i64>,
    /// `[rows, level]`: the tokens of the last step's rows.
    tokens: Vec<i64>,
}

impl Callback {
    pub fn new(function: Py<PyAny>, wants_nodes: bool) -> Self {
        Self {
            function,
            wants_nodes,
            refused: RefCell::new(None),
            is_foreign: Cell::new(false),
            is_plain: Cell::new(true),
        }
    }

    /// Whether a beam search stopped at its first step because the logits are on another device.
    /// A search on the host can then take over, and the model is not asked for that step again.
    pub fn is_foreign(&self) -> bool {
        self.is_foreign.get()
    }

    fn readable<'py>(&self, logits: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        if self.is_plain.get()
            && let Some(array) = logits::as_plain_array(&logits)?
        {
            return Ok(array);
        }
        self.is_plain.set(false);
        logits.py().import("burn_static._logits")?.call_method1("readable", (logits,))
    }
}

impl Model<usize> for Callback {
    type State = Rows;

    fn start(&self, queries: &[usize]) -> Result<Rows, ModelError> {
        Ok(Rows { queries: queries.iter().map(|&query| query as i64).collect(), tokens: vec![] })
    }

    fn logits(&self, rows: &mut Rows, step: &Step) -> Result<Tensor<2>, ModelError> {
        match self.any_logits(rows, step)? {
            AnyLogits::Burn(logits) => Ok(logits),
            foreign => {
                self.is_foreign.set(step.level() == 0);
                self.refused.replace(Some(foreign));
                Err("its logits moved from the CPU to another device".into())
            }
        }
    }

    fn any_logits(&self, rows: &mut Rows, step: &Step) -> Result<AnyLogits, ModelError> {
        if let Some(logits) = self.refused.take() {
            return Ok(logits);
        }
        let (level, beams) = (step.level(), step.to_host()?);
        let parents = if level == 0 { rows.queries.clone() } else { widened(beams.parents()) };
        if level > 0 {
            let mut tokens = Vec::with_capacity(parents.len() * level);
            for (&parent, &token) in beams.parents().iter().zip(beams.tokens()) {
                tokens
                    .extend_from_slice(&rows.tokens[parent as usize * (level - 1)..][..level - 1]);
                tokens.push(token.into());
            }
            rows.tokens = tokens;
        }
        let tokens = Array2::from_shape_vec((parents.len(), level), rows.tokens.clone())?;

        Python::attach(|py| {
            py.check_signals()?;
            let tokens = PyArray2::from_owned_array(py, tokens);
            let (function, parents) = (self.function.bind(py), PyArray1::from_vec(py, parents));
            let result = if self.wants_nodes {
                function.call1((tokens, parents, PyArray1::from_vec(py, widened(beams.nodes()))))
            } else {
                function.call1((tokens, parents))
            };
            logits::read(self.readable(result?)?, step.index().device())
        })
    }
}

/// PyTorch indexes with 64 bits.
fn widened(numbers: &[impl Copy + Into<i64>]) -> Vec<i64> {
    numbers.iter().map(|&number| number.into()).collect()
}
