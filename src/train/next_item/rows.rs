//! The item embeddings in training. A step changes only the rows that have a gradient.
//!
//! Their optimiser is Adam without momentum, which would keep every row moving, and with one
//! second moment for a whole row.

use rayon::prelude::*;

use crate::{
    kernel::adamw::BETAS,
    models::{
        recommender::{
            branches,
            items::ItemTable,
            loss::{Objective, RowGradients},
            vectors::{Vectors, add_scaled, dot},
        },
        weights::{Array, File},
    },
};

const NUMBERS: &str = "rows.numbers";
const EMBEDDINGS: &str = "rows.embeddings";
const SQUARES: &str = "rows.squares";
const SUMS: &str = "rows.sums";

/// Added to a row's squares, to which one target adds about 1. Without it, the faint gradient of an
/// item that was merely sampled would move a new row by a whole step.
const LEAST_SQUARES: f32 = 0.1;

pub(super) struct Rows {
    pub items: ItemTable,
    /// For each row, the fading sum of its gradients' mean squares.
    squares: Vec<f32>,
    /// For each branch. They follow the rows by differences, so a checkpoint has them, to round alike.
    pub sums: Vectors,
    /// Room for a step's changes. New pages for each step would cost as much as the changes do.
    changes: Vec<f32>,
}

#[derive(Clone, Copy)]
pub(super) struct Step {
    /// With the correction that turns a sum of squares into Adam's mean.
    rate: f32,
    decay: f32,
}

impl Step {
    /// The step after the `done` before it.
    pub fn new(rate: f64, weight_decay: f64, done: usize) -> Self {
        let beta = f64::from(BETAS[1]);
        let steps_summed = (1.0 - beta.powf(done as f64 + 1.0)) / (1.0 - beta);
        Self { rate: (rate * steps_summed.sqrt()) as f32, decay: (rate * weight_decay) as f32 }
    }
}

/// `factor` times `vector`, to be added to a row or to its gradient.
struct Term<'a> {
    row: u32,
    factor: f32,
    vector: &'a [f32],
}

impl Rows {
    pub fn zeros(numbers: &[u32], width: usize, objective: &Objective) -> Self {
        let embeddings = Vectors::zeros(numbers.len(), width);
        Self {
            items: ItemTable { numbers: numbers.to_vec(), embeddings },
            squares: vec![0.0; numbers.len()],
            changes: Vec::new(),
            sums: Vectors::zeros(objective.branches.all.len(), width),
        }
    }

    /// Takes the embeddings that `learned` has of its items.
    pub fn start_from(&mut self, learned: &ItemTable, objective: &Objective) {
        self.items = learned.for_items(&self.items.numbers);
        self.sums = objective.branches.sums(&self.items.embeddings);
    }

    /// The gradients are sums over the batch's targets.
    pub fn update(&mut self, gradients: &[RowGradients], step: Step, objective: &Objective) {
        let mut terms = Vec::new();
        for RowGradients { vectors, parts } in gradients {
            for part in parts {
                let vector = vectors.row(part.vector as usize);
                terms.push(Term { row: part.row, factor: part.factor, vector });
            }
        }
        // Stable, so that the sums round alike on any number of threads.
        terms.par_sort_by_key(|term| term.row);
        let by_row: Vec<_> = terms.chunk_by(|a, b| a.row == b.row).collect();

        let width = self.sums.width;
        let mut changes = std::mem::take(&mut self.changes);
        changes.resize(changes.len().max(by_row.len() * width), 0.0);
        let work = changes.par_chunks_mut(width).zip(&by_row);
        let squares: Vec<_> =
            work.map(|(change, terms)| self.change(terms, step, change)).collect();

        let (mut to_rows, mut to_sums) = (Vec::new(), Vec::new());
        for ((terms, squares), vector) in by_row.iter().zip(squares).zip(changes.chunks(width)) {
            let row = terms[0].row;
            self.squares[row as usize] = squares;
            to_rows.push(Term { row, factor: 1.0, vector });
            for &branch in &objective.above[row as usize] {
                let factor = branches::scale(objective.branches.all[branch as usize].places.len());
                to_sums.push(Term { row: branch, factor, vector });
            }
        }
        rayon::join(|| add(&mut self.items.embeddings, &to_rows), || add(&mut self.sums, &to_sums));
        self.changes = changes;
    }

