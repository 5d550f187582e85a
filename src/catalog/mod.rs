//! Items, their IDs and their attributes.

mod attribute;
mod condition;
mod counting;
mod error;
mod ids;
mod items;
mod mask;
mod name_list;
mod names;
mod options;
mod read;
mod serialized;
mod stored;
mod texts;

pub use crate::table::{
    AttributeType, ColumnReport, ColumnRole, Date, Format, MAX_ROW_BYTES, ReadError, ReadErrorKind,
    ReadReport, ReadWarning, Value,
    cell::{DateOrder, DecimalMark},
};
#[cfg(feature = "train")]
pub(crate) use counting::renumber;
pub(crate) use ids::Ids;
pub use items::Items;
pub use mask::PackedMask;
pub use options::ReadOptions;
pub use read::Attributes;
#[cfg(feature = "text")]
pub(crate) use read::TextCatalog;
#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(crate) use read::descriptions;
#[cfg(feature = "train")]
pub(crate) use read::{spelling, usual, vectors};
pub(crate) use stored::ItemsSchema;

use ids::IdsBuilder;
use names::{Names, NamesBuilder};

use crate::Error;

/// The most tokens in one ID.
pub(crate) const MAX_ID_LENGTH: usize = 1024;
/// Every token is below this.
pub(crate) const MAX_VOCAB_SIZE: usize = 1 << 24;
/// The most items in one catalogue.
pub(crate) const MAX_ITEMS: usize = 1_000_000_000;

/// A list of items, each with a unique name and an ID, which is a sequence of tokens.
///
/// A catalogue has at least one item, and no empty ID. IDs may differ in length, be a prefix of
/// one another, or be shared by several items.
///
/// ```
/// use burn_static::Catalog;
///
/// let typed = Catalog::from_items([("mug", [0, 1]), ("pen", [2, 2])])?;
/// assert_eq!(typed.id(1), Some(&[2, 2][..]));
///
/// let read = Catalog::read("data/online-retail/items.csv")?;
/// assert!(read.items().attribute(0, "title").is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Catalog {
    ids: Ids,
    items: Items,
    warnings: Vec<ReadWarning>,
    /// `None` unless it was read from a file.
    report: Option<ReadReport>,
}

impl Catalog {
    /// Creates a catalogue whose items are named by their row: `"0"`, `"1"` and so on.
    pub fn from_ids(ids: impl IntoIterator<Item = impl AsRef<[u32]>>) -> Result<Self, Error> {
        let mut builder = IdsBuilder::default();
        for id in ids {
            builder.push(id.as_ref())?;
        }
        builder.finish().map(Self::numbered)
    }

    /// Like [`from_ids`](Self::from_ids), for IDs of one `length` laid end to end. Copies nothing.
    pub fn from_flat(tokens: Vec<u32>, length: usize) -> Result<Self, Error> {
        Ids::from_flat(tokens, length).map(Self::numbered)
    }

    /// Creates a catalogue from names and their IDs. No name may be empty or appear twice.
    pub fn from_items(
        items: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u32]>)>,
    ) -> Result<Self, Error> {
        let (mut ids, mut names) = (IdsBuilder::default(), NamesBuilder::default());
        for (name, id) in items {
            ids.push(id.as_ref())?;
            names.push(name.as_ref());
        }
        let (ids, names) = (ids.finish()?, names.finish());
        names.check_distinct()?;
        Self::from_parts(ids, Items::new(names, Vec::new()))
    }

    pub(crate) fn from_parts(ids: Ids, items: Items) -> Result<Self, Error> {
        if ids.len() != items.len() {
            let message = format!(
                "expected an ID for each of {expected} items, got {got}",
                expected = items.len(),
                got = ids.len()
            );
            return Err(Error::mismatch(message));
        }
        Ok(Self { ids, items, warnings: Vec::new(), report: None })
    }

    fn numbered(ids: Ids) -> Self {
        let items = Items::new(Names::Numbered(ids.len()), Vec::new());
        Self { ids, items, warnings: Vec::new(), report: None }
    }

    /// The number of items, at least 1.
    #[expect(clippy::len_without_is_empty, reason = "a catalogue is never empty")]
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// The ID of an item, or `None` past the last one.
    #[inline]
    pub fn id(&self, item: u32) -> Option<&[u32]> {
        ((item as usize) < self.len()).then(|| self.ids.get(item as usize))
    }

    /// The items' names and attributes.
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// The same IDs for other items, of which there must be as many.
    pub(crate) fn with_items(self, items: Items) -> Self {
        Self { items, ..self }
    }

    /// The warnings about the file that the catalogue was read from.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// How the catalogue's file was read, or `None` if the catalogue was made in memory.
    pub fn report(&self) -> Option<&ReadReport> {
        self.report.as_ref()
    }

    pub(crate) fn ids(&self) -> &Ids {
        &self.ids
    }
}

/// Catalogues are equal if their items and IDs are, however they were read.
impl PartialEq for Catalog {
    fn eq(&self, other: &Self) -> bool {
        self.ids == other.ids && self.items == other.items
    }
}
