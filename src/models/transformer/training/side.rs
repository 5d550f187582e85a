//! What all the layers of a stack have in common in one pass: its rows, their positions and their input.

use super::{
    batch::{Packed, Spans},
    kernels::{Kernels, Result, Rotating, Source},
    layers::Reading,
    pass::Pass,
    weights::table_of,
};
use crate::models::transformer::layers::{Positions, Stack};

/// The encoder or the decoder, with its rows.
pub(super) struct Side<'a, K: Kernels> {
    pub stack: &'a Stack,
    pub packed: Packed,
    pub rows_before: usize,
    pub width: usize,
    spans: Spans<K>,
    /// The encoder's output, and which of its rows each of these reads.
    pub cross: Option<(K::Buffer, Spans<K>)>,
    pub rotating: Option<Rotating<K>>,
    pub bias_name: Option<&'a str>,
}

/// Rows of a table that are added to a stack's input.
pub(super) struct Lookup<'a, K: Kernels> {
    pub source: Source<'a, K>,
    /// The table's number, if it is trained.
    pub trained: Option<usize>,
    /// A row of the table, and the row of the input that gets it.
    pub pairs: Vec<(usize, usize)>,
    pub factor: f32,
}

impl<K: Kernels> Side<'_, K> {
    pub fn reading(&self, is_cross: bool) -> Reading<'_, K> {
        match self.cross.as_ref().filter(|_| is_cross) {
            Some((encoded, spans)) => Reading { spans, encoded: Some(encoded) },
            None => Reading { spans: &self.spans, encoded: None },
        }
    }
}

impl<'a, K: Kernels> Pass<'a, K> {
    pub fn side(
        &self,
        stack: &'a Stack,
        packed: Packed,
        rows_before: usize,
        is_causal: bool,
    ) -> Result<Side<'a, K>> {
        let (mut rotating, mut bias_name, mut buckets) = (None, None, &[][..]);
        match &stack.positions {
            Positions::Rotary(frequencies) => rotating = Some(self.rotating(frequencies, &packed)?),
            Positions::Relative(bias) => {
                bias_name = Some(self.name_in(stack, "relative_attention_bias.weight"));
                buckets = &bias.buckets;
            }
            Positions::Learned(_) => {}
        }
        let spans = Spans::new(self.kernels, [&packed; 2], is_causal, buckets)?;
        let width = stack.embeddings.tokens.dims()[1];
        Ok(Side { stack, packed, rows_before, width, spans, cross: None, rotating, bias_name })
    }

    fn rotating(&self, frequencies: &[f32], packed: &Packed) -> Result<Rotating<K>> {
        let longest = packed.ranges.iter().map(ExactSizeIterator::len).max().unwrap_or(0);
        let mut angles = Vec::new();
        for position in 0..self.kernels.bucket(longest) {
            // In f32, as in `transformers`.
            let own = frequencies.iter().map(|frequency| position as f32 * frequency);
            angles.extend(own.flat_map(|angle| [angle.cos(), angle.sin()]));
        }
        let mut positions = packed.positions.clone();
        positions.resize(packed.rows, 0);
        Ok(Rotating {
            rows: packed.rows,
            positions: self.kernels.upload_words(positions)?,
            angles: self.kernels.upload(&angles)?,
            pairs: frequencies.len(),
        })
    }

    /// The name of the stack's only tensor whose name has this ending.
    fn name_in(&self, stack: &Stack, ending: &str) -> &'a str {
        let mut names = self.weights.tensors.keys();
        let name = names.find(|name| name.starts_with(&stack.name) && name.ends_with(ending));
        name.expect("the architecture has loaded it")
    }

    /// All that is added up to make a stack's input.
    pub fn lookups(&self, side: &Side<'a, K>) -> Vec<Lookup<'a, K>> {
        let (weights, Packed { tokens, positions, .. }) = (self.weights, &side.packed);
        let whole = |name, pairs, factor| Lookup {
            source: weights.source(name),
            trained: weights.number(name),
            pairs,
            factor,
        };
        let (table, scale) =
            (table_of(self.network, Some(side.stack)), side.stack.embeddings.scale as f32);
        let by_token = tokens.iter().map(|&token| token as usize).zip(0..);
        let mut lookups = vec![whole(table, by_token.clone().collect(), scale)];
        if let Some(number) = weights.tensors[table].new_rows {
            let new = &self.network.stored.new_tokens;
            let pairs = by_token.filter(|(token, _)| new.contains(token));
            let pairs = pairs.map(|(token, row)| (token - new.start, row)).collect();
            let source = Source::Buffer(&weights.trained[number].values);
            lookups.push(Lookup { source, trained: Some(number), pairs, factor: scale });
        }
        if let Positions::Learned(used) = &side.stack.positions {
            let name = self.name_in(side.stack, "embed_positions.weight");
            // BART's first rows belong to no position.
            let unused = weights.tensors[name].shape[0] - used.dims()[0];
            lookups.push(whole(
                name,
                positions.iter().map(|&at| at as usize + unused).zip(0..).collect(),
                1.0,
            ));
        }
        lookups
    }
}
