//! Integer arrays stored in as few bits as their values need.

use rayon::prelude::*;

use crate::{array::Array, pages, prefetch::prefetch};

/// How a packed array decodes: `value[i] = base + slope * i + field[i]`, in wrapping arithmetic.
///
/// Fields never straddle a 32-bit word, so every backend reads one with a shift and a mask. The
/// slope is for row pointers: where few nodes branch, `pointer[i] - i` is small, and where none
/// does it is constant and takes no bits at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Packing {
    /// Bits in a field: 0, 1, 2, 4, 8, 16 or 32.
    pub width: u32,
    pub base: u32,
    /// 0 or 1.
    pub slope: u32,
}

impl Packing {
    /// `i >> word_shift()` is the word that holds field `i`.
    #[inline]
    pub fn word_shift(self) -> u32 {
        if self.width == 0 { 31 } else { 5 - self.width.trailing_zeros() }
    }

    #[inline]
    pub fn field_mask(self) -> u32 {
        ((1u64 << self.width) - 1) as u32
    }

    /// Words that `len` fields take. Never 0, so that reading needs no special case.
    pub fn word_count(self, len: usize) -> usize {
        (len as u64 * u64::from(self.width)).div_ceil(32).max(1) as usize
    }

    pub fn view(self, words: &[u32]) -> PackedView<'_> {
        PackedView { words, packing: self, mask: self.field_mask() }
    }

    fn narrowest(values: &[u32], slope: u32) -> Self {
        const CHUNK: usize = 1 << 16;
        let widen = |a: (i32, i32), b: (i32, i32)| (a.0.min(b.0), a.1.max(b.1));
        let (low, high) = (values.par_chunks(CHUNK).enumerate())
            .map(|(chunk, values)| {
                let rises = values.iter().enumerate().map(|(i, value)| {
                    value.wrapping_sub(slope * (chunk * CHUNK + i) as u32) as i32
                });
                rises.fold((i32::MAX, i32::MIN), |range, rise| widen(range, (rise, rise)))
            })
            .reduce_with(widen)
            .unwrap_or_default();
        Self::spanning(low, high, slope)
    }

    fn spanning(low: i32, high: i32, slope: u32) -> Self {
        let bits = u32::BITS - high.abs_diff(low).leading_zeros();
        let width = if bits == 0 { 0 } else { bits.next_power_of_two() };
        Self { width, base: low as u32, slope }
    }
}

/// A packed array of values below 2^30.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packed {
    pub len: usize,
    pub packing: Packing,
    pub words: Array<u32>,
}

impl Packed {
    /// `base + slope * i`, with no storage.
    pub fn line(len: usize, base: u32, slope: u32) -> Self {
        Self { len, packing: Packing { width: 0, base, slope }, words: vec![0].into() }
    }

    pub fn from_values(values: &[u32]) -> Self {
        Self::pack(values, Packing::narrowest(values, 0))
    }

    /// As [`Self::from_values`], for values whose lowest and highest are known.
    pub fn within(values: &[u32], low: u32, high: u32) -> Self {
        Self::pack(values, Packing::spanning(low as i32, high as i32, 0))
    }

    /// Packs offsets, which are values that never decrease.
    pub fn from_offsets(values: &[u32]) -> Self {
        let [flat, sloped] = [0, 1].map(|slope| Packing::narrowest(values, slope));
        Self::pack(values, if sloped.width < flat.width { sloped } else { flat })
    }

    fn pack(values: &[u32], packing: Packing) -> Self {
        let mut words = pages::zeros(packing.word_count(values.len()));
        match packing.width {
            0 => {}
            1 => fill_words::<32>(&mut words, values, packing),
            2 => fill_words::<16>(&mut words, values, packing),
            4 => fill_words::<8>(&mut words, values, packing),
            8 => fill_words::<4>(&mut words, values, packing),
            16 => fill_words::<2>(&mut words, values, packing),
            _ => fill_words::<1>(&mut words, values, packing),
        }
        Self { len: values.len(), packing, words: words.into() }
    }

