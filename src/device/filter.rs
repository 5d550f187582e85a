//! From a mask over items to masks over the trie's edges.

use std::{ops::Range, sync::Arc};

use rayon::prelude::*;

use super::{DeviceIndex, tensors::Words};
use crate::{
    Error,
    array::Array,
    catalog::PackedMask,
    index::{Index, level::Level, packed::PackedView},
};

/// A set of allowed items, prepared for one [`DeviceIndex`]. Make it once with
/// [`DeviceIndex::filter`] and use it in any number of searches. Cloning it copies nothing.
///
/// ```
/// use burn_static::{Backend, Catalog, Index, Rules};
///
/// let catalog = Catalog::read("data/online-retail/items.csv")?;
/// let index = Index::build(&catalog)?.to_device(&Backend::default().device()?)?;
/// let cheap = index.filter(&catalog.items().matching("price_gbp < 5")?)?;
/// let rules = Rules::new().filter(&cheap);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Filter(Arc<Prepared>);

#[derive(Debug)]
struct Prepared {
    owner: DeviceIndex,
    items: PackedMask,
    /// For each level, a bit per node: whether an allowed item lies at or below it.
    live: Vec<Array<u32>>,
    /// The bits of `live` by edge number, for the levels at which a step has to check them.
    edges: Vec<Option<Words>>,
}

impl DeviceIndex {
    /// Prepares a filter that allows the items whose bit is set in `items`.
    ///
    /// [`Items::matching`](crate::catalog::Items::matching) makes such a mask from a condition, and
    /// [`Items::mask_of`](crate::catalog::Items::mask_of) from names.
    pub fn filter(&self, items: &PackedMask) -> Result<Filter, Error> {
        let index = self.index();
        if items.len() != index.items().len() {
            let message = format!(
                "the mask has {got} bits, but the index has {expected} items",
                expected = index.items().len(),
                got = items.len()
            );
            return Err(Error::mismatch(message));
        }
        let allowed = bytemuck::cast_slice(items.words());
        let mut live = vec![Array::default(); index.max_length()];
        for level in (0..live.len()).rev() {
            live[level] = match live.get(level + 1) {
                Some(below) if index.mirrors_parents(level + 1) => below.clone(),
                below => live_nodes(index, level, allowed, below.map(|bits| &**bits)).into(),
            };
        }
        let edges = |(level, live): (usize, &Array<u32>)| {
            let bits = match index.dense_stride(level) {
                _ if index.mirrors_parents(level) => return None,
                Some(stride) => by_cell(&index.levels()[level], live, stride).into(),
                None => live.clone(),
            };
            Some(Words::new(bits, self.device()))
        };
        let edges = live.iter().enumerate().map(edges).collect();
        Ok(Filter(Arc::new(Prepared { owner: self.clone(), items: items.clone(), live, edges })))
    }
}

impl Index {
    /// Whether each node of `level` has exactly the items of its parent below it. Whatever allowed
    /// the parent then allows the node, and nothing needs checking.
    pub(crate) fn mirrors_parents(&self, level: usize) -> bool {
        let levels = self.levels();
        level > 0 && levels[level].starts.is_identity() && levels[level - 1].item_range().is_empty()
    }
}

impl Filter {
    /// The allowed items.
    pub fn items(&self) -> &PackedMask {
        &self.0.items
    }

    pub(crate) fn suits(&self, index: &DeviceIndex) -> bool {
        self.0.owner.is(index)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn allows(&self, item: u32) -> bool {
        bit(bytemuck::cast_slice(self.0.items.words()), item)
    }

    /// Whether a node has an allowed item at or below it.
    pub(crate) fn is_live(&self, level: usize, position: u32) -> bool {
        bit(&self.0.live[level], position)
    }

    /// How many of the nodes at `positions` of `level` have an allowed item at or below them.
    /// Counting may stop once it is past `enough`.
    pub(crate) fn count_live(&self, level: usize, positions: Range<u32>, enough: usize) -> usize {
        let mut count = 0;
        for bits in pieces(&self.0.live[level], positions) {
            count += bits.count_ones() as usize;
            if count > enough {
                break;
            }
        }
        count
    }

    /// The memory that [`Self::count_live`] reads for a node.
    pub(crate) fn live_word(&self, level: usize, position: u32) -> &u32 {
        &self.0.live[level][position as usize / 32]
    }

    pub(crate) fn edges(&self, level: usize) -> Option<&Words> {
        self.0.edges[level].as_ref()
    }
}

#[inline]
fn bit(words: &[u32], i: u32) -> bool {
    words[i as usize / 32] >> (i % 32) & 1 == 1
}

/// The bits in `range`, up to 32 at a time.
#[inline]
fn pieces(words: &[u32], range: Range<u32>) -> impl Iterator<Item = u32> {
    range.clone().step_by(32).map(move |first| {
        let word = first as usize / 32;
        let pair = u64::from(words[word]) | u64::from(*words.get(word + 1).unwrap_or(&0)) << 32;
        (pair >> (first % 32) & ((1 << (range.end - first).min(32)) - 1)) as u32
    })
}

fn live_nodes(index: &Index, at: usize, allowed: &[u32], below: Option<&[u32]>) -> Vec<u32> {
    let (level, order) = (&index.levels()[at], index.order());
    let items = (!level.item_range().is_empty()).then(|| level.item_starts.view());
    let children = below.map(|live| (index.levels()[at + 1].starts.view(), live));
    let item_bits = |places: Range<u32>| {
        order[places.start as usize..places.end as usize].iter().map(|&item| bit(allowed, item))
    };

    let word = |word: u32| {
        let nodes = word * 32..(word * 32 + 32).min(level.len() as u32);
        // Each node has an item or a child. So where a level has only one of the two and the
        // counts match, they pair off in order and a word is done at once.
        let paired = |offsets: PackedView| {
            let span = offsets.get(nodes.start)..offsets.get(nodes.end);
            (span.len() == nodes.len()).then_some(span)
        };
        let at_once = match (items, children) {
            (Some(items), None) => paired(items).map(|places| to_word(item_bits(places))),
            (None, Some((starts, live))) => paired(starts).map(|span| pieces(live, span).sum()),
            _ => None,
        };
        at_once.unwrap_or_else(|| {
            to_word(nodes.clone().map(|node| {
                items.is_some_and(|items| item_bits(items.range(node)).any(|allowed| allowed))
                    | children.is_some_and(|(starts, live)| {
                        pieces(live, starts.range(node)).fold(0, |any, bits| any | bits) != 0
                    })
            }))
        })
    };
    (0..level.len().div_ceil(32) as u32).into_par_iter().with_min_len(1024).map(word).collect()
}

#[inline]
fn to_word(bits: impl Iterator<Item = bool>) -> u32 {
    bits.enumerate().fold(0, |word, (i, bit)| word | u32::from(bit) << i)
}

/// Lays a dense level's live nodes out like its validity bits.
fn by_cell(level: &Level, live: &[u32], stride: usize) -> Vec<u32> {
    let mut bits = vec![0; level.parents() * stride / 32];
    let (starts, tokens) = (level.starts.view(), level.tokens.view());
    bits.par_chunks_mut(stride / 32).enumerate().for_each(|(parent, row)| {
        for position in starts.range(parent as u32) {
            let token = tokens.get(position);
            row[token as usize / 32] |= u32::from(bit(live, position)) << (token % 32);
        }
    });
    bits
}
