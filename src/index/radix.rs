//! Sorts 128-bit keys by their leading bits first, in passes that suit the caches.

use rayon::prelude::*;

use crate::pages;

/// The leading bits by which keys are dealt into buckets.
pub(super) const BITS: u32 = 10;
/// A bucket larger than this does not fit a cache, and may be most of the work.
const LARGEST_DEALT: usize = 1 << 17;

/// `key(0)`, ..., `key(count - 1)` in order. `leading` is cheaper, and has the same first [`BITS`].
pub(super) fn sorted(
    count: usize,
    leading: impl Fn(usize) -> u128 + Sync,
    key: impl Fn(usize) -> u128 + Sync,
) -> Vec<u128> {
    let bucket = |key: u128| (key >> (u128::BITS - BITS)) as usize;
    let share = count.div_ceil(rayon::current_num_threads()).max(1 << 14);
    let shares = Vec::from_iter((0..count).step_by(share).map(|at| at..count.min(at + share)));
    let count_buckets = |items: &std::ops::Range<usize>| {
        let mut sizes = vec![0; 1 << BITS];
        items.clone().for_each(|item| sizes[bucket(leading(item))] += 1);
        sizes
    };
    let sizes: Vec<Vec<usize>> = shares.par_iter().map(count_buckets).collect();

    // Each thread has a place of its own in each bucket.
    let mut keys = pages::zeros(count);
    let (mut rest, mut places) = (&mut keys[..], Vec::from_iter(sizes.iter().map(|_| Vec::new())));
    for bucket in 0..1 << BITS {
        for (places, sizes) in places.iter_mut().zip(&sizes) {
            places.extend(rest.split_off_mut(..sizes[bucket]).map(|place| place.iter_mut()));
        }
    }
    shares.into_par_iter().zip(places).for_each(|(items, mut places)| {
        for key in items.map(&key) {
            *places[bucket(key)].next().expect("each key was counted") = key;
        }
    });

    let mut rest = &mut keys[..];
    let size = |bucket: usize| sizes.iter().map(|sizes| sizes[bucket]).sum();
    let buckets = Vec::from_iter((0..1 << BITS).filter_map(|at| rest.split_off_mut(..size(at))));
    buckets.into_par_iter().for_each_init(Scratch::default, Scratch::sort);
    keys
}

#[derive(Default)]
struct Scratch {
    keys: Vec<u128>,
    ends: Vec<u32>,
}

impl Scratch {
    /// Deals a bucket by its next bits into about as many runs as it has keys, and sorts those.
    fn sort(&mut self, keys: &mut [u128]) {
        if !(64..=LARGEST_DEALT).contains(&keys.len()) {
            return keys.par_sort_unstable();
        }
        let bits = keys.len().ilog2() + 1;
        let run = |key: u128| (((key >> 64) as u64) << BITS >> (u64::BITS - bits)) as usize;
        self.keys.clear();
        self.keys.extend_from_slice(keys);
        self.ends.clear();
        self.ends.resize(1 << bits, 0);
        keys.iter().for_each(|&key| self.ends[run(key)] += 1);
        let (mut total, mut longest) = (0, 0);
        for end in &mut self.ends {
            longest = longest.max(*end);
            total += std::mem::replace(end, total);
        }
        for &key in &self.keys {
            let end = &mut self.ends[run(key)];
            keys[*end as usize] = key;
            *end += 1;
        }
        if longest > 16 {
            return keys.chunk_by_mut(|&a, &b| run(a) == run(b)).for_each(<[_]>::sort_unstable);
        }
        // No key is far from its place, which suits one pass of insertion.
        for mut at in 1..keys.len() {
            let key = keys[at];
            while at > 0 && keys[at - 1] > key {
                keys[at] = keys[at - 1];
                at -= 1;
            }
            keys[at] = key;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    #[test]
    fn keys_come_out_in_order_however_they_are_spread() {
        let mut rng = SmallRng::seed_from_u64(4);
        let sparse = u128::MAX >> 40 | 0b1011 << 112;
        for (count, mask) in [(1, !0), (90_000, !0), (9000, !0 >> 8), (9000, sparse), (140_000, 63)]
        {
            let mut keys = Vec::from_iter((0..count).map(|_| rng.random::<u128>() & mask));
            let got = super::sorted(count, |at| keys[at], |at| keys[at]);
            keys.sort_unstable();
            assert!(got == keys, "{count} keys under {mask:x}");
        }
    }
}
