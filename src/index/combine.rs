//! Set operations on the items of two indexes. Items are matched by name.

use rayon::prelude::*;

use super::{Index, sort::Keys};
use crate::{
    Error,
    catalog::{Catalog, Items, PackedMask},
};

/// # Combining indexes
///
/// Each result equals, byte for byte, a fresh build with the settings and labels of `self`, from
/// the surviving rows of `self` followed by the new rows. The exception is a number or date
/// attribute that becomes text, whose old spelling is not kept. Nothing is sorted again.
///
/// At least one item must remain, and both indexes must have the same labels. A label `K` may
/// differ if both have the same `K_fingerprint`, as two copies of one tokenizer do.
impl Index {
    /// Returns an index of the items in either index. An item in both must have the same ID in
    /// each, and keeps its attributes from `self`.
    pub fn union(&self, other: &Self) -> Result<Self, Error> {
        let (first, second, shared) = self.align(other)?;
        let new = shared.in_second.not();
        self.rebuild(vec![(first, self.every_item()), (second, new)])
    }

    /// Returns an index of the items of `self` that `other` also has, by name. An item in both must
    /// have the same ID in each.
    pub fn intersection(&self, other: &Self) -> Result<Self, Error> {
        let (first, _, shared) = self.align(other)?;
        self.rebuild(vec![(first, shared.in_first)])
    }

    /// Returns an index of the items of `self` that `other` lacks, by name. An item in both must
    /// have the same ID in each.
    pub fn difference(&self, other: &Self) -> Result<Self, Error> {
        let (first, _, shared) = self.align(other)?;
        self.rebuild(vec![(first, shared.in_first.not())])
    }

    /// Returns an index without the items that are set in `remove`, and with the items of `add`
    /// appended. An added item replaces any item of the same name, and inherits that item's values
    /// for the attributes that `add` does not have.
    ///
    /// [`Items::mask_of`] makes the mask from names.
    pub fn update(&self, add: Option<&Self>, remove: Option<&PackedMask>) -> Result<Self, Error> {
        let mut kept = self.every_item();
        if let Some(remove) = remove {
            kept = kept.and(&remove.not())?;
        }
        let Some(add) = add else { return self.rebuild(vec![(Rows::of(self)?, kept)]) };
        self.check_labels(add)?;
        let twin = |item| {
            let twin = self.items().find(&add.items().name(item)?);
            twin.filter(|&twin| kept.get(twin as usize))
        };
        let Rows { catalog, sorted } = Rows::of(add)?;
        let catalog = catalog.with_items(add.items().inheriting(self.items(), twin));
        let kept = kept.and(&Shared::between(self.items(), add.items())?.in_first.not())?;
        self.rebuild(vec![(Rows::of(self)?, kept), (Rows { catalog, sorted }, add.every_item())])
    }

    /// Finds the items that were added, removed or given another ID since the `old` index.
    pub fn changes_since(&self, old: &Self) -> Result<Changes, Error> {
        let shared = Shared::between(old.items(), self.items())?;
        let mut moved = PackedMask::all_clear(self.items().len());
        for (_, item) in shared.conflicts(&old.to_catalog()?, &self.to_catalog()?) {
            moved.set(item, true)?;
        }
        Ok(Changes { added: shared.in_second.not(), removed: shared.in_first.not(), moved })
    }

    fn every_item(&self) -> PackedMask {
        PackedMask::all_set(self.items().len())
    }

    fn check_labels(&self, other: &Self) -> Result<(), Error> {
        let mut keys = self.labels().chain(other.labels()).map(|(key, _)| key);
        let has_same_fingerprint = |key: &str| {
            let key = format!("{key}_fingerprint");
            self.label(&key).is_some() && self.label(&key) == other.label(&key)
        };
        let differs =
            |key: &&str| self.label(key) != other.label(key) && !has_same_fingerprint(key);
        keys.find(differs).map_or(Ok(()), |key| {
            let [first, second] = [self, other].map(|index| index.label(key));
            let message = format!(
                "the label {key:?} is {} in the first index and {} in the second",
                show_label(first),
                show_label(second)
            );
            Err(Error::mismatch(message))
        })
    }

    /// The rows of both indexes and the names that they share, if they agree on each.
    fn align(&self, other: &Self) -> Result<(Rows, Rows, Shared), Error> {
        self.check_labels(other)?;
        let (first, second) = rayon::join(|| Rows::of(self), || Rows::of(other));
        let (first, second) = (first?, second?);
        let shared = Shared::between(self.items(), other.items())?;
        if let Some((a, b)) = shared.conflicts(&first.catalog, &second.catalog).next() {
            let message = format!(
                "item {item:?} has the ID {first:?} in the first index and {second:?} in the \
                 second",
                item = self.items().name(a as u32).unwrap_or_default(),
                first = first.catalog.ids().get(a),
                second = second.catalog.ids().get(b)
            );
            return Err(Error::mismatch(message));
        }
        Ok((first, second, shared))
    }

