//! Which arrays an index is stored as, and the manifest that describes them.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    container::{Decoded, Encoded, NamedArray, words},
    fault::FileFault,
};
use crate::{
    catalog::{Items, ItemsSchema},
    index::{
        Checksum, Index, IndexBuilder, Parts, TransitionMatrix,
        level::Level,
        packed::{Packed, Packing},
    },
};

pub(super) const INDEX_FORMAT: &str = "burn-static index";
const MATRIX_FORMAT: &str = "burn-static transition matrix";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    settings: IndexBuilder,
    vocab_size: usize,
    dense_depth: usize,
    labels: BTreeMap<String, String>,
    levels: Vec<LevelShape>,
    items: ItemsSchema,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LevelShape {
    nodes: u32,
    max_branch: u32,
    max_token: u32,
    starts: Packing,
    tokens: Packing,
    kinds: Packing,
    item_starts: Packing,
}

impl Index {
    pub(super) fn encode(&self) -> Encoded {
        let parts = &*self.0;
        let (levels, mut arrays) = store_levels(&parts.matrix);
        let (items, item_arrays) = parts.items.to_arrays();
        arrays.push(words("order".into(), &parts.order));
        arrays.push(words("end_nodes".into(), &parts.end_nodes));
        arrays.extend(item_arrays);
        let manifest = Manifest {
            settings: parts.settings.clone(),
            vocab_size: parts.vocab_size,
            dense_depth: parts.dense_depth,
            labels: parts.labels.clone(),
            levels,
            items,
        };
        Encoded::new(INDEX_FORMAT, &manifest, arrays)
    }

    pub(super) fn decode(bytes: Bytes) -> Result<Self, FileFault> {
        let mut file = Decoded::new(INDEX_FORMAT, bytes)?;
        let manifest: Manifest = file.manifest()?;
        let order = file.words("order")?;
        let index = Self(Arc::new(Parts {
            settings: manifest.settings,
            vocab_size: manifest.vocab_size,
            dense_depth: manifest.dense_depth,
            labels: manifest.labels,
            matrix: load_levels(&manifest.levels, &mut file)?,
            items: Items::from_arrays(order.len(), &manifest.items, |name| file.take(name))?,
            end_nodes: file.words("end_nodes")?,
            order,
            checksum: Checksum(file.checksum.into()),
        }));
        file.finish()?;
        index.check_structure()?;
        Ok(index)
    }
}

impl TransitionMatrix {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let (levels, arrays) = store_levels(self);
        Encoded::new(MATRIX_FORMAT, &levels, arrays).to_vec()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self, FileFault> {
        let mut file = Decoded::new(MATRIX_FORMAT, Bytes::copy_from_slice(bytes))?;
        let matrix = load_levels(&file.manifest::<Vec<_>>()?, &mut file)?;
        file.finish()?;
        matrix.check()?;
        Ok(matrix)
    }
}

fn store_levels(matrix: &TransitionMatrix) -> (Vec<LevelShape>, Vec<NamedArray>) {
    let mut arrays = Vec::new();
    let store_level = |(at, level): (usize, &Level)| {
        let mut store = |name: &str, packed: &Packed| {
            arrays.push(words(format!("levels.{at}.{name}"), &packed.words));
            packed.packing
        };
        LevelShape {
            nodes: level.len() as u32,
            max_branch: level.max_branch,
            max_token: level.max_token,
            starts: store("starts", &level.starts),
            tokens: store("tokens", &level.tokens),
            kinds: store("kinds", &level.kinds),
            item_starts: store("item_starts", &level.item_starts),
        }
    };
    let shapes = matrix.levels.iter().enumerate().map(store_level).collect();
    (shapes, arrays)
}

/// Loads the trie's levels from the file. The result is not safe to read until it has been checked.
fn load_levels(shapes: &[LevelShape], file: &mut Decoded) -> Result<TransitionMatrix, String> {
    let mut levels = Vec::new();
    let (mut first_node, mut parents) = (1u32, 1usize);
    for (at, shape) in shapes.iter().enumerate() {
        let nodes = shape.nodes as usize;
        let mut load = |name: &str, len: usize, packing: Packing| {
            file.words(&format!("levels.{at}.{name}")).map(|words| Packed { len, packing, words })
        };
        levels.push(Level {
            first_node,
            starts: load("starts", parents.saturating_add(1), shape.starts)?,
            tokens: load("tokens", nodes, shape.tokens)?,
            kinds: load("kinds", nodes, shape.kinds)?,
            item_starts: load("item_starts", nodes.saturating_add(1), shape.item_starts)?,
            max_branch: shape.max_branch,
            max_token: shape.max_token,
        });
        (first_node, parents) = (first_node.saturating_add(shape.nodes), nodes);
    }
    Ok(TransitionMatrix { levels })
}
