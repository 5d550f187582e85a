//! A [`DenseMask`] as bytes: a list of its prefixes, in the container of an index.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    container::{Decoded, Encoded, words},
    fault::FileFault,
};
use crate::{Error, index::DenseMask};

const FORMAT: &str = "burn-static dense mask";
/// Pads a prefix that is shorter than the depth.
const NO_TOKEN: u32 = u32::MAX;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    vocab_size: usize,
    depth: usize,
}

impl DenseMask {
    /// The mask as bytes, with a format version and a checksum. Equal masks give equal bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut entries = Vec::new();
        for (mut prefix, state) in self.iter() {
            prefix.resize(self.depth(), NO_TOKEN);
            entries.push(state);
            entries.extend(prefix);
        }
        let manifest = Manifest { vocab_size: self.vocab_size(), depth: self.depth() };
        Encoded::new(FORMAT, &manifest, vec![words("entries".into(), &entries.into())]).to_vec()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote. Damaged bytes are an error.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut file = Decoded::new(FORMAT, Bytes::copy_from_slice(bytes))?;
        let Manifest { vocab_size, depth } = file.manifest().map_err(FileFault::from)?;
        let entries = file.words("entries").map_err(FileFault::from)?;
        file.finish().map_err(FileFault::from)?;

        let entries = entries.chunks_exact(depth.saturating_add(1));
        if !entries.remainder().is_empty() {
            return Err(FileFault::from(String::from("the last entry is incomplete")).into());
        }
        let prefixes = entries.map(|entry| {
            let padding = entry[1..].iter().rev().take_while(|&&token| token == NO_TOKEN).count();
            (&entry[1..entry.len() - padding], entry[0])
        });
        Self::from_prefixes(vocab_size, depth, prefixes)
    }
}