    /// Builds the index of the rows of each part that are set in its mask.
    fn rebuild(&self, parts: Vec<(Rows, PackedMask)>) -> Result<Self, Error> {
        let (catalog, runs) = concatenate(parts)?;
        let merged = |keys: &Keys| merge_runs(keys, runs);
        let index = self.0.settings.build_with(&catalog, merged)?;
        Ok(self.labels().fold(index, |index, (key, value)| index.with_label(key, value)))
    }
}

/// How one edition of an index differs from an earlier one, from [`Index::changes_since`].
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// A mask over the new index's items, set where the name is new.
    pub added: PackedMask,
    /// A mask over the old index's items, set where the name is gone.
    pub removed: PackedMask,
    /// A mask over the new index's items, set where the ID has changed.
    pub moved: PackedMask,
}

/// An index as its catalogue.
struct Rows {
    catalog: Catalog,
    /// The items in the order of their IDs.
    sorted: Vec<u32>,
}

impl Rows {
    fn of(index: &Index) -> Result<Self, Error> {
        index.unfold().map(|(catalog, sorted)| Self { catalog, sorted })
    }
}

/// The names that two sets of items have in common.
struct Shared {
    /// Each name's item in the first set and in the second.
    pairs: Vec<(u32, u32)>,
    in_first: PackedMask,
    in_second: PackedMask,
}

impl Shared {
    fn between(first: &Items, second: &Items) -> Result<Self, Error> {
        // The first `find` builds a lookup table. Build it here, before each thread builds its own.
        first.find("");
        let pair = |item: u32| Some((first.find(&second.name(item)?)?, item));
        let pairs: Vec<_> = (0..second.len() as u32).into_par_iter().filter_map(pair).collect();
        let [mut in_first, mut in_second] = [first, second].map(|i| PackedMask::all_clear(i.len()));
        for &(a, b) in &pairs {
            in_first.set(a as usize, true)?;
            in_second.set(b as usize, true)?;
        }
        Ok(Self { pairs, in_first, in_second })
    }

    /// The pairs whose IDs differ.
    fn conflicts(&self, first: &Catalog, second: &Catalog) -> impl Iterator<Item = (usize, usize)> {
        let pairs = self.pairs.iter().map(|&(a, b)| (a as usize, b as usize));
        pairs.filter(|&(a, b)| first.ids().get(a) != second.ids().get(b))
    }
}

/// The kept rows as one catalogue, and for each part its items there, in the order of their IDs.
fn concatenate(parts: Vec<(Rows, PackedMask)>) -> Result<(Catalog, Vec<Vec<u32>>), Error> {
    let kept: Vec<Vec<u32>> =
        parts.iter().map(|(_, keep)| keep.ones().map(|row| row as u32).collect()).collect();
    if kept.iter().all(Vec::is_empty) {
        return Err(Error::input("no item would be left, and an index needs at least one"));
    }
    let chosen = || parts.iter().map(|(rows, _)| &rows.catalog).zip(&kept);
    let items: Vec<_> = chosen().map(|(catalog, rows)| (catalog.items(), &rows[..])).collect();
    let ids = chosen().flat_map(|(c, rows)| rows.iter().map(|&row| c.ids().get(row as usize)));
    let (items, ids) = rayon::join(|| Items::gather(&items), || Catalog::from_ids(ids));

    let mut next_item = 0..;
    let renumber = |((rows, _), kept): (&(Rows, PackedMask), &Vec<u32>)| {
        let mut items = vec![u32::MAX; rows.sorted.len()];
        kept.iter().zip(&mut next_item).for_each(|(&row, item)| items[row as usize] = item);
        let sorted = rows.sorted.par_iter().map(|&row| items[row as usize]);
        sorted.filter(|&item| item != u32::MAX).collect()
    };
    Ok((ids?.with_items(items?), parts.iter().zip(&kept).map(renumber).collect()))
}

/// The keys of all the items in `runs`, each of which is sorted.
fn merge_runs(keys: &Keys, runs: Vec<Vec<u32>>) -> Vec<u128> {
    let mut merged = Vec::with_capacity(runs.iter().map(Vec::len).sum());
    for run in runs {
        let mut earlier = merged.len();
        merged.par_extend(run.par_iter().map(|&item| keys.of(item as usize)));
        if earlier == 0 {
            continue;
        }
        // From the back, so that only the new run needs a copy.
        let (new, mut place) = (merged[earlier..].to_vec(), merged.len());
        for key in new.into_iter().rev() {
            while earlier > 0 && keys.precedes(key, merged[earlier - 1]) {
                (earlier, place) = (earlier - 1, place - 1);
                merged[place] = merged[earlier];
            }
            place -= 1;
            merged[place] = key;
        }
    }
    merged
}

fn show_label(value: Option<&str>) -> String {
    value.map_or("unset".into(), |value| format!("{:?}", format!("{value:.200}")))
}
