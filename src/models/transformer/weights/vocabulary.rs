//! The embeddings and the output layer, which may be tied, and which an adapter may part or resize.
//!
//! A T5 or BART has four such layers: `shared`, the `embed_tokens` of each side, and `lm_head`.
//! No token goes through `shared`, which only holds the tensor that the others are tied to.

use std::sync::Arc;

use burn::tensor::TensorData;

use super::{
    Weights,
    adapter::Change,
    names::OUTPUT,
    table::{Side, Table},
};
use crate::Error;

/// A layer that tokens go through.
struct Layer<'a> {
    name: &'a str,
    is_stored: bool,
    /// The base model's tensor, unless it is tied.
    own: Option<Table>,
    change: Change,
}

impl Weights {
    /// The token embeddings and the output layer, which is `None` if the embeddings serve as it.
    ///
    /// Of tensors that share their memory a file may keep any one, so the embeddings have several
    /// `names`: the model's, then those of its sides. A stored output layer counts even if it
    /// should be `tied`, as in `transformers` 5. So do a side's own embeddings: the encoder's are
    /// the ones given, and [`finish`](Self::finish) refuses others that differ and were not taken.
    pub fn take_vocabulary(
        &mut self,
        names: &[&str],
        shape: [usize; 2],
        tied: bool,
    ) -> Result<(TensorData, Option<TensorData>), Error> {
        let mut aliases = names.iter().copied().chain(tied.then_some(OUTPUT));
        let first = aliases.find_map(|name| self.tensors.remove(name));
        let first = first.ok_or_else(|| self.missing(names[0]))?;
        let base_shape = match first.shape[..] {
            [rows, _] if self.is_resized() => [rows, shape[1]],
            _ => shape,
        };
        let base = Table::read(&first, base_shape)?;

        let mut output = self.layer(OUTPUT, &base, tied)?;
        let (inputs, shared_change) = match names {
            [shared, sides @ ..] if !sides.is_empty() => (sides, Some(self.take_change(shared))),
            _ => (names, None),
        };
        let mut layers = Vec::new();
        for name in inputs {
            let layer = self.layer(name, &base, true)?;
            // Resizing gives both sides the shared embeddings.
            layers.push(Layer { own: layer.own.filter(|_| !self.is_resized()), ..layer });
        }
        let main = shared_change.clone().unwrap_or_else(|| layers[0].change.clone());

        // What an adapter writes over a tied tensor reaches every layer that is tied to it. A copy
        // of `shared` is never trained, so it too has the rows that resizing drew.
        let written = (main.written.as_ref())
            .or(output.change.written.as_ref().filter(|_| output.own.is_none()))
            .or(main.copy.as_ref().filter(|_| shared_change.is_some() && self.is_resized()));
        let shared = match written {
            Some(stored) => Table::read(stored, shape)?,
            None => base,
        };
        if let Some(adapter) = &self.adapter {
            let changes = layers.iter_mut().chain([&mut output]).map(|layer| &mut layer.change);
            adapter.tie_rows(&main, changes.collect(), &shared.values, tied)?;
        }

        let output = output.merge(&shared, shape)?;
        let embeddings = layers[0].merge(&shared, shape)?;
        if shared_change.is_some() {
            for (number, layer) in layers.iter().enumerate() {
                let table =
                    if number == 0 { embeddings.clone() } else { layer.merge(&shared, shape)? };
                let is_apart = !table.equals(&embeddings);
                if is_apart || layer.is_stored {
                    self.sides.insert(layer.name.into(), Side { table, shape, is_apart });
                }
            }
        }
        // So that the tables are moved below, and not copied.
        drop((shared, layers));
        let output = Some(output).filter(|output| !(tied && output.equals(&embeddings)));
        Ok((embeddings.into_data(shape), output.map(|output| output.into_data(shape))))
    }

    /// Drops a side's embeddings if they are the same as those that were taken.
    pub fn forget_if_copy(&mut self, side: &str) {
        self.sides.retain(|name, it| name != side || it.is_apart);
    }

    fn layer<'a>(
        &mut self,
        name: &'a str,
        base: &Table,
        may_be_tied: bool,
    ) -> Result<Layer<'a>, Error> {
        let own = match self.tensors.remove(name) {
            Some(stored) => Some(Table::read(&stored, [0, 1].map(|at| base.origin.shape[at]))?),
            None if may_be_tied => None,
            None => return Err(self.missing(name)),
        };
        let is_stored = own.is_some();
        let own = own.filter(|own| !(may_be_tied && own.equals(base)));
        Ok(Layer { name, is_stored, own, change: self.take_change(name) })
    }
}

impl Layer<'_> {
    /// The layer's table with the adapter's change. `shared` is what it is tied to.
    fn merge(&self, shared: &Table, shape: [usize; 2]) -> Result<Table, Error> {
        let mut table = match self.change.replacement() {
            Some(stored) => Table::read(stored, shape)?,
            None => self.own.as_ref().unwrap_or(shared).clone(),
        };
        let (rows, wanted) = (table.origin.shape[0], shape[0]);
        if rows > wanted || !self.change.has_rows(rows..wanted) {
            return Err(table.origin.error(format!(
                "has {rows} rows, but the adapter has {wanted} tokens and lacks their rows of {}: \
                 save it with `save_embedding_layers=True`",
                self.name
            )));
        }
        if let Some(delta) = self.change.delta() {
            let values = Arc::make_mut(&mut table.values);
            values.resize(wanted * shape[1], 0.0);
            self.change.apply(values, &shape)?;
            table.origin = delta.clone();
        }
        Ok(table)
    }
}
