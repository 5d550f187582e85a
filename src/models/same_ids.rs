//! Whether an index gives items the IDs that a model has learned for them.

use crate::{Error, Index};

/// So many evenly spread items tell whether a larger index suits the model.
const CHECKED_ITEMS: usize = 1 << 16;
/// Each item that has moved is one that the model looks for in the wrong place.
const MOVED_ONE_IN: usize = 50;

/// Some items of an index do not have codes that the model knows them by.
#[derive(Debug)]
pub(crate) struct OtherIds {
    pub foreign: usize,
    pub compared: usize,
    pub example: String,
}

impl From<OtherIds> for Error {
    fn from(OtherIds { foreign, compared, example }: OtherIds) -> Self {
        Self::mismatch(format!(
            "{foreign} of {compared} items, such as {example:?}, have codes other than those the \
             model learned: make IDs with the same codebooks, or train again"
        ))
    }
}

/// A few of the items that both have may have another ID in `index`.
pub(crate) fn check(learned: &Index, index: &Index) -> Result<(), Error> {
    if learned.is(index) {
        return Ok(());
    }
    // The smaller one's items are the likelier to be in both.
    let (smaller, larger) = match learned.items().len() <= index.items().len() {
        true => (learned, index),
        false => (index, learned),
    };
    let has_moved = |item| Some(smaller.id(item) != larger.id(same_item(smaller, item, larger)?));
    match count(smaller, has_moved) {
        Some(found)
            if found.are_most() || found.foreign > (found.compared / MOVED_ONE_IN).max(1) =>
        {
            Err(found.into())
        }
        _ => Ok(()),
    }
}

impl OtherIds {
    pub fn are_most(&self) -> bool {
        2 * self.foreign > self.compared
    }
}

/// `is_foreign` gives `None` for an item that does not count. The result is `None` if none is.
pub(crate) fn count(index: &Index, is_foreign: impl Fn(u32) -> Option<bool>) -> Option<OtherIds> {
    let items = index.items().len() as u64;
    let checked = items.min(CHECKED_ITEMS as u64);
    let (mut compared, mut foreign, mut first) = (0, 0, None);
    for item in (0..checked).map(|at| (at * items / checked) as u32) {
        let Some(is_foreign) = is_foreign(item) else { continue };
        compared += 1;
        foreign += usize::from(is_foreign);
        first = first.or(is_foreign.then_some(item));
    }
    Some(OtherIds { foreign, compared, example: index.items().name(first?)?.into() })
}

/// The number in `index` of an item of `catalog`.
pub(crate) fn same_item(catalog: &Index, item: u32, index: &Index) -> Option<u32> {
    if index.is(catalog) { Some(item) } else { index.items().find(&catalog.items().name(item)?) }
}
