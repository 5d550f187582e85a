//! A model that the tests can pause and break.

use std::sync::{Arc, Condvar, Mutex};

use burn::tensor::{Tensor, TensorData};
use burn_static::{
    DeviceIndex, Index, Model, ModelError, Step,
    retrieve::{InputKind, Query, QueryError, Servable},
};

const VOCAB: usize = 8;
/// Longer IDs are refused, and still longer ones cause a panic.
const MAX_LENGTH: usize = 3;

/// Prefers the ID of the history's last item, and then low tokens. That item may also be `panic`,
/// `error` or `nan`.
#[derive(Clone, Default)]
pub struct Echo(Arc<(Mutex<Record>, Condvar)>);

#[derive(Default)]
struct Record {
    /// The searches that may still start, if not all may.
    allowed: Option<usize>,
    batches: Vec<Vec<String>>,
    steps: Vec<String>,
}

#[derive(Clone)]
pub struct Last {
    name: String,
    id: Vec<u32>,
}

/// Keeps searches from starting while it lives, so that a failed test does not hang.
pub struct Pause(Echo);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.allow(None);
    }
}

impl Echo {
    pub fn pause(&self) -> Pause {
        self.pause_after(0)
    }

    /// Lets so many searches start first.
    pub fn pause_after(&self, searches: usize) -> Pause {
        self.allow(Some(searches));
        Pause(self.clone())
    }

    /// For each call so far, the last item of its first query.
    pub fn steps(&self) -> Vec<String> {
        self.0.0.lock().unwrap().steps.clone()
    }

    fn allow(&self, searches: Option<usize>) {
        self.0.0.lock().unwrap().allowed = searches;
        self.0.1.notify_all();
    }

    /// The last items of each search so far, including one that is paused.
    pub fn batches(&self) -> Vec<Vec<String>> {
        self.0.0.lock().unwrap().batches.clone()
    }
}

impl Model<Last> for Echo {
    type State = Vec<Last>;

    fn start(&self, queries: &[Last]) -> Result<Vec<Last>, ModelError> {
        let mut record = self.0.0.lock().unwrap();
        record.batches.push(queries.iter().map(|last| last.name.clone()).collect());
        record = self.0.1.wait_while(record, |record| record.allowed == Some(0)).unwrap();
        record.allowed = record.allowed.map(|searches| searches - 1);
        drop(record);
        let has = |name: &str| queries.iter().any(|last| last.name == name);
        assert!(!has("panic"), "the test asked for this panic");
        if has("error") { Err("out of order".into()) } else { Ok(queries.to_vec()) }
    }

    fn logits(&self, queries: &mut Vec<Last>, step: &Step) -> Result<Tensor<2>, ModelError> {
        self.0.0.lock().unwrap().steps.push(queries[0].name.clone());
        let rows = step.batch() * step.beams();
        let logit = |cell: usize| {
            let (last, token) = (&queries[cell / VOCAB / step.beams()], (cell % VOCAB) as u32);
            match last.id.get(step.level()) {
                _ if last.name == "nan" => f32::NAN,
                Some(&wanted) if wanted == token => 4.0,
                _ => -(token as f32) / 4.0,
            }
        };
        let data = TensorData::new((0..rows * VOCAB).map(logit).collect(), [rows, VOCAB]);
        Ok(Tensor::from_data(data, step.index().device()))
    }
}

impl Servable for Echo {
    type Input = Last;

    const INPUT: InputKind = InputKind::History;

    fn input(&self, query: &Query, index: &Index) -> Result<Last, QueryError> {
        let name = query.history.iter().flatten().last().cloned().unwrap_or_default();
        let id = index.items().find(&name).and_then(|item| index.id(item)).unwrap_or_default();
        Ok(Last { name, id })
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        let length = index.index().max_length();
        assert!(length <= MAX_LENGTH + 1, "the test asked for this panic");
        if length > MAX_LENGTH { Err("its IDs are too long".into()) } else { Ok(index) }
    }
}
