//! The names and attributes of a catalogue's items.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    fmt,
    sync::{Arc, OnceLock},
};

use super::{
    MAX_ITEMS, PackedMask, Value,
    attribute::{Attribute, Cells, canonical_name},
    names::{Lookup, Names, NamesBuilder, row_number},
};
use crate::Error;

/// The name and the attributes of each item. Items are numbered from 0, in catalogue order.
///
/// Clones share their memory.
#[derive(Clone)]
pub struct Items {
    pub(super) names: Names,
    /// Sorted by name, and each with at least one value, so that equal rows have one form.
    pub(super) attributes: Arc<[Attribute]>,
    lookup: Arc<OnceLock<Lookup>>,
}

impl Items {
    pub(super) fn new(names: Names, mut attributes: Vec<Attribute>) -> Self {
        attributes.retain(|attribute| attribute.cells.has_values());
        attributes.sort_by(|a, b| a.name.cmp(&b.name));
        Self::from_sorted(names, attributes)
    }

    pub(super) fn from_sorted(names: Names, attributes: Vec<Attribute>) -> Self {
        Self { names, attributes: attributes.into(), lookup: Arc::default() }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// An item's name, or `None` past the last item.
    pub fn name(&self, item: u32) -> Option<Cow<'_, str>> {
        self.names.get(item as usize)
    }

    /// Finds the number of the item with exactly this name. The first call builds a lookup table of
    /// 8 bytes per item.
    pub fn find(&self, name: &str) -> Option<u32> {
        let item = match &self.names {
            Names::Numbered(len) => row_number(name).filter(|item| item < len),
            Names::Spelled(texts) => {
                // Built outside the cell: a rayon thread that waits inside it could pick up
                // another call to this function and deadlock.
                let lookup = self.lookup.get().unwrap_or_else(|| {
                    let lookup = Lookup::new(texts);
                    self.lookup.get_or_init(|| lookup)
                });
                lookup.find(texts, name)
            }
        };
        item.map(|item| item as u32)
    }

    /// The attributes' names, in lower case and sorted.
    pub fn attribute_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.attributes.iter().map(|attribute| attribute.name.as_str())
    }

    /// An item's value of the attribute `name`, or `None` if the value is missing or there is no
    /// such item or attribute. The case of `name` does not matter.
    pub fn attribute(&self, item: u32, name: &str) -> Option<Value<'_>> {
        self.cells(name)?.get(item as usize)
    }

    /// The name and value of each attribute that an item has.
    pub fn attributes(&self, item: u32) -> impl Iterator<Item = (&str, Value<'_>)> {
        self.attributes.iter().filter_map(move |attribute| {
            Some((attribute.name.as_str(), attribute.cells.get(item as usize)?))
        })
    }

    /// A mask in which the named items are set. An unknown name is an error.
    pub fn mask_of(
        &self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<PackedMask, Error> {
        let mut mask = PackedMask::all_clear(self.len());
        for name in names {
            let unknown =
                || Error::input(format!("no item is named {name:?}", name = name.as_ref()));
            mask.set(self.find(name.as_ref()).ok_or_else(unknown)? as usize, true)?;
        }
        Ok(mask)
    }

    /// Each item's value of one attribute, if there is such an attribute.
    #[cfg(feature = "retrieve")]
    pub(crate) fn column<'a>(
        &'a self,
        name: &str,
    ) -> Option<impl Fn(u32) -> Option<Value<'a>> + Sync + use<'a>> {
        self.cells(name).map(|cells| |item: u32| cells.get(item as usize))
    }

    pub(super) fn cells(&self, name: &str) -> Option<&Cells> {
        let find = |name: &str| self.attributes.binary_search_by(|a| a.name.as_str().cmp(name));
        let position = find(name).or_else(|_| find(&canonical_name(name))).ok()?;
        Some(&self.attributes[position].cells)
    }

    /// The chosen rows of each part, in order, in the form that reading those rows would give.
    pub(crate) fn gather(parts: &[(&Items, &[u32])]) -> Result<Items, Error> {
        match parts.iter().map(|(_, rows)| rows.len()).sum() {
            0 => return Err(Error::no_items()),
            1..=MAX_ITEMS => {}
            _ => return Err(Error::too_many_items()),
        }
        let mut names = NamesBuilder::default();
        for &(items, rows) in parts {
            for &row in rows {
                let past_end = || Error::past_the_end(row as _, items.len());
                names.push(&items.name(row).ok_or_else(past_end)?);
            }
        }
        let names = names.finish();
        names.check_distinct()?;
        let all: BTreeSet<_> = parts.iter().flat_map(|part| part.0.attribute_names()).collect();
        let attributes = all.into_iter().map(|name| {
            let parts: Vec<_> = parts.iter().map(|part| (part.0.cells(name), part.1)).collect();
            Attribute { name: name.into(), cells: Cells::gather(&parts) }
        });
        Ok(Self::new(names, attributes.collect()))
    }

    /// These items, plus the attributes that only `old` has. `twin` maps an item to the item of
    /// `old` that it replaces.
    pub(crate) fn inheriting(&self, old: &Self, twin: impl Fn(u32) -> Option<u32>) -> Self {
        let twins: Vec<_> = (0..self.len() as u32).map(twin).collect();
        let all: BTreeSet<_> = self.attribute_names().chain(old.attribute_names()).collect();
        let attributes = all.into_iter().map(|name| {
            let inherited = || twins.iter().map(|&twin| old.attribute(twin?, name));
            let cells = self.cells(name).cloned().unwrap_or_else(|| Cells::from_values(inherited));
            Attribute { name: name.into(), cells }
        });
        Self::new(self.names.clone(), attributes.collect())
    }
}

impl PartialEq for Items {
    fn eq(&self, other: &Self) -> bool {
        self.names == other.names && self.attributes == other.attributes
    }
}

impl fmt::Debug for Items {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let attributes: Vec<_> = self.attribute_names().collect();
        f.debug_struct("Items").field("len", &self.len()).field("attributes", &attributes).finish()
    }
}
