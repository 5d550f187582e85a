//! How new items borrow from the items that share a prefix of their ID.

use super::{branches::Branches, counts::Amount};

/// Among more new items than this, a share would be next to nothing, and only take time.
const MOST_SHARING: usize = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Kin<'a> {
    pub branches: &'a Branches,
    /// For each row, its place in the order of IDs.
    pub places: &'a [Option<u32>],
    /// The places of the new items, ascending.
    pub new_places: &'a [u32],
}

impl Kin<'_> {
    /// At each prefix of the ID of `source`, the other items with that prefix share `amount` equally,
    /// so the closer ones get more. It lists the shares of the new items.
    pub fn lend(&self, source: u32, amount: f32, shares: &mut Vec<Amount>) {
        let Some(own) = self.places[source as usize] else { return };
        for branch in self.branches.above(own) {
            let below = &self.branches.all[branch as usize].places;
            let before = |end| self.new_places.partition_point(|&place| place < end);
            let new = &self.new_places[before(below.start)..before(below.end)];
            self.give(new, source, amount / below.len() as f32, shares);
        }
    }

    /// All the new items share `amount`.
    pub fn lend_to_all(&self, source: u32, amount: f32, shares: &mut Vec<Amount>) {
        self.give(self.new_places, source, amount / self.new_places.len() as f32, shares);
    }

    fn give(&self, places: &[u32], source: u32, value: f32, shares: &mut Vec<Amount>) {
        if places.len() > MOST_SHARING {
            return;
        }
        let rows = places.iter().map(|&place| self.branches.order[place as usize]);
        shares.extend(rows.filter(|&row| row != source).map(|item| Amount { item, value }));
    }
}
