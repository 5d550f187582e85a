//! The hashes by which the hub and its cache name a file's content.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    path::Path,
};

use sha1_smol::Sha1;
use sha2::{Digest, Sha256};

const SHA1_DIGITS: usize = 40;
const SHA256_DIGITS: usize = 64;

/// SHA-256 for a file in Git LFS, and git's SHA-1 for any other. It is safe as a file's name.
pub(super) struct ContentHash(String);

impl ContentHash {
    /// `None` for an ETag or a name that is no such hash.
    pub fn parse(text: &str) -> Option<Self> {
        let is_hash = is_hex(text, SHA1_DIGITS) || is_hex(text, SHA256_DIGITS);
        is_hash.then(|| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, path: &Path) -> io::Result<bool> {
        if self.0.len() == SHA256_DIGITS {
            let mut hasher = Sha256::new();
            for_each_chunk(path, |chunk| hasher.update(chunk))?;
            return Ok(format!("{:x}", hasher.finalize()) == self.0);
        }
        // Git hashes a header first. A mirror's ETag may be the SHA-1 of the content alone.
        let git_header = format!("blob {}\0", fs::metadata(path)?.len());
        for header in [git_header.as_str(), ""] {
            let mut hasher = Sha1::from(header);
            for_each_chunk(path, |chunk| hasher.update(chunk))?;
            if hasher.digest().to_string() == self.0 {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether a revision is a commit's full hash, and so can never move.
pub(super) fn is_commit_hash(revision: &str) -> bool {
    is_hex(revision, SHA1_DIGITS)
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn for_each_chunk(path: &Path, mut take: impl FnMut(&[u8])) -> io::Result<()> {
    let mut reader = BufReader::with_capacity(1 << 18, File::open(path)?);
    loop {
        let chunk = reader.fill_buf()?;
        let length = chunk.len();
        if length == 0 {
            return Ok(());
        }
        take(chunk);
        reader.consume(length);
    }
}
