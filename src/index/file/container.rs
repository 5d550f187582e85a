//! A safetensors file of flat arrays, with a format name, a version and a checksum.
//!
//! The header is written here because the `safetensors` crate orders metadata by a random hash, and
//! equal content must give equal bytes.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    io::{self, Write},
};

use bytemuck::Pod;
use bytes::Bytes;
use crc32fast::Hasher;
use rayon::prelude::*;
use safetensors::{
    Dtype,
    tensor::{Metadata, TensorInfo},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::fault::FileFault;
use crate::array::Array;

/// The format version that this release writes, and the newest that it reads.
const VERSION: u32 = 1;

/// The header's length comes first, in this many bytes.
const LENGTH_BYTES: usize = 8;
/// The limit of the safetensors format.
const MAX_HEADER: u64 = 100_000_000;
/// How every header starts, which tells a damaged file from one of another kind.
const OPENING: &[u8] = br#"{"__metadata__":{"format":"burn-static"#;
const MANIFEST: &str = "manifest";
const CHECKSUM: &str = "checksum";
const CHECKSUM_BYTES: usize = 4;

pub(super) type NamedArray = (String, Dtype, Bytes);

/// Whether `bytes` begin like one of this crate's files, damaged or not.
pub(super) fn is_start(bytes: &[u8]) -> bool {
    bytes.get(LENGTH_BYTES..).is_some_and(|header| header.starts_with(OPENING))
}

pub(super) fn words(name: String, words: &Array<u32>) -> NamedArray {
    (name, Dtype::U32, words.bytes().clone())
}

#[derive(Serialize, Deserialize)]
struct Stamp {
    format: String,
    version: String,
}

/// The bytes of a file, in pieces that share their memory with the arrays.
pub(super) struct Encoded {
    pieces: Vec<Bytes>,
    pub checksum: u32,
}

impl Encoded {
    pub fn new(format: &str, manifest: &impl Serialize, mut arrays: Vec<NamedArray>) -> Self {
        #[derive(Serialize)]
        struct Header<'a> {
            __metadata__: Stamp,
            #[serde(flatten)]
            arrays: BTreeMap<&'a str, TensorInfo>,
        }

        // Widest first, so that every array is aligned with no padding.
        arrays.sort_by_key(|(_, dtype, _)| Reverse(dtype.bitsize()));
        arrays.push((MANIFEST.into(), Dtype::U8, to_json(manifest).into()));

        let sizes = arrays.iter().map(|(name, dtype, bytes)| (name.as_str(), *dtype, bytes.len()));
        let mut end = 0;
        let infos =
            sizes.chain([(CHECKSUM, Dtype::U8, CHECKSUM_BYTES)]).map(|(name, dtype, size)| {
                end += size;
                let shape = vec![size / (dtype.bitsize() / 8)];
                (name, TensorInfo { dtype, shape, data_offsets: (end - size, end) })
            });
        let stamp = Stamp { format: format.into(), version: VERSION.to_string() };
        let mut header = to_json(&Header { __metadata__: stamp, arrays: infos.collect() });
        header.resize(header.len().next_multiple_of(LENGTH_BYTES), b' ');

        let mut pieces = vec![(header.len() as u64).to_le_bytes().to_vec().into(), header.into()];
        pieces.extend(arrays.into_iter().map(|(_, _, bytes)| bytes));
        let checksum = crc32(&pieces);
        pieces.push(checksum.to_le_bytes().to_vec().into());
        Self { pieces, checksum }
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        self.pieces.iter().try_for_each(|piece| out.write_all(piece))
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.pieces.concat()
    }
}

/// The arrays of a file whose checksum is right. Their contents are still unchecked.
pub(super) struct Decoded {
    arrays: BTreeMap<String, (Dtype, Bytes)>,
    pub checksum: u32,
}

