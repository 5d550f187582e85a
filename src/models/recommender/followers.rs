//! Co-occurrence counts: for each item, those that came soon after it in the log.

#[cfg(feature = "train")]
use rayon::prelude::*;

/// Compressed sparse rows. Items are numbered from 0, as the model's rows are.
#[derive(Debug)]
pub(crate) struct Followers {
    /// `[items + 1]`
    pub starts: Vec<u32>,
    /// Ascending within a row.
    pub items: Vec<u32>,
    pub counts: Vec<f32>,
}

impl Followers {
    /// The places in `items` and `counts` of an item's followers.
    pub fn of(&self, item: u32) -> std::ops::Range<usize> {
        match self.starts.get(item as usize..item as usize + 2) {
            Some(ends) => ends[0] as usize..ends[1] as usize,
            // It is a new item.
            None => 0..0,
        }
    }

    /// How many items it has a row for.
    pub fn sources(&self) -> usize {
        self.starts.len() - 1
    }

    /// Whether arrays from a file are counts of so many items.
    pub fn is_sound(&self, items: usize) -> bool {
        self.starts.len() == items + 1
            && self.starts.is_sorted()
            && self.starts[items] as usize == self.items.len()
            && self.counts.len() == self.items.len()
            && self.items.iter().all(|&item| (item as usize) < items)
            && self.counts.iter().all(|count| count.is_finite())
    }
}

#[cfg(feature = "train")]
impl Followers {
    /// How many places after an item another still counts.
    const WINDOW: usize = 10;
    /// The most followers that an item keeps, which bounds the memory and a query's time.
    const MOST: usize = 128;

    /// The count of `item` after `source`.
    pub fn between(&self, source: u32, item: u32) -> f32 {
        let places = self.of(source);
        let found = self.items[places.clone()].binary_search(&item);
        found.map_or(0.0, |at| self.counts[places.start + at])
    }

    /// Counts each item at a distance `d` after another as `d ^ -0.5`, times `(mean / n) ^ damping`
    /// if it occurs `n` times.
    pub fn count(users: &[&[u32]], items: usize, damping: f32) -> Self {
        // What follows each occurrence of an item, grouped by that item.
        let mut after = Vec::with_capacity(users.iter().map(|user| user.len()).sum());
        let mut occurrences = vec![0u32; items];
        for user in users {
            for (at, &item) in user.iter().enumerate() {
                occurrences[item as usize] += 1;
                after.push((item, &user[at + 1..user.len().min(at + 1 + Self::WINDOW)]));
            }
        }
        after.par_sort_by_key(|&(item, _)| item);
        let groups: Vec<_> = after.chunk_by(|a, b| a.0 == b.0).collect();
        let mean = after.len() as f32 / groups.len() as f32;
        let by_distance: [f32; Self::WINDOW] =
            std::array::from_fn(|gap| (gap as f32 + 1.0).sqrt().recip());

        let count_row = |group: &&[(u32, &[u32])]| {
            let mut sums = hashbrown::HashMap::<u32, f32>::new();
            for (_, later) in *group {
                for (&item, weight) in later.iter().zip(by_distance) {
                    *sums.entry(item).or_default() += weight;
                }
            }
            let damped = |(item, sum): (u32, f32)| {
                (item, sum * (mean / occurrences[item as usize] as f32).powf(damping))
            };
            let mut row: Vec<_> = sums.into_iter().map(damped).collect();
            row.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
            row.truncate(Self::MOST);
            row.shrink_to_fit();
            row.sort_unstable_by_key(|&(item, _)| item);
            row
        };
        let rows: Vec<_> = groups.par_iter().map(count_row).collect();

        let mut all = Self { starts: Vec::new(), items: Vec::new(), counts: Vec::new() };
        for (group, row) in groups.iter().zip(rows) {
            all.starts.resize(group[0].0 as usize + 1, all.items.len() as u32);
            all.items.extend(row.iter().map(|&(item, _)| item));
            all.counts.extend(row.iter().map(|&(_, count)| count));
        }
        all.starts.resize(items + 1, all.items.len() as u32);
        all
    }
}
