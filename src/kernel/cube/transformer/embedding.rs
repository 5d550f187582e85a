//! From tokens to their first activations.

use cubecl::prelude::*;

use super::{
    NONE,
    call::{current_call, row_of},
};
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

scalars! {
    Embedding, EmbeddingLaunch {
        width: u32,
        /// The factor on a token's embedding.
        scale: u32,
        /// `[positions, width]`: learned embeddings that are added.
        positions: u32,
    }
}

/// A thread for each element.
#[cube(launch, create_dummy_kernel)]
pub fn embed<F: Float>(
    embedding: &Embedding,
    plan: &[u32],
    constants: &[f32],
    table: &[F],
    output: &mut [f32],
    #[define(F)] _float: ElemType,
) {
    let (call, width) = (current_call(plan), embedding.width);
    let at = workgroup() * UNITS + UNIT_POS;
    if at < call.rows * width {
        let (row, column) = (row_of(plan, &call, at / width), at % width);
        let own = f32::cast_from(table[(row.token * width + column) as usize]);
        let mut value = own * f32::reinterpret(embedding.scale);
        if embedding.positions != NONE {
            value += constants[(embedding.positions + row.position * width + column) as usize];
        }
        output[at as usize] = value;
    }
}
