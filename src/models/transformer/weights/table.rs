//! A tensor with a row for each token, which several layers may share.

use std::sync::Arc;

use burn::tensor::TensorData;

use super::stored::Stored;
use crate::Error;

/// A row for each token.
#[derive(Clone)]
pub(super) struct Table {
    /// Tied layers share them.
    pub values: Arc<Vec<f32>>,
    /// The tensor that they came from.
    pub origin: Stored,
}

/// The embeddings of the encoder or the decoder.
pub(super) struct Side {
    pub table: Table,
    pub shape: [usize; 2],
    /// Whether they differ from what `take_vocabulary` gave.
    pub is_apart: bool,
}

impl Table {
    pub fn read(stored: &Stored, shape: [usize; 2]) -> Result<Self, Error> {
        Ok(Self { values: Arc::new(stored.read(&shape)?), origin: stored.clone() })
    }

    pub fn equals(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| bytemuck::cast_slice::<f32, u8>(&it.values));
        Arc::ptr_eq(&self.values, &other.values) || ours == theirs
    }

    pub fn into_data(self, shape: [usize; 2]) -> TensorData {
        TensorData::new(Arc::unwrap_or_clone(self.values), shape.to_vec())
    }
}

impl Side {
    pub fn into_data(self, shape: &[usize]) -> Result<TensorData, Error> {
        if shape != self.shape {
            return Err(self.table.origin.misshapen(shape));
        }
        Ok(self.table.into_data(self.shape))
    }

    /// For a side that the architecture did not take.
    pub fn check_unneeded(&self) -> Result<(), Error> {
        if self.is_apart {
            let fault = "gives the decoder other embeddings than the encoder's, which is not \
                         supported for this architecture";
            return Err(self.table.origin.error(fault));
        }
        Ok(())
    }
}