    /// Writes what to add to one row into `change`, and gives its new squares.
    fn change(&self, terms: &[Term], step: Step, change: &mut [f32]) -> f32 {
        let row = terms[0].row as usize;
        change.fill(0.0);
        terms.iter().for_each(|term| add_scaled(change, term.factor, term.vector));
        let squares = BETAS[1] * self.squares[row] + dot(change, change) / change.len() as f32;
        let factor = step.rate / (squares + LEAST_SQUARES).sqrt();
        for (change, weight) in change.iter_mut().zip(self.items.embeddings.row(row)) {
            *change = -factor * *change - step.decay * weight;
        }
        squares
    }

    /// Whether every number is finite, and its square too.
    pub fn is_finite(&self) -> bool {
        let all = [&self.items.embeddings.values, &self.squares, &self.sums.values];
        all.iter().all(|values| dot(values, values).is_finite())
    }

    pub fn arrays(&self) -> Vec<Array<'_>> {
        vec![
            Array::list(NUMBERS, &self.items.numbers),
            Array::matrix(EMBEDDINGS, &self.items.embeddings.values, self.sums.width),
            Array::list(SQUARES, &self.squares),
            Array::list(SUMS, &self.sums.values),
        ]
    }

    /// Takes its arrays from a checkpoint, and gives the rest.
    pub fn restore(
        &mut self,
        checkpoint: &[u8],
        objective: &Objective,
        catalog_size: usize,
        batch_size: usize,
    ) -> Result<Vec<u8>, String> {
        let (mut file, rows, width) = (File::new(checkpoint)?, self.squares.len(), self.sums.width);
        if !file.has(V1_ITEMS) {
            if file.take::<u32>(NUMBERS, &[rows])? != self.items.numbers {
                return Err("its items are not those of the log".into());
            }
            self.items.embeddings.values = file.take(EMBEDDINGS, &[rows, width])?;
            self.squares = file.take(SQUARES, &[rows])?;
            self.sums.values = file.take(SUMS, &[self.sums.values.len()])?;
            return file.rest(|name| Some(name.into()));
        }

        let values = file.take(V1_ITEMS, &[catalog_size, width])?;
        let numbers = (0..catalog_size as u32).collect();
        self.start_from(&ItemTable { numbers, embeddings: Vectors { width, values } }, objective);
        // Those moments are fading means, and of a gradient that is the batch's mean.
        let values = file.take(&format!("moments.{V1_PLACE}.second"), &[catalog_size * width])?;
        let moments = Vectors { width, values };
        let scale = (batch_size * batch_size) as f32 / (1.0 - BETAS[1]) / width as f32;
        for (squares, &item) in self.squares.iter_mut().zip(&self.items.numbers) {
            *squares = scale * moments.row(item as usize).iter().sum::<f32>();
        }
        file.rest(name_without_items)
    }
}

/// Each thread takes some of the rows, and adds their terms in order.
fn add(to: &mut Vectors, terms: &[Term]) {
    let width = to.width;
    let rows = (to.values.len() / width).div_ceil(2 * rayon::current_num_threads()).max(1);
    to.values.par_chunks_mut(rows * width).enumerate().for_each(|(part, values)| {
        let own = part * rows..(part + 1) * rows;
        for term in terms.iter().filter(|term| own.contains(&(term.row as usize))) {
            let start = (term.row as usize - own.start) * width;
            add_scaled(&mut values[start..][..width], term.factor, term.vector);
        }
    });
}

/// In version 1, every item of the catalogue had a row in this weight of the network.
const V1_ITEMS: &str = "network.items";
/// The position of `V1_ITEMS` among the weights, by which their moments are numbered.
const V1_PLACE: usize = 1;

/// The name of a tensor of version 1, once that weight is gone.
fn name_without_items(name: &str) -> Option<String> {
    let moment = name.strip_prefix("moments.").and_then(|rest| rest.split_once('.'));
    match moment.and_then(|(place, which)| Some((place.parse().ok()?, which))) {
        Some((V1_PLACE, _)) => None,
        Some((place, which)) if place > V1_PLACE => Some(format!("moments.{}.{which}", place - 1)),
        _ => Some(name.into()),
    }
}
