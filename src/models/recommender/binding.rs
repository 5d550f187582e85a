//! What the model works out once for the index that it searches.

use burn::tensor::{Int, Tensor};

use super::{
    RecommenderError,
    network::{Network, Shape},
    path::{Below, ItemPath},
};
use crate::{
    Index,
    models::tensors::{RowSums, floats, ints},
};

pub(super) struct Binding {
    pub index: Index,
    /// For each level, unless none of its nodes has both siblings and a learned item.
    pub levels: Vec<Option<NodeEmbeddings>>,
}

pub(super) struct NodeEmbeddings {
    /// `[rows, width]`: the scaled sum of the item embeddings below a node. Row 0 is zero.
    pub sums: Tensor<2>,
    /// `[1 + nodes of the level]`: 0, and then each node's row.
    pub rows: Tensor<1, Int>,
}

impl Binding {
    pub fn new(network: &Network, catalog: &Index, index: &Index) -> Self {
        let paths = shared_items(catalog, index);
        let below = Below::new(paths.map(|(row, item)| ItemPath::of_item(index, item, Some(row))));
        let level = |level: usize| {
            let nodes = index.transitions().nodes_at(level + 1);
            let (mut members, mut scales) = (RowSums::default(), vec![0.0]);
            let mut rows = vec![0; 1 + nodes.len()];
            for group in below.groups(nodes.clone()) {
                group.rows().for_each(|row| members.push(row, scales.len()));
                rows[1 + (group.node() - nodes.start) as usize] = scales.len() as u32;
                scales.push(group.scale());
            }
            let (count, device) = (scales.len(), network.device());
            (count > 1).then(|| NodeEmbeddings {
                sums: members.sum(network.items.val(), count) * floats(scales, [count, 1], &device),
                rows: ints(rows, &device),
            })
        };
        Self { index: index.clone(), levels: (0..index.max_length()).map(level).collect() }
    }

    pub fn is_for(&self, index: &Index) -> bool {
        self.index.is(index) || self.index.version() == index.version()
    }
}

/// The number in `catalog` and in `index` of each item that both have.
fn shared_items(catalog: &Index, index: &Index) -> impl Iterator<Item = (u32, u32)> {
    let rows = 0..catalog.items().len() as u32;
    rows.filter_map(|row| Some((row, index.items().find(&catalog.items().name(row)?)?)))
}

/// A few items may change their ID, or bring a code that training never saw. When most do, the
/// codes mean something else, and the hits would be noise.
pub(super) fn check_suits(catalog: &Index, index: &Index) -> Result<(), RecommenderError> {
    let (expected, got) = (catalog.max_length(), index.max_length());
    if got > expected {
        return Err(RecommenderError::IdLength { expected, got });
    }
    Shape::check_codes(index)?;
    let first_code = |index: &Index, item| index.id(item).map(|id| id[0]);
    let moved = shared_items(catalog, index)
        .map(|(row, item)| (item, first_code(catalog, row) != first_code(index, item)));
    check_minority(index, moved)?;
    if index.vocab_size() <= catalog.vocab_size() {
        return Ok(());
    }
    // The last code may be a counter, which grows with the catalogue.
    let is_unseen = |id: Vec<u32>| {
        id[..(id.len() - 1).max(1)].iter().any(|&code| code as usize >= catalog.vocab_size())
    };
    let items = 0..index.items().len() as u32;
    check_minority(index, items.map(|item| (item, index.id(item).is_some_and(is_unseen))))
}

fn check_minority(
    index: &Index,
    items: impl Iterator<Item = (u32, bool)>,
) -> Result<(), RecommenderError> {
    let (mut compared, mut foreign, mut first) = (0, 0, None);
    for (item, is_foreign) in items {
        compared += 1;
        foreign += usize::from(is_foreign);
        first = first.or(is_foreign.then_some(item));
    }
    match first.filter(|_| 2 * foreign > compared).and_then(|item| index.items().name(item)) {
        Some(name) => {
            Err(RecommenderError::OtherCodebooks { foreign, compared, example: name.into() })
        }
        None => Ok(()),
    }
}
