//! The files that list an index's blocked items.
//!
//! One lies beside the index. If the path to the index goes through a link to a folder, such as
//! `current`, another lies beside each such link, so that the blocks outlive what it points at. An
//! item is blocked if any of them lists it.

use std::{
    collections::BTreeSet,
    ffi::OsString,
    fs, io,
    path::{self, Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::Error;

const FORMAT_VERSION: u32 = 1;
const ENDING: &str = "blocked";

pub(crate) type Names = BTreeSet<String>;

/// The content of a list's file. It is JSON and not one name per line, so that a truncated file is
/// an error and not a shorter list.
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
    pub paths: Vec<PathBuf>,
}

pub(crate) fn list_error(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::io(format_args!("the list of blocked items {}", path.display()), cause)
}

impl Blocklist {
    /// One list for all of `indexes`, such as a model's own and the one that is searched in its
    /// place.
    pub fn of(indexes: &[PathBuf]) -> Self {
        let mut paths = BTreeSet::new();
        for index in indexes.iter().filter_map(|index| path::absolute(index).ok()) {
            // A model on the hub has no folder, and many a folder has no index.
            if index.exists() || index.with_added_extension(ENDING).exists() {
                paths.extend(beside_links(&index));
                paths.insert(index.with_added_extension(ENDING));
            }
        }
        Self { paths: paths.into_iter().collect() }
    }

    /// What each file lists, or `None` if it does not exist.
    pub fn read(&self) -> Result<Vec<Option<Names>>, Error> {
        self.paths.iter().map(|path| parse(path).map_err(list_error(path))).collect()
    }

    /// Applies `change` to the blocked names, and returns what each file then lists. No replica's
    /// change is lost.
    ///
    /// Only the `own` files gain names. The others are of another index, which may be served
    /// elsewhere. The folder of one of the files may be read-only, as long as the result is right
    /// without it.
    #[cfg(feature = "http")]
    pub fn edit(
        &self,
        own: &[PathBuf],
        change: impl FnOnce(&mut Names),
    ) -> Result<Vec<Option<Names>>, Error> {
        use std::collections::BTreeMap;

        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};

        use crate::file_lock;

        // Two paths may lead to one file, and a second lock on it would wait for the first.
        let files = Vec::from_iter(self.paths.iter().map(|path| real_path(path)));
        let own = Vec::from_iter(own.iter().map(|path| real_path(path)));
        let (mut locks, mut refusal) = (BTreeMap::new(), None);
        for file in BTreeSet::from_iter(files.iter().filter(|it| own.contains(it) || it.exists())) {
            match file_lock::beside(file) {
                Ok(lock) => drop(locks.insert(file, lock)),
                Err(cause) if matches!(cause.kind(), PermissionDenied | ReadOnlyFilesystem) => {
                    tracing::warn!(file = %file.display(), %cause, "a list of blocked items stays as it is");
                    refusal = Some(list_error(file)(cause));
                }
                Err(cause) => return Err(list_error(file)(cause)),
            }
        }
        let mut lists = self.read()?;
        let mut names = union(&lists);
        change(&mut names);
        for (path, list) in files.iter().zip(&mut lists) {
            let wanted = match list {
                _ if own.contains(path) => names.clone(),
                Some(listed) => listed.intersection(&names).cloned().collect(),
                None => continue,
            };
            if locks.contains_key(path) && list.as_ref() != Some(&wanted) {
                write(path, &wanted).map_err(list_error(path))?;
                *list = Some(wanted);
            }
        }
        refusal.filter(|_| union(&lists) != names).map_or(Ok(lists), Err)
    }
}

pub(crate) fn union(lists: &[Option<Names>]) -> Names {
    lists.iter().flatten().flatten().cloned().collect()
}

/// `current.index.bsi.blocked` for `current/index.bsi`, if `current` is a link.
fn beside_links(index: &Path) -> impl Iterator<Item = PathBuf> {
    index.ancestors().skip(1).filter(|folder| folder.is_symlink()).filter_map(|link| {
        let mut name = OsString::from(link.file_name()?);
        for part in index.strip_prefix(link).ok()? {
            name.push(".");
            name.push(part);
        }
        Some(link.with_file_name(name).with_added_extension(ENDING))
    })
}

/// The path of `file` with links to folders resolved. The file itself need not exist.
#[cfg(feature = "http")]
fn real_path(file: &Path) -> PathBuf {
    let real = || Some(fs::canonicalize(file.parent()?).ok()?.join(file.file_name()?));
    real().unwrap_or_else(|| file.into())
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
