//! Semantic IDs from embeddings, by residual k-means.

#[cfg(feature = "checkpoints")]
mod embedder;
mod embeddings;
mod file;
mod kmeans;

use std::{
    collections::{HashMap, HashSet},
    fmt, iter,
    path::Path,
};

use burn::tensor::Device;
#[cfg(feature = "checkpoints")]
pub use embedder::Embedder;
use embeddings::TextModel;
pub use embeddings::{EmbeddingOptions, Embeddings};

use crate::{Catalog, Error, atomic_file, error::within, table::formula};
use kmeans::Centroids;

/// If at least this many known items get other codes, and they are the majority, the embedding
/// model has probably changed.
const FEWEST_TELLING: usize = 10;

/// Fits [`Codebooks`] by residual k-means. The first level clusters the embeddings, and each later
/// level clusters the residuals of the level before.
///
/// ```no_run
/// use burn_static::{Backend, train::{Embeddings, Quantizer}};
///
/// let (embeddings, device) = (Embeddings::read("items.npy")?, Backend::default().device()?);
/// let mut codebooks = Quantizer::new().codes(64).fit(&embeddings, &device)?;
/// let assignment = codebooks.assign(&embeddings, &device)?;
/// codebooks.save("codebooks.safetensors")?; // first, so that no ID can be given twice
/// assignment.save_csv("items.csv")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Quantizer {
    levels: usize,
    codes: Option<usize>,
    seed: u64,
}

impl Default for Quantizer {
    fn default() -> Self {
        Self { levels: 3, codes: None, seed: 0 }
    }
}

impl Quantizer {
    /// Creates a quantiser with three levels, the default codebook size and seed 0.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the number of codebooks, from 1 to 16. An ID has one more code than this, which tells
    /// apart items whose other codes are equal.
    pub fn levels(self, levels: usize) -> Self {
        Self { levels, ..self }
    }

    /// Sets the size of each codebook, from 1 to 4,096 and at most the number of items. The default
    /// is the power of two at or above the square root of the number of items, up to 256.
    pub fn codes(self, codes: usize) -> Self {
        Self { codes: Some(codes), ..self }
    }

    /// Sets the seed. On one backend and machine, the same seed and data give the same codebooks.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Fits codebooks to `embeddings`. No item has an ID until `Codebooks::assign` is called.
    pub fn fit(&self, embeddings: &Embeddings, device: &Device) -> Result<Codebooks, Error> {
        let items = embeddings.items().len();
        let root = (items as f64).sqrt().ceil() as usize;
        let codes = self.codes.unwrap_or(root.next_power_of_two().min(256).min(items));
        for (name, got, limit) in [
            ("the number of levels", self.levels, 16),
            ("the number of codes", codes, items.min(4096)),
        ] {
            within(name, got, 1, limit)?;
        }
        let centroids = Centroids::fit(embeddings, [self.levels, codes], self.seed, device)?;
        Ok(Codebooks {
            centroids,
            text_model: embeddings.text_model.clone(),
            names: Vec::new(),
            ids: Vec::new(),
        })
    }
}

/// The k-means centroids of each level, and a record of every ID assigned with them.
#[derive(Clone)]
pub struct Codebooks {
    centroids: Centroids,
    text_model: Option<TextModel>,
    names: Vec<String>,
    /// `[names, levels + 1]`
    ids: Vec<u32>,
}

/// The result of assigning IDs to embeddings: a catalogue and some statistics.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Assignment {
    /// The items, with their attributes and IDs.
    pub catalog: Catalog,
    /// The number of items that had no ID before.
    pub new_items: usize,
    /// The number of items that kept their ID although their embedding maps to other codes.
    pub moved_items: usize,
    /// The number of items whose last code is above 0, because an earlier item shares all their
    /// other codes.
    pub collisions: usize,
    /// How these embeddings use each codebook.
    pub levels: Vec<CodebookUse>,
}

/// Statistics on how a set of embeddings uses one codebook.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct CodebookUse {
    /// The number of codes in the codebook.
    pub codes: usize,
    /// The number of codes that at least one item has.
    pub used: usize,
    /// The number of items that have the commonest code.
    pub largest: usize,
    /// The share of the embeddings' variance that is left after this level.
    pub residual: f64,
}

impl Codebooks {
    /// The hub name or the folder of the model that embedded the items' text, if this crate ran it.
    pub fn embedding_model(&self) -> Option<&str> {
        self.text_model.as_ref().map(|model| &*model.name)
    }

