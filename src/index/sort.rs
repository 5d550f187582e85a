//! Puts a catalogue's IDs in order by sorting fixed-size keys.

use rayon::prelude::*;

use super::radix;
use crate::catalog::Ids;

/// A 128-bit key holds as many leading tokens as fit, high bits first, and then the item number.
/// Sorting keys thus sorts IDs, and keeps items that share an ID in catalogue order.
#[derive(Clone, Copy)]
pub(super) struct Keys<'a> {
    ids: &'a Ids,
    token_bits: u32,
    /// 2^16 over `token_bits`, rounded up. Multiplying by it divides any number up to 128 exactly.
    per_token_bit: u32,
    item_bits: u32,
    /// How many tokens a key holds. Longer IDs are read from the catalogue.
    held: usize,
    /// 1 if lengths differ, so that 0 can mean "ended" and sort before every token.
    lift: u32,
}

impl<'a> Keys<'a> {
    pub fn new(ids: &'a Ids) -> Self {
        let bits = |largest: u32| (u32::BITS - largest.leading_zeros()).max(1);
        let lift = u32::from(ids.min_length() != ids.max_length());
        let (token_bits, item_bits) = (bits(ids.max_token() + lift), bits(ids.len() as u32 - 1));
        let held = ids.max_length().min(((u128::BITS - item_bits) / token_bits) as usize);
        Self {
            ids,
            token_bits,
            per_token_bit: (1u32 << 16).div_ceil(token_bits),
            item_bits,
            held,
            lift,
        }
    }

    #[inline]
    pub fn of(&self, item: usize) -> u128 {
        self.with_tokens(item, self.held)
    }

    /// An item's key with no more than its first `count` tokens.
    #[inline(always)]
    fn with_tokens(&self, item: usize, count: usize) -> u128 {
        let id = self.ids.get(item);
        let held = &id[..id.len().min(count)];
        // Two tokens always fit 64 bits, where a shift is cheaper.
        let (bits, (pairs, odd)) = (self.token_bits % 32, held.as_chunks());
        let mut tokens = 0u128;
        for &[first, second] in pairs {
            let pair = u64::from(first + self.lift) << bits | u64::from(second + self.lift);
            tokens = tokens << (2 * bits) | u128::from(pair);
        }
        if let &[last] = odd {
            tokens = tokens << bits | u128::from(last + self.lift);
        }
        tokens << (u128::BITS - held.len() as u32 * self.token_bits) | item as u128
    }

    /// Every item's key, in the order of their IDs.
    pub fn sorted(&self) -> Vec<u128> {
        let leading = self.held.min(radix::BITS.div_ceil(self.token_bits) as usize);
        let mut keys = radix::sorted(
            self.ids.len(),
            |item| self.with_tokens(item, leading),
            |item| self.with_tokens(item, self.held),
        );
        if self.held < self.ids.max_length() {
            keys.par_chunk_by_mut(|a, b| (a ^ b) >> self.item_bits == 0)
                .filter(|run| run.len() > 1)
                .for_each(|run| run.par_sort_unstable_by_key(|&key| (self.rest(key), key)));
        }
        keys
    }

    /// Whether `a` comes before `b` in [`Self::sorted`].
    #[inline]
    pub fn precedes(&self, a: u128, b: u128) -> bool {
        if (a ^ b) >> self.item_bits != 0 { a < b } else { (self.rest(a), a) < (self.rest(b), b) }
    }

    #[inline]
    pub fn item(&self, key: u128) -> u32 {
        key as u32 & (u32::MAX >> (u32::BITS - self.item_bits))
    }

    #[inline]
    pub fn length(&self, key: u128) -> usize {
        if self.lift == 0 { self.ids.max_length() } else { self.id(key).len() }
    }

    /// Reads a key's token at `level`.
    pub fn token_at(self, level: usize) -> impl Fn(&u128) -> u32 + Sync {
        let shift = u128::BITS.saturating_sub((level as u32 + 1) * self.token_bits);
        // A load from within the key is much cheaper than a 128-bit shift.
        let byte = (shift / 8).min(12);
        let (rest, mask) = (shift - 8 * byte, (1 << self.token_bits) - 1);
        move |key| {
            if level >= self.held {
                return self.id(*key)[level];
            }
            let bytes = &bytemuck::bytes_of(key)[byte as usize..][..4];
            (bytemuck::pod_read_unaligned::<u32>(bytes) >> rest & mask) - self.lift
        }
    }

    /// How many leading tokens two IDs share.
    #[inline]
    pub fn shared(&self, a: u128, b: u128) -> usize {
        let mut shared = (((a ^ b).leading_zeros() * self.per_token_bit) >> 16) as usize;
        if shared >= self.held {
            let rests = self.rest(a).iter().zip(self.rest(b));
            shared = self.held + rests.take_while(|(a, b)| a == b).count();
        }
        shared.min(self.length(b))
    }

    fn id(&self, key: u128) -> &'a [u32] {
        self.ids.get(self.item(key) as usize)
    }

    fn rest(&self, key: u128) -> &'a [u32] {
        self.id(key).get(self.held..).unwrap_or_default()
    }
}
