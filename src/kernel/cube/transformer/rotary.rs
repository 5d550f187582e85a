//! From the projections to attention: the norm and the rotation of each head, and the cache's write.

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
    /// A projected row holds the query heads, the key heads and then the value heads.
    Storing, StoringLaunch {
        /// 0 for the keys and values of cross-attention.
        query_heads: u32,
        key_heads: u32,
        dim: u32,
        /// The scales of an RMS norm over each head.
        query_norm: u32,
        key_norm: u32,
        epsilon: u32,
        rotates: u32,
    }
}

impl Storing {
    pub fn width(&self) -> usize {
        ((self.query_heads + 2 * self.key_heads) * self.dim) as usize
    }
}

/// A thread for each projected element. `rotations` is `[positions, dim / 2, 2]`: a cosine and a sine,
/// from the host since a GPU's own are coarse for large angles. A slot of `cache` holds a row's
/// keys, and then its values.
#[cube(launch, create_dummy_kernel)]
#[allow(clippy::too_many_arguments, reason = "they are the kernel's buffers")]
pub fn store<F: Float>(
    storing: &Storing,
    plan: &[u32],
    constants: &[f32],
    rotations: &[f32],
    projected: &[f32],
    queries: &mut [f32],
    cache: &mut [F],
    #[define(F)] _float: ElemType,
) {
    let (call, dim) = (current_call(plan), storing.dim);
    let (query_width, key_width) = (storing.query_heads * dim, storing.key_heads * dim);
    let width = query_width + 2 * key_width;
    let at = workgroup() * UNITS + UNIT_POS;
    if at >= call.rows * width {
        terminate!();
    }
    let (number, column) = (at / width, at % width);
    let row = row_of(plan, &call, number);
    let mut value = projected[at as usize];

    if column < query_width + key_width {
        // An element of a head's first half turns together with that of its second half.
        let (element, half) = (column % dim, dim / 2);
        let partner = select(element < half, element + half, element - half);
        let head = at - element;
        let mut other = projected[(head + partner) as usize];

        let scale = select(column < query_width, storing.query_norm, storing.key_norm);
        if scale != NONE {
            let mut squares = 0.0f32;
            for i in 0..dim {
                let each = projected[(head + i) as usize];
                squares += each * each;
            }
            let variance = squares / f32::cast_from(dim) + f32::reinterpret(storing.epsilon);
            let inverse = 1.0f32 / variance.sqrt();
            value *= inverse * constants[(scale + element) as usize];
            other *= inverse * constants[(scale + partner) as usize];
        }
        if storing.rotates == 1 {
            let angle = (2 * (row.position * half + min(element, partner))) as usize;
            let turned = select(element < half, 0.0f32 - other, other);
            value = value * rotations[angle] + turned * rotations[angle + 1];
        }
    }

    if column < query_width {
        queries[(number * query_width + column) as usize] = value;
    } else {
        cache[(row.slot * 2 * key_width + column - query_width) as usize] = F::cast_from(value);
    }
}
