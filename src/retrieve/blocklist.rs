//! The files that list an index's blocked items.
//!
//! One lies beside the index. If the path to the index goes through a link to a folder, such as
//! `current`, another lies beside that link, so that the blocks outlive what it points at. An item is
//! blocked if either lists it.

use std::{
    collections::BTreeSet,
    ffi::OsString,
    fs, io,
    path::{self, Path, PathBuf},
};

use serde::{Deserialize, Serialize};

const FORMAT_VERSION: u32 = 1;
const ENDING: &str = "blocked";

pub(crate) type Names = BTreeSet<String>;

/// JSON and not a name a line, so that half a file is an error and not a shorter list.
#[derive(Serialize, Deserialize)]
struct Content<N> {
    version: u32,
    items: N,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

pub(crate) struct Blocklist {
    /// The first is beside the index.
    pub paths: Vec<PathBuf>,
}

pub(crate) struct ListError {
    pub path: PathBuf,
    pub cause: io::Error,
}

impl ListError {
    pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { path: path.into(), cause }
    }
}

impl Blocklist {
    pub fn of(index: &Path) -> Self {
        let mut paths = vec![index.with_added_extension(ENDING)];
        paths.extend(beside_link(index));
        Self { paths }
    }

    /// What each file lists, or `None` if it does not exist.
    pub fn read(&self) -> Result<Vec<Option<Names>>, ListError> {
        self.paths.iter().map(|path| parse(path).map_err(ListError::at(path))).collect()
    }

    /// Applies `change` to the blocked names, and returns them. No replica's change is lost.
    ///
    /// The folder of one of the files may be read-only, as long as the result is right without it.
    #[cfg(feature = "http")]
    pub fn edit(&self, change: impl FnOnce(&mut Names)) -> Result<Names, ListError> {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};

        use crate::file_lock;

        let (mut locks, mut refusal) = (Vec::new(), None);
        for path in &self.paths {
            locks.push(match file_lock::beside(path) {
                Ok(lock) => Some(lock),
                Err(cause) if matches!(cause.kind(), PermissionDenied | ReadOnlyFilesystem) => {
                    refusal = Some(ListError::at(path)(cause));
                    None
                }
                Err(cause) => return Err(ListError::at(path)(cause)),
            });
        }
        let mut lists = self.read()?;
        let mut names = union(&lists);
        change(&mut names);
        for ((path, lock), list) in self.paths.iter().zip(&locks).zip(&mut lists) {
            if lock.is_some() && list.as_ref() != Some(&names) {
                write(path, &names).map_err(ListError::at(path))?;
                *list = Some(names.clone());
            }
        }
        refusal.filter(|_| union(&lists) != names).map_or(Ok(names), Err)
    }
}

pub(crate) fn union(lists: &[Option<Names>]) -> Names {
    lists.iter().flatten().flatten().cloned().collect()
}

/// `current.index.bsi.blocked` for `current/index.bsi`, if `current` is a link.
fn beside_link(index: &Path) -> Option<PathBuf> {
    let index = path::absolute(index).ok()?;
    let link = index.ancestors().skip(1).find(|folder| folder.is_symlink())?;
    let mut name = OsString::from(link.file_name()?);
    for part in index.strip_prefix(link).ok()? {
        name.push(".");
        name.push(part);
    }
    Some(link.with_file_name(name).with_added_extension(ENDING))
}

fn parse(path: &Path) -> io::Result<Option<Names>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let json = json_text(&bytes).map_err(io::Error::other)?;
    match serde_json::from_slice::<Header>(json)?.version {
        FORMAT_VERSION => Ok(Some(serde_json::from_slice::<Content<Names>>(json)?.items)),
        other => Err(io::Error::other(format!(
            "it has version {other}, and this release reads version {FORMAT_VERSION}"
        ))),
    }
}

#[cfg(feature = "http")]
fn write(path: &Path, items: &Names) -> io::Result<()> {
    use io::Write;

    crate::atomic_file::write(path, |out| {
        serde_json::to_writer_pretty(&mut *out, &Content { version: FORMAT_VERSION, items })?;
        writeln!(out)
    })
}

/// JSON without a byte order mark, which Windows tools add, and leading space.
pub(crate) fn json_text(bytes: &[u8]) -> Result<&[u8], &'static str> {
    match bytes {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Err("it is in UTF-16, and must be in UTF-8"),
        [0xef, 0xbb, 0xbf, text @ ..] | text => Ok(text.trim_ascii_start()),
    }
}
