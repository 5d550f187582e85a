//! Where in the index the sequences of somebody else's decoding loop are.

use burn_static::bindings::Cursor;
use numpy::{PyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::{errors::ModelError, index::Index};

enum Position<'a> {
    /// It may go on from here.
    Open(Cursor<'a>),
    /// An end token closed the ID of this node.
    Ended(Cursor<'a>),
    /// It has left the index, as a beam does that only fills a slot.
    Lost,
}

/// The tokens that may follow each of `sequences` after its first `start`, as flat cells of a
/// `[sequences, vocab]` matrix. One that cannot go on gets the `ends`.
///
/// With them comes whether any can go on.
#[pyfunction]
pub fn allowed_cells<'py>(
    py: Python<'py>,
    index: &Index,
    sequences: PyReadonlyArray2<'_, i64>,
    start: usize,
    ends: Vec<i64>,
    vocab: i64,
) -> PyResult<(Bound<'py, PyArray1<i64>>, bool)> {
    let (mut cells, mut is_open) = (Vec::new(), false);
    let sequences = rows(&sequences)?;
    py.detach(|| {
        let mut tokens = Vec::new();
        for (row, sequence) in (0..).zip(sequences) {
            let mut may_end = true;
            if let Position::Open(cursor) = follow(index, &sequence[start..], &ends) {
                tokens.extend(cursor.tokens().map(i64::from));
                (is_open, may_end) = (true, !items(index, cursor).is_empty());
            }
            if may_end {
                tokens.extend(&ends);
            }
            if let Some(token) = tokens.iter().find(|&&token| token >= vocab) {
                let reason = format!("token {token} is allowed, but the model has {vocab}");
                return Err(ModelError::new_err(reason));
            }
            cells.extend(tokens.drain(..).map(|token| row * vocab + token));
        }
        Ok(())
    })?;
    Ok((PyArray1::from_vec(py, cells), is_open))
}

/// The names of the items whose ID each sequence is.
#[pyfunction]
pub fn spelled_items(
    index: &Index,
    generated: PyReadonlyArray2<'_, i64>,
    ends: Vec<i64>,
) -> PyResult<Vec<Vec<String>>> {
    let name = |&item: &u32| index.host().items().name(item).map(String::from);
    let names = |sequence| match follow(index, sequence, &ends) {
        Position::Open(cursor) | Position::Ended(cursor) => {
            items(index, cursor).iter().filter_map(name).collect()
        }
        Position::Lost => Vec::new(),
    };
    Ok(rows(&generated)?.into_iter().map(names).collect())
}

/// Each token that continues one of `prefixes` and can be continued itself, with that prefix's
/// place. `None` if there are more than `most`.
#[pyfunction]
pub fn inner_children(
    index: &Index,
    prefixes: Vec<Vec<i64>>,
    most: usize,
) -> Option<Vec<(usize, u32)>> {
    let mut children = Vec::new();
    for (place, prefix) in prefixes.iter().enumerate() {
        let Position::Open(cursor) = follow(index, prefix, &[]) else { continue };
        for token in cursor.tokens() {
            if cursor.child(token).is_some_and(|child| child.tokens().next().is_some()) {
                children.push((place, token));
            }
            if children.len() > most {
                return None;
            }
        }
    }
    Some(children)
}

/// The rows of a matrix in C order.
fn rows<'a>(matrix: &'a PyReadonlyArray2<'_, i64>) -> PyResult<Vec<&'a [i64]>> {
    let (tokens, shape) = (matrix.as_slice()?, matrix.shape());
    Ok((0..shape[0]).map(|row| &tokens[row * shape[1]..][..shape[1]]).collect())
}

/// An ID may have the end token as its last, or be followed by it.
fn follow<'a>(index: &'a Index, sequence: &[i64], ends: &[i64]) -> Position<'a> {
    let mut cursor = Cursor::root(&index.on);
    for token in sequence {
        let child = u32::try_from(*token).ok().and_then(|token| cursor.child(token));
        let last = child.unwrap_or(cursor);
        if ends.contains(token) && !items(index, last).is_empty() {
            return Position::Ended(last);
        }
        let Some(child) = child else { return Position::Lost };
        cursor = child;
    }
    Position::Open(cursor)
}

fn items<'a>(index: &'a Index, cursor: Cursor<'_>) -> &'a [u32] {
    index.host().items_at(cursor.node())
}