    /// Gives each item its ID: the nearest centroid at each level, then a counter that
    /// distinguishes it from earlier items with the same codes. An item whose name already has an
    /// ID keeps it, and no ID is given twice. The codebooks record the IDs, so [`save`](Self::save)
    /// them afterwards.
    pub fn assign(
        &mut self,
        embeddings: &Embeddings,
        device: &Device,
    ) -> Result<Assignment, Error> {
        let ([levels, _, expected], got) = (self.centroids.shape, embeddings.dimensions());
        if got != expected {
            return Err(Error::mismatch(format!(
                "the codebooks are for embeddings of {expected} numbers, and these have {got}"
            )));
        }
        if let (Some(own), Some(other)) = (&self.text_model, &embeddings.text_model)
            && !own.is_same(other)
        {
            let message = format!(
                "the codebooks were made with {expected}, and {got} now gives other embeddings: \
                 name that model, at that revision, with --embed",
                expected = own.name,
                got = other.name
            );
            return Err(Error::mismatch(message));
        }
        let (codes, residuals) = self.centroids.encode(embeddings, device)?;
        let old = || self.ids.chunks(levels + 1);
        let known: HashMap<&str, &[u32]> =
            self.names.iter().map(String::as_str).zip(old()).collect();
        let mut taken = HashMap::<&[u32], u32>::new();
        for id in old() {
            let next = taken.entry(&id[..levels]).or_default();
            *next = id[levels].saturating_add(1).max(*next);
        }

        let items = embeddings.items();
        let (mut ids, mut new_names, mut new_ids, mut moved) = (vec![], vec![], vec![], 0);
        for (item, codes) in (0..).zip(codes.chunks(levels)) {
            let name = items.name(item).unwrap_or_default();
            if let Some(&id) = known.get(&*name) {
                moved += usize::from(&id[..levels] != codes);
                ids.extend_from_slice(id);
                continue;
            }
            let counter = taken.entry(codes).or_default();
            let id = codes.iter().copied().chain([*counter]);
            ids.extend(id.clone());
            new_ids.extend(id);
            new_names.push(name.into_owned());
            *counter = counter.saturating_add(1);
        }
        let known = items.len() - new_names.len();
        if embeddings.is_numbered && 2 * moved > known {
            return Err(Error::mismatch(format!(
                "{moved} of {known} rows are not the items that had these numbers before: name \
                 the items, or put new rows after the old ones"
            )));
        }
        // A few items may have been described anew.
        if 2 * moved > known && moved >= FEWEST_TELLING && !new_names.is_empty() {
            return Err(Error::mismatch(format!(
                "{moved} of {known} known items now have other codes: embed new items with the \
                 model that the codebooks were made with"
            )));
        }

        let usage = |(level, residual)| {
            let mut counts = vec![0; self.centroids.shape[1]];
            codes.iter().skip(level).step_by(levels).for_each(|&code| counts[code as usize] += 1);
            let (used, largest) = (counts.iter().filter(|&&n| n > 0).count(), counts.iter().max());
            CodebookUse { codes: counts.len(), used, largest: *largest.unwrap_or(&0), residual }
        };
        let assignment = Assignment {
            new_items: new_names.len(),
            moved_items: moved,
            collisions: ids.chunks(levels + 1).filter(|id| id[levels] > 0).count(),
            levels: residuals.into_iter().enumerate().map(usage).collect(),
            catalog: Catalog::from_flat(ids, levels + 1)?.with_items(items.clone()),
        };
        // The same model may have moved to another folder.
        if let (Some(own), Some(other)) = (&mut self.text_model, &embeddings.text_model) {
            own.name.clone_from(&other.name);
        }
        self.names.extend(new_names);
        self.ids.extend(new_ids);
        Ok(assignment)
    }

    fn is_consistent(&self) -> bool {
        let width = self.centroids.shape[0] + 1;
        self.ids.len() == self.names.len() * width
            && self.names.iter().collect::<HashSet<_>>().len() == self.names.len()
            && self.ids.chunks(width).collect::<HashSet<_>>().len() == self.names.len()
    }
}

impl fmt::Debug for Codebooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shape, items) = (self.centroids.shape, self.names.len());
        f.debug_struct("Codebooks").field("shape", &shape).field("items", &items).finish()
    }
}

impl Assignment {
    /// Writes the catalogue as CSV, with the columns `item_id`, `semantic_id` and then the
    /// attributes. An attribute with either of those names gets the prefix `old_`. An existing file
    /// is replaced only if it begins with those two columns.
    pub fn save_csv(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let (path, items) = (path.as_ref(), self.catalog.items());
        Self::check_replaceable(path)?;
        let columns: Vec<_> = items.attribute_names().collect();
        let row = |item| {
            let codes = self.catalog.id(item).unwrap_or_default();
            let id = Vec::from_iter(codes.iter().map(u32::to_string)).join(" ");
            let cell = |name: &&str| items.attribute(item, name).map(|cell| cell.to_string());
            let cells = columns.iter().map(|name| cell(name).unwrap_or_default());
            Vec::from_iter(
                [items.name(item).unwrap_or_default().into(), id].into_iter().chain(cells),
            )
        };
        let rows = || iter::once(header(&columns)).chain((0..items.len() as u32).map(row));
        // The `csv` crate quotes only for its own separator, or else every cell.
        let quotes = match rows().flatten().any(|cell| formula::has_separator(&cell)) {
            true => csv::QuoteStyle::Always,
            false => csv::QuoteStyle::Necessary,
        };
        let written = atomic_file::write(path, |out| {
            let mut csv = csv::WriterBuilder::new().quote_style(quotes).from_writer(out);
            for row in rows() {
                csv.write_record(row.iter().map(|cell| formula::guarded(cell)))?;
            }
            csv.flush()
        });
        written.map_err(Error::writing(path))
    }

    /// Fails if [`save_csv`](Self::save_csv) would refuse to replace what is at `path`.
    #[doc(hidden)]
    pub fn check_replaceable(path: &Path) -> Result<(), Error> {
        let is_ours = |start: &[u8]| {
            start.starts_with(b"item_id,semantic_id")
                || start.starts_with(br#""item_id","semantic_id""#)
        };
        atomic_file::check_replaceable(path, "a catalogue that `ids` wrote", is_ours)
            .map_err(Error::writing(path))
    }
}

fn header(attributes: &[&str]) -> Vec<String> {
    let mut header = Vec::from(["item_id", "semantic_id"].map(String::from));
    for &attribute in attributes {
        let mut name = attribute.to_owned();
        while header.contains(&name) || (name != attribute && attributes.contains(&&*name)) {
            name.insert_str(0, "old_");
        }
        header.push(name);
    }
    header
}
