//! The shapes that groups are padded to. A GPU has few, so that a server can meet them all before
//! its first request.

use super::keys::GroupKeys;
use crate::models::transformer::pattern::{Heads, Pattern};

/// Groups are padded together while their scores number no more than this, which is 64 MiB.
const MAX_SCORES: usize = 1 << 24;

/// On a GPU: the groups in a batch, and the rows in a group.
const GROUPS: [usize; 4] = [1, 4, 16, 64];
const LOW_TILE: usize = 16;
const HIGH_TILE: usize = 128;
/// Likewise the keys. Longer sizes are powers of two.
const SHORT_LENGTHS: [usize; 3] = [64, 256, 1024];

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub groups: usize,
    /// The rows of each group.
    pub height: usize,
    /// The keys of each group.
    pub length: usize,
}

/// The rows of a group on a GPU. Rows with paths share few keys, so their tiles are low.
pub(super) fn tile_height(pattern: &Pattern) -> usize {
    let has_high_group = pattern.groups.iter().any(|group| group.rows.len() > HIGH_TILE / 2);
    if has_high_group && pattern.paths.is_empty() { HIGH_TILE } else { LOW_TILE }
}

impl Shape {
    /// The shape of a batch that starts with `groups`, and how many of them it takes: at least one.
    pub(super) fn of_first(
        groups: &[GroupKeys],
        heads: Heads,
        tile: Option<usize>,
    ) -> (Self, usize) {
        let mut exact = Self { groups: 0, height: 0, length: 0 };
        let mut taken = (exact, 0);
        for keys in groups {
            exact.groups += 1;
            exact.height = exact.height.max(keys.rows.len());
            exact.length = exact.length.max(keys.entries.len());
            match tile.map_or(Some(exact), |height| exact.on_gpu(height)) {
                Some(shape) if shape.fits(heads) => taken = (shape, exact.groups),
                _ => break,
            }
        }
        taken
    }

    /// Every shape on a GPU, for a context of up to `context` keys and paths of up to `depth`.
    pub fn all_on_gpu(heads: Heads, context: usize, depth: usize) -> Vec<Self> {
        let mut shapes = Vec::new();
        for (height, longest) in [(LOW_TILE, context + LOW_TILE * depth), (HIGH_TILE, context)] {
            let mut length = 0;
            while length < longest {
                length = rounded_length(length + 1);
                shapes.extend(GROUPS.map(|groups| Self { groups, height, length }));
            }
        }
        shapes.retain(|shape| shape.fits(heads));
        shapes
    }

    fn on_gpu(self, height: usize) -> Option<Self> {
        let groups = GROUPS.into_iter().find(|&groups| groups >= self.groups)?;
        Some(Self { groups, height, length: rounded_length(self.length) })
    }

    /// The gathered keys take more than the scores where a head is wider than a group is high.
    fn fits(self, heads: Heads) -> bool {
        let per_key = (heads.queries * self.height).max(heads.key_values * heads.dim);
        self.groups == 1 || self.groups * self.length * per_key <= MAX_SCORES
    }
}

fn rounded_length(keys: usize) -> usize {
    SHORT_LENGTHS.into_iter().find(|&length| length >= keys).unwrap_or(keys.next_power_of_two())
}