    /// Take one view for a loop, rather than calling [`Self::get`] in it.
    #[inline]
    pub fn view(&self) -> PackedView<'_> {
        self.packing.view(&self.words)
    }

    #[inline]
    pub fn get(&self, i: u32) -> u32 {
        self.view().get(i)
    }

    /// The value of every element, if they are all the same.
    pub fn constant(&self) -> Option<u32> {
        (self.packing.width == 0 && self.packing.slope == 0).then_some(self.packing.base)
    }

    /// The value of all of `range`, if the words that hold it show at a glance that there is one.
    #[inline(always)]
    pub fn constant_in(&self, range: std::ops::Range<u32>) -> Option<u32> {
        let Packing { width, base, slope } = self.packing;
        if range.is_empty() || width == 0 {
            return (slope == 0).then_some(base);
        }
        let [first, last] = [range.start, range.end - 1].map(|i| i >> self.packing.word_shift());
        let field = self.words[first as usize] & self.packing.field_mask();
        let repeated = field * (u32::MAX / self.packing.field_mask());
        let words = self.words[first as usize..=last as usize].iter();
        (slope == 0 && words.fold(0, |odd, word| odd | word ^ repeated) == 0)
            .then(|| base.wrapping_add(field))
    }

    /// Whether a value is above `limit`. The packing often settles that without a scan.
    pub fn any_above(&self, limit: u32) -> bool {
        let (Packing { base, slope, .. }, values) = (self.packing, self.view());
        (slope > 0 || base.saturating_add(self.packing.field_mask()) > limit)
            && (0..self.len as u32).any(|i| values.get(i) > limit)
    }

    /// Whether `value[i] == i` throughout.
    pub fn is_identity(&self) -> bool {
        self.packing == Packing { width: 0, base: 0, slope: 1 }
    }

    /// For offsets: the length of each row.
    pub fn row_lengths(&self) -> impl Iterator<Item = usize> {
        let offsets = self.view();
        (0..self.len as u32 - 1).map(move |row| offsets.range(row).len())
    }

    /// For offsets: the row whose range holds `position`, which is below the last offset.
    pub fn row_of(&self, position: u32) -> u32 {
        let mut row = [0];
        self.rows_of(&[position], &mut row);
        row[0]
    }

    /// [`Self::row_of`] for each of `positions`. `rows` starts with any row for each.
    pub fn rows_of(&self, positions: &[u32], rows: &mut [u32]) {
        const FRACTION_BITS: u32 = 30;
        let (offsets, count) = (self.view(), self.len as u32 - 1);
        let all_positions = i64::from(offsets.get(count) - offsets.get(0)).max(1);
        // No position is further than `all_positions` from a row, so a product with this fits.
        let rows_per_position = (i64::from(count) << FRACTION_BITS) / all_positions;
        // Rows are of similar size as a rule, so each round lands nearer. Its cache misses overlap.
        for _ in 0..4 {
            let mut longest_move = 0;
            for (row, &position) in rows.iter_mut().zip(positions) {
                let short_by = i64::from(position) - i64::from(offsets.get(*row));
                let nearer = i64::from(*row) + ((short_by * rows_per_position) >> FRACTION_BITS);
                let nearer = nearer.clamp(0, i64::from(count) - 1) as u32;
                longest_move = longest_move.max(nearer.abs_diff(*row));
                *row = nearer;
                prefetch(offsets.word_of(nearer));
            }
            if longest_move < 2 {
                break;
            }
        }
        for (row, &position) in rows.iter_mut().zip(positions) {
            *row = self.row_near(*row, position);
        }
    }

    fn row_near(&self, guess: u32, position: u32) -> u32 {
        let (offsets, rows) = (self.view(), self.len as u32 - 1);
        let (mut low, mut high, mut reach) = (guess, guess + 1, 1u32);
        while offsets.get(low) > position {
            (high, low, reach) = (low, low.saturating_sub(reach), reach.saturating_mul(4));
        }
        while offsets.get(high) <= position {
            (low, high) = (high, high.saturating_add(reach).min(rows));
            reach = reach.saturating_mul(4);
        }
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            if offsets.get(middle) <= position { low = middle } else { high = middle }
        }
        low
    }
}

