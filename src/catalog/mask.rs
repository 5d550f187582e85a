//! One bit per item or token.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A bit set with one bit per item or token. Bit `i` is bit `i % 64` of word `i / 64`, and bits
/// past the length are always clear.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct PackedMask {
    len: usize,
    words: Vec<u64>,
}

impl PackedMask {
    /// Creates a mask of `len` bits, all clear.
    pub fn all_clear(len: usize) -> Self {
        Self { len, words: vec![0; len.div_ceil(64)] }
    }

    /// Creates a mask of `len` bits, all set.
    pub fn all_set(len: usize) -> Self {
        Self::trimmed(vec![u64::MAX; len.div_ceil(64)], len)
    }

    /// Creates a mask with one bit for each boolean.
    pub fn from_bools(bools: &[bool]) -> Self {
        let pack = |bits: &[bool]| bits.iter().rfold(0, |word, &bit| word << 1 | u64::from(bit));
        Self { len: bools.len(), words: bools.chunks(64).map(pack).collect() }
    }

    /// Creates a mask of `len` bits from exactly `len.div_ceil(64)` words. No bit may be set past
    /// the length.
    pub fn from_words(words: Vec<u64>, len: usize) -> Result<Self, Error> {
        let expected = len.div_ceil(64);
        if words.len() != expected {
            let message = format!(
                "a mask of {len} bits takes {expected} words, got {got}",
                got = words.len()
            );
            return Err(Error::input(message));
        }
        match words.get(len / 64).map_or(0, |last| last >> (len % 64)) {
            0 => Ok(Self { len, words }),
            stray => {
                let position = len + stray.trailing_zeros() as usize;
                Err(Error::past_the_end(position, len))
            }
        }
    }

    /// `words` must be just enough for `len` bits.
    pub(super) fn trimmed(mut words: Vec<u64>, len: usize) -> Self {
        if let Some(last) = words.get_mut(len / 64) {
            *last &= (1 << (len % 64)) - 1;
        }
        Self { len, words }
    }

    /// The number of bits, set or clear.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the length is 0.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether a bit is set. It returns false for a position past the end.
    #[inline]
    pub fn get(&self, position: usize) -> bool {
        self.words.get(position / 64).is_some_and(|word| word >> (position % 64) & 1 == 1)
    }

    /// Sets or clears a bit. A position past the end is an error.
    #[inline]
    pub fn set(&mut self, position: usize, value: bool) -> Result<(), Error> {
        if position >= self.len {
            return Err(Error::past_the_end(position, self.len));
        }
        let (word, shift) = (&mut self.words[position / 64], position % 64);
        *word = *word & !(1 << shift) | u64::from(value) << shift;
        Ok(())
    }

    /// Returns the bits that are set in both masks. The masks must have the same length.
    pub fn and(&self, other: &Self) -> Result<Self, Error> {
        self.combine(other, |a, b| a & b)
    }

    /// Returns the bits that are set in either mask. The masks must have the same length.
    pub fn or(&self, other: &Self) -> Result<Self, Error> {
        self.combine(other, |a, b| a | b)
    }

    /// Returns the mask with every bit flipped.
    #[must_use]
    pub fn not(&self) -> Self {
        Self::trimmed(self.words.iter().map(|word| !word).collect(), self.len)
    }

    /// The number of set bits.
    pub fn count(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The positions of the set bits, ascending.
    pub fn ones(&self) -> impl Iterator<Item = usize> + Clone {
        self.words.iter().enumerate().flat_map(|(index, &word)| {
            let nonzero = |word: u64| (word != 0).then_some(word);
            std::iter::successors(nonzero(word), move |word| nonzero(word & (word - 1)))
                .map(move |word| index * 64 + word.trailing_zeros() as usize)
        })
    }

    /// Iterates over every bit, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = bool> + Clone {
        (0..self.len).map(|position| self.get(position))
    }

    /// Unpacks the mask into one boolean per bit.
    pub fn to_bools(&self) -> Vec<bool> {
        self.iter().collect()
    }

    /// The raw words.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    fn combine(&self, other: &Self, op: impl Fn(u64, u64) -> u64) -> Result<Self, Error> {
        if self.len != other.len {
            let message = format!(
                "expected a mask of {expected} bits, got one of {got}",
                expected = self.len,
                got = other.len
            );
            return Err(Error::mismatch(message));
        }
        let words = self.words.iter().zip(&other.words).map(|(&a, &b)| op(a, b)).collect();
        Ok(Self { len: self.len, words })
    }
}

impl FromIterator<bool> for PackedMask {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Self {
        let mut mask = Self::default();
        for bit in bits {
            if mask.len.is_multiple_of(64) {
                mask.words.push(0);
            }
            mask.words[mask.len / 64] |= u64::from(bit) << (mask.len % 64);
            mask.len += 1;
        }
        mask
    }
}

impl fmt::Debug for PackedMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PackedMask({} of {} set)", self.count(), self.len)
    }
}

#[derive(Deserialize)]
struct Unchecked {
    len: usize,
    words: Vec<u64>,
}

impl TryFrom<Unchecked> for PackedMask {
    type Error = Error;

    fn try_from(mask: Unchecked) -> Result<Self, Error> {
        Self::from_words(mask.words, mask.len)
    }
}
