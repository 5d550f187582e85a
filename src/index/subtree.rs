//! The items below a node, and the way back from a trie to its catalogue.

use super::Index;
use crate::{
    Error,
    catalog::{Catalog, PackedMask},
};

impl Index {
    /// A mask in which the items whose ID starts with `prefix` are set.
    pub fn items_with_prefix(&self, prefix: &[u32]) -> PackedMask {
        if prefix.is_empty() {
            return PackedMask::all_set(self.items().len());
        }
        let mut mask = PackedMask::all_clear(self.items().len());
        let node = self.transitions().find(prefix);
        for &item in node.into_iter().flat_map(|node| self.items_below(node)).flatten() {
            mask.set(item as usize, true).expect("a trie lists only its own items");
        }
        mask
    }

    /// The items whose ID ends at or below `node`, a slice for each level.
    pub(crate) fn items_below(&self, node: u32) -> impl Iterator<Item = &[u32]> {
        let (depth, position) = self.transitions().locate(node).unwrap_or((usize::MAX, 0));
        let mut positions = position..position + 1;
        let below = self.levels().iter().skip(depth).map_while(move |level| {
            positions = level.starts.get(positions.start)..level.starts.get(positions.end);
            let [start, end] = [positions.start, positions.end].map(|at| level.item_starts.get(at));
            (!positions.is_empty()).then(|| &self.order()[start as usize..end as usize])
        });
        std::iter::once(self.items_at(node)).chain(below)
    }

    /// Reconstructs the catalogue that the index was built from, for example to build it again with
    /// other settings.
    pub fn to_catalog(&self) -> Result<Catalog, Error> {
        self.unfold().map(|(catalog, _)| catalog)
    }

    /// The catalogue, and its items in the order of their IDs.
    pub(super) fn unfold(&self) -> Result<(Catalog, Vec<u32>), Error> {
        let (items, length) = (self.items().len(), self.max_length());
        // Where each ID starts in `tokens`, unless all have one length.
        let offsets = (self.ending_levels().count() > 1).then(|| self.id_offsets());
        let mut tokens = vec![0; offsets.as_ref().map_or(items * length, |all| all[items])];
        let mut sorted = Vec::with_capacity(items);
        self.walk(|id, item| {
            let start = offsets.as_ref().map_or(item as usize * length, |all| all[item as usize]);
            tokens[start..][..id.len()].copy_from_slice(id);
            sorted.push(item);
        });
        let catalog = match offsets {
            Some(all) => Catalog::from_ids(all.windows(2).map(|ends| &tokens[ends[0]..ends[1]])),
            None => Catalog::from_flat(tokens, length),
        };
        Ok((catalog?.with_items(self.items().clone()), sorted))
    }

    fn id_offsets(&self) -> Vec<usize> {
        let mut end = 0;
        let ends = self.0.end_nodes.iter().map(|&node| {
            end += self.transitions().locate(node).map_or(0, |(depth, _)| depth);
            end
        });
        std::iter::once(0).chain(ends).collect()
    }

    /// Visits each item with its ID, depth first. That is in the order of the IDs, and it reads
    /// each level from front to back.
    fn walk(&self, mut visit: impl FnMut(&[u32], u32)) {
        let levels: Vec<_> = (self.levels().iter())
            .map(|level| {
                let items = (!level.item_range().is_empty()).then(|| level.item_starts.view());
                (level.starts.view(), level.tokens.view(), items)
            })
            .collect();
        let (order, mut id) = (self.order(), vec![0; levels.len()]);
        let mut rows = vec![levels[0].0.range(0)];
        while let Some(row) = rows.last_mut() {
            let Some(position) = row.next() else {
                rows.pop();
                continue;
            };
            let depth = rows.len();
            let (_, tokens, items) = &levels[depth - 1];
            id[depth - 1] = tokens.get(position);
            for place in items.map_or(0..0, |items| items.range(position)) {
                visit(&id[..depth], order[place as usize]);
            }
            rows.extend(levels.get(depth).map(|(starts, ..)| starts.range(position)));
        }
    }
}
