//! Zip files, which is what `.npz`, `.pt` and `.xlsx` files are.

use std::io::{self, Cursor, Read};

use bytes::Bytes;
use zip::ZipArchive;

use super::{
    Format, ReadError, Result,
    source::{expansion_limit, past_expansion_limit},
};

pub(super) const SIGNATURE: &[u8] = b"PK\x03\x04";

pub(super) type Archive = ZipArchive<Cursor<Bytes>>;

pub(super) fn open(bytes: Bytes) -> Result<Archive> {
    ZipArchive::new(Cursor::new(bytes)).map_err(damaged)
}

pub(super) fn names(archive: &Archive) -> Vec<String> {
    archive.file_names().flatten().map(String::from).collect()
}

/// The format that the entries show. No reader gets a file that expands past the limit.
pub(super) fn format(bytes: Bytes) -> Result<Format> {
    let mut room = expansion_limit(bytes.len() as u64);
    let mut archive = open(bytes)?;
    let names = names(&archive);
    let has = |ending: &str| names.iter().any(|name| name.ends_with(ending));
    let format = match () {
        () if has("workbook.xml") => Format::Xlsx,
        () if has("data.pkl") => Format::Pytorch,
        () if has(".npy") => Format::Npz,
        () => {
            return Err(ReadError::syntax(
                "this is a zip file, but no .xlsx, .npz or .pt: unpack it",
            ));
        }
    };
    // The sizes that a file claims may be false, so the entries are expanded and counted.
    for number in 0..archive.len() {
        let entry = archive.by_index(number).map_err(damaged)?;
        let size = io::copy(&mut entry.take(room + 1), &mut io::sink()).map_err(damaged)?;
        room = room.checked_sub(size).ok_or_else(|| past_expansion_limit("the zip file"))?;
    }
    Ok(format)
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> ReadError {
    ReadError::syntax(format!("this is a zip file that cannot be read: {:.200}", cause.to_string()))
}
