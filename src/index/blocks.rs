//! Reading packed arrays a block at a time, in parallel and with vector instructions.

use std::ops::Range;

use rayon::prelude::*;

use super::packed::{Packed, Packing};

/// Small enough that a few unpacked blocks stay in the first-level cache.
pub(super) const BLOCK: u32 = 2048;

/// Room for a block and the offset that ends it, rounded up to whole words of any width.
pub(super) type Buffer = [u32; BLOCK as usize + 32];

/// Maps each block of `0..len`, with `N` buffers to unpack into. To be compiled for the processor's
/// vectors, `map` must be `#[inline(always)]`.
pub(super) fn map_blocks<const N: usize, R: Send>(
    len: usize,
    map: impl Fn(Range<u32>, &mut [Buffer; N]) -> R + Sync + Send,
) -> impl IndexedParallelIterator<Item = R> {
    let (len, arch) = (len as u32, pulp::Arch::new());
    let buffers = || Box::new([[0; BLOCK as usize + 32]; N]);
    let blocks = (0..len.div_ceil(BLOCK)).into_par_iter().with_min_len(16);
    blocks.map_init(buffers, move |buffers, block| {
        let range = block * BLOCK..(block * BLOCK + BLOCK).min(len);
        arch.dispatch(
            #[inline(always)]
            || map(range, buffers),
        )
    })
}

impl Packed {
    /// The values of a block that [`map_blocks`] gave.
    #[inline(always)]
    pub(super) fn values<'a>(&self, block: &Range<u32>, buffer: &'a mut Buffer) -> &'a [u32] {
        let Packing { width, base, slope } = self.packing;
        let words = &self.words[block.start as usize / 32 * width as usize..];
        match width {
            0 => buffer[..block.len()].fill(0),
            1 => split_words::<32>(words, block.len(), buffer),
            2 => split_words::<16>(words, block.len(), buffer),
            4 => split_words::<8>(words, block.len(), buffer),
            8 => widen::<u8>(words, buffer),
            16 => widen::<u16>(words, buffer),
            _ => widen::<u32>(words, buffer),
        }
        let values = &mut buffer[..block.len()];
        let mut line = base.wrapping_add(slope * block.start);
        for value in values.iter_mut() {
            *value = value.wrapping_add(line);
            line = line.wrapping_add(slope);
        }
        values
    }

    /// For offsets: the length of the longest row, or `None` if they decrease.
    pub(super) fn longest_row(&self) -> Option<u32> {
        if self.packing.width == 0 {
            return Some(self.packing.slope);
        }
        let blocks = map_blocks(
            self.len - 1,
            #[inline(always)]
            |block, [buffer]| {
                let bounds = self.bounds(&block, buffer);
                let (mut longest, mut decreases) = (0, false);
                for (&start, &end) in bounds.iter().zip(&bounds[1..]) {
                    longest = end.wrapping_sub(start).max(longest);
                    decreases |= end < start;
                }
                (!decreases).then_some(longest)
            },
        );
        blocks.try_reduce(|| 0, |a, b| Some(a.max(b)))
    }

    /// For offsets: where each row of a block starts, and where the last one ends.
    #[inline(always)]
    pub(super) fn bounds<'a>(&self, block: &Range<u32>, buffer: &'a mut Buffer) -> &'a [u32] {
        self.values(&(block.start..block.end + 1), buffer)
    }
}

#[inline(always)]
fn split_words<const FIELDS: usize>(words: &[u32], len: usize, buffer: &mut Buffer) {
    let width = 32 / FIELDS;
    let (groups, _) = buffer.as_chunks_mut::<FIELDS>();
    for (fields, word) in groups.iter_mut().zip(&words[..len.div_ceil(FIELDS)]) {
        for (i, field) in fields.iter_mut().enumerate() {
            *field = word >> (i * width) & ((1 << width) - 1);
        }
    }
}

#[inline(always)]
fn widen<T: bytemuck::Pod + Into<u32>>(words: &[u32], buffer: &mut Buffer) {
    for (value, &field) in buffer.iter_mut().zip(bytemuck::cast_slice::<u32, T>(words)) {
        *value = field.into();
    }
}