impl Decoded {
    pub fn new(format: &'static str, file: Bytes) -> Result<Self, FileFault> {
        let data_start = header_end(format, &file, file.len() as u64)?;
        let table = parse_header(format, &file[LENGTH_BYTES..data_start])?;

        let expected = (data_start as u64).saturating_add(table.data_len() as u64);
        let got = file.len() as u64;
        if got < expected {
            return Err(FileFault::Truncated { expected, got });
        } else if got > expected {
            return Err(format!("expected {expected} bytes, got {got}").into());
        }
        let (covered, &stored) =
            file.split_last_chunk().ok_or(FileFault::WrongFormat { format })?;
        let (stored, checksum) = (u32::from_le_bytes(stored), crc32(&[file.slice_ref(covered)]));
        if stored != checksum {
            return Err(FileFault::Checksum { expected: stored, got: checksum });
        }

        let mut arrays = BTreeMap::new();
        for (name, TensorInfo { dtype, shape, data_offsets: (start, end) }) in table.tensors() {
            if shape.len() != 1 {
                return Err(format!("array {name:?} has {} dimensions, not 1", shape.len()).into());
            }
            arrays.insert(name, (*dtype, file.slice(data_start + start..data_start + end)));
        }
        let last = (table.data_len().wrapping_sub(CHECKSUM_BYTES), table.data_len());
        if table.info(CHECKSUM).is_none_or(|info| info.data_offsets != last) {
            return Err(String::from("the last array is not the checksum").into());
        }
        arrays.remove(CHECKSUM);
        Ok(Self { arrays, checksum })
    }

    pub fn manifest<T: DeserializeOwned>(&mut self) -> Result<T, String> {
        let text = self.array::<u8>(MANIFEST, Dtype::U8)?;
        serde_json::from_slice(&text).map_err(|error| format!("the manifest: {error}"))
    }

    pub fn take(&mut self, name: &str) -> Option<(Dtype, Bytes)> {
        self.arrays.remove(name)
    }

    pub fn words(&mut self, name: &str) -> Result<Array<u32>, String> {
        self.array(name, Dtype::U32)
    }

    /// Refuses arrays that nothing has taken: saving again would lose them.
    pub fn finish(self) -> Result<(), String> {
        self.arrays.keys().next().map_or(Ok(()), |name| Err(format!("array {name:?} is unknown")))
    }

    fn array<T: Pod + Send>(&mut self, name: &str, expected: Dtype) -> Result<Array<T>, String> {
        let (dtype, bytes) = self.take(name).ok_or_else(|| format!("array {name} is missing"))?;
        let array = (dtype == expected).then(|| Array::from_bytes(bytes)).flatten();
        array.ok_or_else(|| format!("array {name}: expected {expected:?}, got {dtype:?}"))
    }
}

/// How much of a file [`header_end`] needs.
pub(super) const START_BYTES: usize = LENGTH_BYTES + OPENING.len();

/// Where the header ends, from the `start` of a file of `size` bytes.
pub(super) fn header_end(
    format: &'static str,
    start: &[u8],
    size: u64,
) -> Result<usize, FileFault> {
    let Some((&length, header @ [b'{', ..])) = start.split_first_chunk::<LENGTH_BYTES>() else {
        return Err(FileFault::WrongFormat { format });
    };
    let length = u64::from_le_bytes(length);
    let end = length.saturating_add(LENGTH_BYTES as u64);
    let is_ours = header.iter().zip(OPENING).all(|(a, b)| a == b);
    match (is_ours, length <= MAX_HEADER) {
        (_, true) if end <= size => Ok(end as usize),
        (true, true) => Err(FileFault::Truncated { expected: end, got: size }),
        (true, false) => Err(format!("the header claims to be {length} bytes long").into()),
        (false, _) => Err(FileFault::WrongFormat { format }),
    }
}

fn parse_header(format: &'static str, header: &[u8]) -> Result<Metadata, FileFault> {
    #[derive(Deserialize)]
    struct Stamped {
        __metadata__: Stamp,
    }

    // The version comes first, as a later one may change all the rest.
    let unreadable = |error| FileFault::from(format!("the header: {error}"));
    let stamp = match serde_json::from_slice::<Stamped>(header) {
        Ok(Stamped { __metadata__: stamp }) if stamp.format == format => stamp,
        Err(error) if header.starts_with(OPENING) => return Err(unreadable(error)),
        _ => return Err(FileFault::WrongFormat { format }),
    };
    match stamp.version.parse() {
        Ok(VERSION) => serde_json::from_slice(header).map_err(unreadable),
        Ok(got) if got > VERSION => Err(FileFault::Newer { supported: VERSION, got }),
        _ => Err(format!("{:?} is not a format version", stamp.version).into()),
    }
}

/// The CRC-32 of the pieces laid end to end.
fn crc32(pieces: &[Bytes]) -> u32 {
    let blocks = pieces.par_iter().flat_map(|piece| piece.par_chunks(1 << 22)).map(|block| {
        let mut hasher = Hasher::new();
        hasher.update(block);
        hasher
    });
    let join = |mut first: Hasher, second: Hasher| {
        first.combine(&second);
        first
    };
    blocks.reduce(Hasher::new, join).finalize()
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("headers and manifests hold only strings and integers")
}
