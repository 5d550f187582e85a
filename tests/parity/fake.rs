//! Models whose logits are any function of the query and a beam's whole prefix.

use std::cell::Cell;

use burn::tensor::{DType, Int, Tensor, TensorData};
use burn_static::{
    Model, ModelError, Step, TreeModel,
    search::{Children, Expansion},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::case::Case;

/// It rebuilds each prefix from the steps' parents and tokens, so it is wrong if they are. Rows of
/// dead beams are NaN, which no search may read.
pub struct Fake<F> {
    row: F,
    pub calls: Cell<usize>,
}

impl<F: Fn(usize, &[u32]) -> Vec<f32>> Fake<F> {
    pub fn new(row: F) -> Self {
        Self { row, calls: Cell::new(0) }
    }
}

impl<F: Fn(usize, &[u32]) -> Vec<f32>> Model<usize> for Fake<F> {
    /// Each row's query and prefix.
    type State = Vec<(usize, Vec<u32>)>;

    fn start(&self, queries: &[usize]) -> Result<Self::State, ModelError> {
        self.calls.set(0);
        Ok(queries.iter().map(|&query| (query, Vec::new())).collect())
    }

    fn logits(&self, state: &mut Self::State, step: &Step) -> Result<Tensor<2>, ModelError> {
        assert_eq!(step.level(), self.calls.replace(self.calls.get() + 1));
        let extend = |(parent, token): (i64, i64)| {
            let (query, mut prefix) = state[parent as usize].clone();
            prefix.extend((step.level() > 0).then_some(token as u32));
            (query, prefix)
        };
        check_slices(step);
        *state = ints(step.parents()).into_iter().zip(ints(step.tokens())).map(extend).collect();
        assert_eq!(state.len(), step.batch() * step.beams());

        let columns = (self.row)(state[0].0, &[]).len();
        let mut values = Vec::with_capacity(state.len() * columns);
        for ((query, prefix), node) in state.iter().zip(ints(step.nodes())) {
            values.extend(if node < 0 {
                vec![f32::NAN; columns]
            } else {
                (self.row)(*query, prefix)
            });
        }
        let data = TensorData::new(values, [state.len(), columns]);
        Ok(Tensor::from_data(data, (step.index().device(), DType::F32)))
    }
}

fn check_slices(step: &Step) {
    fn wide(numbers: &[impl Copy + Into<i64>]) -> Vec<i64> {
        numbers.iter().map(|&number| number.into()).collect()
    }
    let host = step.to_host().unwrap();
    assert_eq!(host.tokens().len(), step.rows());
    assert_eq!(wide(host.tokens()), ints(step.tokens()));
    assert_eq!(wide(host.parents()), ints(step.parents()));
    assert_eq!(wide(host.nodes()), ints(step.nodes()));
}

type OfPrefix<'a, T> = Box<dyn Fn(usize, &[u32]) -> T + 'a>;

/// It rebuilds each prefix from its parent, and checks what an expansion promises.
pub struct FakeTree<'a> {
    row: OfPrefix<'a, Vec<f32>>,
    stop: Option<OfPrefix<'a, f32>>,
    pub rows: Cell<usize>,
    pub calls: Cell<usize>,
}

impl<'a> FakeTree<'a> {
    pub fn new(row: impl Fn(usize, &[u32]) -> Vec<f32> + 'a) -> Self {
        Self { row: Box::new(row), stop: None, rows: Cell::new(0), calls: Cell::new(0) }
    }

    pub fn of(case: &'a Case) -> Self {
        Self::new(|query, prefix| case.by_token(query, prefix))
    }

    pub fn stopping(self, stop: impl Fn(usize, &[u32]) -> f32 + 'a) -> Self {
        Self { stop: Some(Box::new(stop)), ..self }
    }
}

impl TreeModel<usize> for FakeTree<'_> {
    /// The queries, and the tokens of every prefix so far.
    type Tree = (Vec<usize>, Vec<Vec<u32>>);

    fn begin(&self, queries: &[usize]) -> Result<Self::Tree, ModelError> {
        self.rows.set(0);
        self.calls.set(0);
        Ok((queries.to_vec(), Vec::new()))
    }

    fn expand(&self, tree: &mut Self::Tree, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        let (queries, all) = tree;
        assert!(!call.prefixes().is_empty() && call.prefixes().is_sorted_by_key(|it| it.query));
        for prefix in call.prefixes() {
            let extend = |parent: usize| [&all[parent][..], &[prefix.token]].concat();
            let tokens = prefix.parent.map(extend).unwrap_or_default();
            assert_eq!((&tokens, tokens.len()), (&call.tokens(prefix), prefix.length));
            all.push(tokens);
        }
        self.rows.set(all.len());
        self.calls.set(self.calls.get() + 1);

        let scored: Vec<_> = call.scored().copied().collect();
        let rows = scored.iter().map(|it| (self.row)(queries[it.query], &call.tokens(it)));
        let values: Vec<f32> = rows.flatten().collect();
        let Some(columns) = values.len().checked_div(scored.len()) else { return Ok(Vec::new()) };
        let data = TensorData::new(values, [scored.len(), columns]);
        let logits = Tensor::from_data(data, (call.index().device(), DType::F32));
        let mut children = call.normalize(&scored, logits)?;
        if let Some(stop) = &self.stop {
            for (children, prefix) in children.iter_mut().zip(&scored) {
                *children =
                    children.clone().stop(stop(queries[prefix.query], &call.tokens(prefix)));
            }
        }
        Ok(children)
    }
}

pub fn ints<const D: usize>(tensor: Tensor<D, Int>) -> Vec<i64> {
    tensor.into_data().iter().collect()
}

pub fn floats<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.into_data().iter().collect()
}

/// Logits that depend on all of the arguments.
pub fn random_row(seed: usize, prefix: &[u32], columns: usize) -> Vec<f32> {
    let mix = |state: u64, &token: &u32| {
        (state ^ u64::from(token)).wrapping_mul(0x9e37_79b9_7f4a_7c15) + 1
    };
    let mut rng = SmallRng::seed_from_u64(prefix.iter().fold((seed as u64) << 32, mix));
    (0..columns).map(|_| rng.random_range(-4.0..4.0)).collect()
}

/// A closure model that gives every beam the same logits.
pub fn constant(row: &[f32]) -> impl Fn(&Step) -> Tensor<2> {
    move |step| {
        let rows = step.batch() * step.beams();
        let data = TensorData::new(row.repeat(rows), [rows, row.len()]);
        Tensor::from_data(data, (step.index().device(), DType::F32))
    }
}
