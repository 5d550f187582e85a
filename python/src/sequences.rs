//! Where in the index the sequences of somebody else's decoding loop are.

use burn_static::bindings::Cursor;
use numpy::{PyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::index::Index;

enum Position<'a> {
    /// It may go on from here.
    Open(Cursor<'a>),
    /// An end token closed the ID of this node.
    Ended(Cursor<'a>),
    /// It has left the index, as a beam does that only fills a slot.
    Lost,
}

/// The tokens that may follow each sequence, as the cells of a matrix.
#[derive(IntoPyObject)]
pub struct Allowed<'py> {
    rows: Bound<'py, PyArray1<i64>>,
    columns: Bound<'py, PyArray1<i64>>,
    /// Whether some sequence may go on.
    is_open: bool,
}

/// `generated` is `[sequences, tokens]`. One that cannot go on gets the `ends`.
#[pyfunction]
pub fn allowed_tokens<'py>(
    py: Python<'py>,
    index: &Index,
    generated: PyReadonlyArray2<'_, i64>,
    ends: Vec<i64>,
) -> PyResult<Allowed<'py>> {
    let (mut rows, mut columns, mut is_open) = (Vec::new(), Vec::new(), false);
    let sequences = sequences(&generated)?;
    py.detach(|| {
        for (row, sequence) in sequences.into_iter().enumerate() {
            let mut may_end = true;
            if let Position::Open(cursor) = follow(index, sequence, &ends) {
                columns.extend(cursor.tokens().map(i64::from));
                (is_open, may_end) = (true, !items(index, cursor).is_empty());
            }
            if may_end {
                columns.extend(&ends);
            }
            rows.resize(columns.len(), row as i64);
        }
    });
    let (rows, columns) = (PyArray1::from_vec(py, rows), PyArray1::from_vec(py, columns));
    Ok(Allowed { rows, columns, is_open })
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
    Ok(sequences(&generated)?.into_iter().map(names).collect())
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
fn sequences<'a>(generated: &'a PyReadonlyArray2<'_, i64>) -> PyResult<Vec<&'a [i64]>> {
    let (tokens, shape) = (generated.as_slice()?, generated.shape());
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
