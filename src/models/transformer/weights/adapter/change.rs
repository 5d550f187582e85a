//! What an adapter does to one tensor of its base model.

use std::ops::Range;

use super::low_rank;
use crate::{Error, models::transformer::weights::stored::Stored};

#[derive(Clone, Default)]
pub(in super::super) struct Change {
    /// Values that are written over the base's, and so over those of any layer tied to it.
    pub written: Option<Stored>,
    /// Values for this layer alone, from `modules_to_save`.
    pub copy: Option<Stored>,
    pub lora: Option<Lora>,
    /// The bias of LoRA's `B`, and the factor on it.
    pub bias: Option<(Stored, f32)>,
    pub rows: Option<Rows>,
}

/// It adds `scale B A` to a linear layer, and the transpose of that to embeddings.
#[derive(Clone)]
pub(in super::super) struct Lora {
    pub a: Stored,
    pub b: Stored,
    pub is_embedding: bool,
    pub rank: usize,
    pub scale: f32,
}

/// The rows of some tokens. PEFT calls them a delta, but they replace the base's.
#[derive(Clone)]
pub(in super::super) struct Rows {
    pub values: Stored,
    pub tokens: Vec<usize>,
}

impl Change {
    /// What stands in for the base's tensor.
    pub fn replacement(&self) -> Option<&Stored> {
        self.copy.as_ref().or(self.written.as_ref())
    }

    /// One of the tensors that [`apply`](Self::apply) reads. `None` if it changes nothing.
    pub fn delta(&self) -> Option<&Stored> {
        (self.lora.as_ref().map(|lora| &lora.a))
            .or(self.bias.as_ref().map(|(bias, _)| bias))
            .or(self.rows.as_ref().map(|rows| &rows.values))
    }

    /// Whether it gives a row to each of `tokens`.
    pub fn has_rows(&self, tokens: Range<usize>) -> bool {
        let mut given = self.rows.as_ref().map(|rows| rows.tokens.clone()).unwrap_or_default();
        given.retain(|token| tokens.contains(token));
        given.sort_unstable();
        given.dedup();
        given.len() == tokens.len()
    }

    /// Changes `values`, which are the base's or their [`replacement`](Self::replacement).
    pub fn apply(&self, values: &mut [f32], shape: &[usize]) -> Result<(), Error> {
        if let Some((bias, scale)) = &self.bias {
            for (value, added) in values.iter_mut().zip(bias.read(shape)?) {
                *value += scale * added;
            }
        }
        if let Some(lora) = &self.lora {
            lora.add_to(values, shape)?;
        }
        if let Some(rows) = &self.rows {
            rows.write_to(values, shape)?;
        }
        Ok(())
    }
}

impl Lora {
    fn add_to(&self, values: &mut [f32], shape: &[usize]) -> Result<(), Error> {
        let (&[rows, columns], rank) = (shape, self.rank) else { return Err(self.a.extra()) };
        let (mut left, right) = if self.is_embedding {
            let (a, b) = (self.a.read(&[rank, rows])?, self.b.read(&[columns, rank])?);
            (low_rank::transpose(&a, rows), low_rank::transpose(&b, rank))
        } else {
            (self.b.read(&[rows, rank])?, self.a.read(&[rank, columns])?)
        };
        left.iter_mut().for_each(|value| *value *= self.scale);
        low_rank::add_matmul(values, &left, &right, rank);
        Ok(())
    }
}

impl Rows {
    fn write_to(&self, values: &mut [f32], shape: &[usize]) -> Result<(), Error> {
        let &[size, width] = shape else { return Err(self.values.extra()) };
        let rows = self.values.read(&[self.tokens.len(), width])?;
        for (&token, row) in self.tokens.iter().zip(rows.chunks_exact(width)) {
            if token >= size {
                return Err(self.values.error(format!("has a row for token {token} of {size}")));
            }
            values[token * width..][..width].copy_from_slice(row);
        }
        Ok(())
    }

    /// Whether training moved any value from that of `table`, in any precision that it was run in.
    pub fn are_trained(&self, table: &[f32]) -> Result<bool, Error> {
        let width = self.values.shape[1];
        let rows = self.values.read(&self.values.shape)?;
        for (&token, row) in self.tokens.iter().zip(rows.chunks_exact(width)) {
            let Some(start) = table.chunks_exact(width).nth(token) else { return Ok(true) };
            for (&now, &was) in row.iter().zip(start) {
                let rounded = [half::bf16::from_f32(was).into(), half::f16::from_f32(was).into()];
                if now != was && !rounded.contains(&now) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
