//! What a store that removes duplicate chunks would make of a file.

use std::{
    collections::HashSet,
    io::{self, Read},
};

use fastcdc::v2020::StreamCDC;
use serde::{Deserialize, Serialize};

const MIN_CHUNK: usize = 4 << 10;
const AVERAGE_CHUNK: usize = 16 << 10;
const MAX_CHUNK: usize = 64 << 10;

/// How well a stream deduplicates under content-defined chunking.
///
/// FastCDC cuts chunks of 4 to 64 KiB, 16 on average, and BLAKE3 tells them apart. Only their
/// hashes are kept, so a stream of any size will do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Record", try_from = "Record")]
pub struct CdcStats {
    total_bytes: u64,
    unique_bytes: u64,
    chunks: u64,
    unique_chunks: u64,
}

impl CdcStats {
    /// Measures duplication within `data`. A chunk counts as unique at its first appearance.
    pub fn of(data: impl Read) -> io::Result<Self> {
        Self::against(data, io::empty())
    }

    /// Measures `new` for a store that already holds `old`. The unique bytes are those that would
    /// have to be shipped.
    pub fn against(new: impl Read, old: impl Read) -> io::Result<Self> {
        let mut seen = HashSet::new();
        Self::scan(old, &mut seen)?;
        Self::scan(new, &mut seen)
    }

    fn scan(data: impl Read, seen: &mut HashSet<blake3::Hash>) -> io::Result<Self> {
        let mut stats = Self::default();
        for chunk in StreamCDC::new(data, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK) {
            let chunk = chunk?.data;
            let unique = u64::from(seen.insert(blake3::hash(&chunk)));
            stats.total_bytes += chunk.len() as u64;
            stats.unique_bytes += unique * chunk.len() as u64;
            stats.chunks += 1;
            stats.unique_chunks += unique;
        }
        Ok(stats)
    }

    /// The size of the stream in bytes.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// The total size of the unique chunks in bytes.
    pub fn unique_bytes(&self) -> u64 {
        self.unique_bytes
    }

    /// The number of chunks.
    pub fn chunks(&self) -> u64 {
        self.chunks
    }

    /// The number of unique chunks.
    pub fn unique_chunks(&self) -> u64 {
        self.unique_chunks
    }

    /// Unique bytes divided by total bytes. It is 1 for an empty stream.
    pub fn ratio(&self) -> f64 {
        if self.chunks == 0 { 1.0 } else { self.unique_bytes as f64 / self.total_bytes as f64 }
    }

    /// Chunks divided by unique chunks. It is 1 for an empty stream, and infinite if the store has
    /// every chunk already.
    pub fn factor(&self) -> f64 {
        if self.chunks == 0 { 1.0 } else { self.chunks as f64 / self.unique_chunks as f64 }
    }

    /// The average size of a unique chunk in bytes, or 0 if there is none.
    pub fn average_chunk_size(&self) -> f64 {
        self.unique_bytes as f64 / self.unique_chunks.max(1) as f64
    }
}

/// The quotients are written for the reader's convenience, and are not read back.
#[derive(Serialize, Deserialize)]
struct Record {
    total_bytes: u64,
    unique_bytes: u64,
    chunks: u64,
    unique_chunks: u64,
    ratio: Option<f64>,
    factor: Option<f64>,
    average_chunk_size: Option<f64>,
}

impl From<CdcStats> for Record {
    fn from(stats: CdcStats) -> Self {
        Self {
            total_bytes: stats.total_bytes,
            unique_bytes: stats.unique_bytes,
            chunks: stats.chunks,
            unique_chunks: stats.unique_chunks,
            ratio: Some(stats.ratio()),
            factor: Some(stats.factor()).filter(|factor| factor.is_finite()),
            average_chunk_size: Some(stats.average_chunk_size()),
        }
    }
}

impl TryFrom<Record> for CdcStats {
    type Error = &'static str;

    fn try_from(record: Record) -> Result<Self, Self::Error> {
        let Record { total_bytes, unique_bytes, chunks, unique_chunks, .. } = record;
        let fits = |bytes: u64, n: u64| (n..=n.saturating_mul(MAX_CHUNK as u64)).contains(&bytes);
        let repeats = total_bytes.checked_sub(unique_bytes).zip(chunks.checked_sub(unique_chunks));
        if fits(unique_bytes, unique_chunks) && repeats.is_some_and(|(bytes, n)| fits(bytes, n)) {
            return Ok(Self { total_bytes, unique_bytes, chunks, unique_chunks });
        }
        Err("no stream has these counts of bytes and chunks")
    }
}