fn fill_words<const FIELDS: usize>(words: &mut [u32], values: &[u32], packing: Packing) {
    const WORDS: usize = 1 << 12;
    let word = |first: usize, values: &[u32]| {
        values.iter().enumerate().fold(0, |word, (i, value)| {
            let line = packing.base.wrapping_add(packing.slope * (first + i) as u32);
            word | value.wrapping_sub(line) << (i * (32 / FIELDS))
        })
    };
    let chunks = words.par_chunks_mut(WORDS).zip(values.par_chunks(WORDS * FIELDS));
    chunks.enumerate().for_each(|(chunk, (words, values))| {
        let first = chunk * WORDS * FIELDS;
        let (whole, rest) = values.as_chunks::<FIELDS>();
        for (i, (out, values)) in words.iter_mut().zip(whole).enumerate() {
            *out = word(first + i * FIELDS, values);
        }
        if !rest.is_empty() {
            words[whole.len()] = word(first + whole.len() * FIELDS, rest);
        }
    });
}

/// A packed array's words, wherever they are kept.
#[derive(Clone, Copy)]
pub(crate) struct PackedView<'a> {
    words: &'a [u32],
    packing: Packing,
    mask: u32,
}

impl PackedView<'_> {
    #[inline(always)]
    pub fn get(&self, i: u32) -> u32 {
        let Packing { width, base, slope } = self.packing;
        let field = (self.word_of(i) >> (i.wrapping_mul(width) % 32)) & self.mask;
        base.wrapping_add(slope * i).wrapping_add(field)
    }

    #[inline(always)]
    pub fn word_of(&self, i: u32) -> &u32 {
        &self.words[(u64::from(i) * u64::from(self.packing.width) / 32) as usize]
    }

    /// For offsets: the positions that row `i` covers.
    #[inline(always)]
    pub fn range(&self, i: u32) -> std::ops::Range<u32> {
        self.get(i)..self.get(i + 1)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn values_survive_packing_at_every_width() {
        let mut rng = StdRng::seed_from_u64(1);
        for (spread, width) in [(1, 0), (2, 1), (4, 2), (9, 4), (256, 8), (257, 16), (1 << 29, 32)]
        {
            let mut values: Vec<u32> = (0..9001).map(|_| 7 + rng.random_range(0..spread)).collect();
            values.extend([7, 6 + spread]);
            let packed = Packed::from_values(&values);
            assert_eq!(packed.packing.width, width);
            assert!(values.iter().zip(0..).all(|(&value, i)| packed.get(i) == value));
        }
    }

    #[test]
    fn offsets_of_single_children_take_no_bits() {
        assert!(Packed::from_offsets(&(0..1000).collect::<Vec<_>>()).is_identity());
    }

    #[test]
    fn every_position_finds_its_row() {
        let mut rng = StdRng::seed_from_u64(2);
        for sizes in [[0, 1, 1, 1], [1, 1, 1, 2], [0, 0, 0, 90]] {
            let mut offsets = vec![5];
            for _ in 0..500 {
                offsets.push(offsets[offsets.len() - 1] + sizes[rng.random_range(0..4)]);
            }
            let packed = Packed::from_offsets(&offsets);
            for (row, ends) in offsets.windows(2).enumerate() {
                assert!((ends[0]..ends[1]).all(|position| packed.row_of(position) == row as u32));
            }
        }
    }
}
