//! The Walsh-Hadamard transform, which spreads an outlier evenly over its block.
//!
//! It is a rotation but for its scale, so applying it to two vectors keeps their dot product.

/// The values that are mixed. Two transforms multiply each of them by this.
pub(super) const BLOCK: usize = 64;

/// `values` are whole blocks.
#[inline(always)]
pub(super) fn transform(values: &mut [f32]) {
    for block in values.as_chunks_mut::<BLOCK>().0 {
        for eight in block.as_chunks_mut::<8>().0 {
            *eight = within::<4>(within::<2>(within::<1>(*eight)));
        }
        across::<8>(block);
        across::<16>(block);
        across::<32>(block);
    }
}

/// The sums and differences of values that are `DISTANCE` apart, within one vector.
#[inline(always)]
fn within<const DISTANCE: usize>(values: [f32; 8]) -> [f32; 8] {
    let mut results = [0.0; 8];
    for at in 0..8 {
        let sign = if at & DISTANCE == 0 { 1.0 } else { -1.0 };
        results[at] = values[at ^ DISTANCE] + sign * values[at];
    }
    results
}

/// One butterfly stage between whole vectors.
#[inline(always)]
fn across<const DISTANCE: usize>(block: &mut [f32; BLOCK]) {
    for [firsts, seconds] in block.as_chunks_mut::<DISTANCE>().0.as_chunks_mut().0 {
        for (first, second) in firsts.iter_mut().zip(seconds) {
            (*first, *second) = (*first + *second, *first - *second);
        }
    }
}
