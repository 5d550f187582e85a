//! What `model.safetensors` holds. It is one file, so that its parts are replaced together.

use std::sync::Arc;

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::{
    FitOn,
    counts::{Blend, Counts},
    followers::Followers,
    items::ItemTable,
    network::{Network, Shape},
    vectors::Vectors,
    visit::{ITEM_FEATURES, Sales, Scorer, Visits},
};
#[cfg(feature = "train")]
use crate::models::weights::Array;
use crate::{
    Index,
    catalog::Date,
    models::{
        dropout::random,
        weights::{self, File},
    },
};

const ITEMS: &str = "items";
const NUMBERS: &str = "item_numbers";
const FOLLOWERS: [&str; 3] = ["followers.starts", "followers.items", "followers.counts"];
const NEIGHBOURS: [&str; 3] = ["neighbours.starts", "neighbours.items", "neighbours.weights"];
const SALES: &str = "visits.sales";
const SCORER: &str = "visits.scorer";

/// All that training gives.
pub(crate) struct Saved {
    pub network: Network,
    pub items: ItemTable,
    /// Weights of version 1 have none.
    pub counts: Option<Counts>,
    /// Present if the log had dates.
    pub visits: Option<Visits>,
    /// The last day of the logs that the weights have learned, if all of them had dates.
    pub last_day: Option<Date>,
    pub fitted_on: FitOn,
    /// The hash of the file and of the shape that it was read with, if the model came from a file.
    pub checksum: Option<blake3::Hash>,
}

/// The file's metadata. In version 1 that is the catalogue's version alone, and no JSON.
#[derive(Serialize, Deserialize)]
struct Note {
    catalog: String,
    fitted_on: FitOn,
    counts: Option<Blend>,
    last_day: Option<Date>,
}

impl Note {
    fn of(bytes: &[u8]) -> Result<Self, String> {
        let text = weights::note(bytes)?;
        match text.starts_with('{') {
            true => serde_json::from_str(&text).map_err(|error| error.to_string()),
            false => {
                Ok(Self { catalog: text, fitted_on: FitOn::Train, counts: None, last_day: None })
            }
        }
    }
}

impl Saved {
    pub fn from_bytes(
        bytes: &[u8],
        shape: Shape,
        catalog: &Index,
        device: &Device,
    ) -> Result<Self, String> {
        let (note, mut file) = (Note::of(bytes)?, File::new(bytes)?);
        if note.catalog != catalog.version() {
            return Err("it was trained on another catalogue".into());
        }
        let numbers = match note.counts {
            Some(_) => file.take_list(NUMBERS)?,
            None => (0..catalog.items().len() as u32).collect(),
        };
        let values = file.take(ITEMS, &[numbers.len(), shape.width])?;
        let items = ItemTable::new(numbers, Vectors { width: shape.width, values }, catalog)?;
        let counts = match note.counts {
            Some(blend) => Some(read_counts(&mut file, blend, items.numbers.len())?),
            None => None,
        };
        let visits = file.has(SCORER).then(|| read_visits(&mut file, items.numbers.len()));
        let (visits, last_day) = (visits.transpose()?, note.last_day);
        let mut network = Network::new(shape, &mut random(0, "weights", 0), device);
        weights::load(&mut network, file.rest(|name| Some(name.into()))?)?;
        let history = (shape.history as u64).to_le_bytes();
        let checksum = Some(blake3::Hasher::new().update(&history).update(bytes).finalize());
        Ok(Self { network, items, counts, visits, last_day, fitted_on: note.fitted_on, checksum })
    }

    #[cfg(feature = "train")]
    pub fn fitted_on(bytes: &[u8]) -> Result<FitOn, String> {
        Ok(Note::of(bytes)?.fitted_on)
    }
}

fn read_counts(file: &mut File, blend: Blend, items: usize) -> Result<Counts, String> {
    let followers = read_followers(file, FOLLOWERS)?;
    let is_negative = followers.counts.iter().any(|&count| count < 0.0);
    if !followers.is_sound(items) || is_negative || !blend.is_sound() {
        return Err("its counts, or their settings, are out of range".into());
    }
    Ok(Counts::new(Arc::new(followers), blend))
}

fn read_visits(file: &mut File, items: usize) -> Result<Visits, String> {
    let features: Vec<f32> = file.take(SALES, &[items, ITEM_FEATURES])?;
    let weights: Vec<f32> = file.take(SCORER, &[Scorer::WEIGHTS])?;
    let neighbours = read_followers(file, NEIGHBOURS)?;
    if !neighbours.is_sound(items) || !features.iter().chain(&weights).all(|it| it.is_finite()) {
        return Err("what it knows of visits is out of range".into());
    }
    let sales = Sales { items: bytemuck::pod_collect_to_vec(&features), neighbours };
    Ok(Visits::new(sales, *bytemuck::from_bytes(bytemuck::cast_slice(&weights))))
}

fn read_followers(
    file: &mut File,
    [starts, items, counts]: [&str; 3],
) -> Result<Followers, String> {
    Ok(Followers {
        starts: file.take_list(starts)?,
        items: file.take_list(items)?,
        counts: file.take_list(counts)?,
    })
}

/// A [`Saved`] to write, from parts that stay where they are.
#[cfg(feature = "train")]
pub(crate) struct Saving<'a> {
    pub network: &'a Network,
    pub items: &'a ItemTable,
    pub followers: &'a Followers,
    pub blend: Blend,
    pub visits: Option<&'a Visits>,
    pub last_day: Option<Date>,
    pub fitted_on: FitOn,
}

#[cfg(feature = "train")]
impl Saving<'_> {
    pub fn to_bytes(&self, catalog: &Index) -> Result<Vec<u8>, String> {
        let Self { network, items, followers, blend, visits, last_day, fitted_on } = *self;
        let note = Note { catalog: catalog.version(), fitted_on, counts: Some(blend), last_day };
        let note = serde_json::to_string(&note).map_err(|error| error.to_string())?;
        let mut arrays = vec![
            Array::matrix(ITEMS, &items.embeddings.values, items.embeddings.width),
            Array::list(NUMBERS, &items.numbers),
        ];
        arrays.extend(arrays_of(followers, FOLLOWERS));
        if let Some(Visits { sales, scorer, .. }) = visits {
            arrays.push(Array::matrix(SALES, sales.items.as_flattened(), ITEM_FEATURES));
            arrays.push(Array::list(
                SCORER,
                bytemuck::cast_slice::<_, f32>(std::slice::from_ref(scorer)),
            ));
            arrays.extend(arrays_of(&sales.neighbours, NEIGHBOURS));
        }
        weights::to_bytes(network, &note, arrays)
    }
}

#[cfg(feature = "train")]
fn arrays_of<'a>(followers: &'a Followers, names: [&'static str; 3]) -> [Array<'a>; 3] {
    [
        Array::list(names[0], &followers.starts),
        Array::list(names[1], &followers.items),
        Array::list(names[2], &followers.counts),
    ]
}
