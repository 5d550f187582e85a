//! Makes files with wrong contents and a right checksum.

use std::collections::BTreeMap;

use safetensors::SafeTensors;
use serde_json::{Value, json};

/// A file taken apart.
#[derive(Clone)]
pub struct Forgery {
    pub metadata: Value,
    pub manifest: Value,
    /// Each array's type and bytes.
    pub arrays: BTreeMap<String, (String, Vec<u8>)>,
}

impl Forgery {
    pub fn of(bytes: &[u8]) -> Self {
        let file = SafeTensors::deserialize(bytes).unwrap();
        let mut arrays: BTreeMap<_, _> = (file.iter())
            .map(|(name, array)| (name.into(), (array.dtype().to_string(), array.data().to_vec())))
            .collect();
        arrays.remove("checksum");
        let manifest = serde_json::from_slice(&arrays.remove("manifest").unwrap().1).unwrap();
        let metadata = json!(SafeTensors::read_metadata(bytes).unwrap().1.metadata());
        Self { metadata, manifest, arrays }
    }

    pub fn set_words(&mut self, name: &str, words: &[u32]) {
        self.arrays.insert(name.into(), ("U32".into(), bytemuck::cast_slice(words).to_vec()));
    }

    /// Replaces a packed array of a level with plain 32-bit values.
    pub fn set_packed(&mut self, level: usize, name: &str, values: &[u32]) {
        self.manifest["levels"][level][name] = json!({"width": 32, "base": 0, "slope": 0});
        self.set_words(&format!("levels.{level}.{name}"), values);
    }

    /// Arrays go in the order of their names, so some end up misaligned.
    pub fn bytes(&self) -> Vec<u8> {
        let last = [("manifest", self.manifest.to_string().into_bytes()), ("checksum", vec![0; 4])];
        let arrays = self.arrays.iter().map(|(name, (dtype, bytes))| (&**name, &**dtype, bytes));
        let (mut header, mut data) = (json!({"__metadata__": self.metadata}), Vec::<u8>::new());
        for (name, dtype, bytes) in arrays.chain(last.iter().map(|(n, bytes)| (*n, "U8", bytes))) {
            let shape = [bytes.len() * 8 / dtype[1..].parse::<usize>().unwrap()];
            let offsets = [data.len(), data.len() + bytes.len()];
            header[name] = json!({"dtype": dtype, "shape": shape, "data_offsets": offsets});
            data.extend(bytes);
        }
        let header = header.to_string();
        sealed([&(header.len() as u64).to_le_bytes(), header.as_bytes(), &data].concat())
    }
}

/// Corrects the checksum.
pub fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let (covered, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(covered).to_le_bytes();
    bytes
}
