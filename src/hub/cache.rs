//! One repository's part of the cache that `huggingface_hub` also reads and writes.
//!
//! ```text
//! models--OWNER--MODEL/
//!     refs/REVISION           the commit that a branch or tag stood at
//!     blobs/HASH              a file's content
//!     snapshots/COMMIT/FILE   a link to a blob, or else the content itself
//!     .no_exist/COMMIT/FILE   empty: the commit has no such file
//!     trees/COMMIT.json       all the commit's files, if Python has listed them
//! .locks/models--OWNER--MODEL/HASH.lock
//! ```

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use serde::{Deserialize, de::IgnoredAny};

use super::{HubError, hash::ContentHash, retry::Failure};
use crate::atomic_file;

/// A cached file up to this size is hashed whenever a model is opened. Tokenizers are smaller.
const MOST_BYTES_TO_CHECK: u64 = 32 << 20;

#[derive(Clone, Debug)]
pub(super) struct Cache {
    folder: PathBuf,
    locks: PathBuf,
}

#[derive(Deserialize)]
struct Tree {
    format_version: u32,
    files: HashMap<String, IgnoredAny>,
}

impl Cache {
    pub fn new(root: &Path, repository: &str) -> Self {
        let name = format!("models--{}", repository.replace('/', "--"));
        Self { folder: root.join(&name), locks: root.join(".locks").join(name) }
    }

    /// The commit of `revision`, if any of its files are here.
    pub fn commit_of(&self, revision: &str) -> Option<String> {
        let recorded = fs::read_to_string(self.reference(revision));
        let commit = recorded.as_deref().unwrap_or(revision).trim();
        (is_word(commit) && self.snapshot(commit).is_dir()).then(|| commit.to_owned())
    }

    pub fn set_commit(&self, revision: &str, commit: &str) -> Result<(), Failure> {
        let path = self.reference(revision);
        let write = |()| atomic_file::write(&path, |out| out.write_all(commit.as_bytes()));
        create_parent(&path).and_then(write).map_err(Failure::at(&path))
    }

    pub fn reference(&self, revision: &str) -> PathBuf {
        self.folder.join("refs").join(revision)
    }

    pub fn snapshot(&self, commit: &str) -> PathBuf {
        self.folder.join("snapshots").join(commit)
    }

    pub fn blob(&self, name: &str) -> PathBuf {
        self.folder.join("blobs").join(name)
    }

    pub fn lock(&self, name: &str) -> PathBuf {
        self.locks.join(format!("{name}.lock"))
    }

    /// The name of one of the commit's cached files.
    pub fn any_file(&self, commit: &str) -> Option<String> {
        let mut folders = vec![String::new()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(self.snapshot(commit).join(&folder)).ok()?.flatten() {
                let name = format!("{folder}{}", entry.file_name().to_string_lossy());
                if entry.path().is_dir() {
                    folders.push(name + "/");
                } else if !entry.file_name().to_string_lossy().starts_with('.') {
                    return Some(name);
                }
            }
        }
        None
    }

    /// Whether the hub has said before that `commit` has no such file.
    pub fn is_known_missing(&self, commit: &str, file: &str) -> bool {
        let is_unlisted = |tree: Tree| tree.format_version == 1 && !tree.files.contains_key(file);
        self.missing_mark(commit, file).is_file() || self.tree(commit).is_some_and(is_unlisted)
    }

    pub fn mark_missing(&self, commit: &str, file: &str) {
        let mark = self.missing_mark(commit, file);
        // Without the mark, the hub is only asked again.
        _ = create_parent(&mark).and_then(|()| File::create(&mark));
    }

    fn missing_mark(&self, commit: &str, file: &str) -> PathBuf {
        self.folder.join(".no_exist").join(commit).join(file)
    }

    fn tree(&self, commit: &str) -> Option<Tree> {
        let bytes = fs::read(self.folder.join("trees").join(format!("{commit}.json"))).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    /// Makes a blob the `file` of a snapshot.
    pub fn link(&self, hash: &ContentHash, commit: &str, file: &str) -> io::Result<()> {
        let (blob, path) = (self.blob(hash.as_str()), self.snapshot(commit).join(file));
        create_parent(&path)?;
        if path.is_file() {
            return Ok(());
        }
        // A link stays behind when its blob is deleted.
        _ = fs::remove_file(&path);
        // Relative, so that the cache can be moved.
        #[cfg(unix)]
        {
            let up = "../".repeat(file.split('/').count() + 1);
            if std::os::unix::fs::symlink(format!("{up}blobs/{}", hash.as_str()), &path).is_ok() {
                return Ok(());
            }
        }
        fs::hard_link(&blob, &path).or_else(|_| {
            atomic_file::write(&path, |out| io::copy(&mut File::open(&blob)?, out).map(drop))
        })
    }
}

pub(super) fn create_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}

/// Whether `text` can be an owner, a model, a commit or a part of a revision.
pub(super) fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Whether `path` stays inside a folder that it is joined to, on every system.
pub(super) fn is_inner_path(path: &str) -> bool {
    !path.contains(|c: char| c.is_control() || c == '\\' || c == ':')
        && path.split('/').all(|part| !part.trim_matches(['.', ' ']).is_empty())
}

/// Like [`check`], if that is quick.
pub(crate) fn check_if_small(path: &Path) -> Result<(), HubError> {
    let is_large = fs::metadata(path).is_ok_and(|about| about.len() > MOST_BYTES_TO_CHECK);
    if is_large { Ok(()) } else { check(path) }
}

/// Compares a file of a snapshot with the hash that names its blob. Any other file passes.
pub(crate) fn check(path: &Path) -> Result<(), HubError> {
    let Some((blob, hash)) = blob_behind(path) else { return Ok(()) };
    let cause = match hash.matches(path) {
        Ok(true) => return Ok(()),
        Ok(false) => io::Error::new(
            io::ErrorKind::InvalidData,
            format!("the cached file is damaged: delete {} to download it again", blob.display()),
        ),
        Err(cause) => cause,
    };
    Err(HubError::Read { path: path.into(), cause })
}

/// Follows one link only: Python may have linked the blob on, to a store named by another hash.
fn blob_behind(path: &Path) -> Option<(PathBuf, ContentHash)> {
    let target = path.parent()?.join(fs::read_link(path).ok()?);
    let name = target.file_name()?.to_str()?;
    let folder = fs::canonicalize(target.parent()?).ok()?;
    let hash = ContentHash::parse(name).filter(|_| folder.ends_with("blobs"))?;
    Some((folder.join(name), hash))
}
