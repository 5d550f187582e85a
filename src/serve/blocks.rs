//! The blocked items of a running server. Only an edit of a list lifts a block: if a list vanishes, or
//! another folder takes the index's place, the blocks are written there.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Mutex,
};

use super::ServeError;
use crate::{
    lock::lock,
    retrieve::blocklist::{Blocklist, ListError, Names, union},
};

pub(super) struct Blocks {
    index: PathBuf,
    pub list: Blocklist,
    known: Mutex<Known>,
}

/// As of the last time that the files were read or written.
#[derive(Default)]
struct Known {
    names: Names,
    folder: Option<Folder>,
    /// For each file of the list, whether it existed.
    had_file: Vec<bool>,
}

/// Tells a folder from another that has taken its name.
#[derive(PartialEq)]
struct Folder {
    path: PathBuf,
    #[cfg(unix)]
    inode: u64,
}

impl Blocks {
    pub fn of(index: &Path) -> Self {
        Self { index: index.into(), list: Blocklist::of(index), known: Mutex::default() }
    }

    /// The names that are blocked. After an error, those include all that were before.
    pub fn names(&self) -> Names {
        lock(&self.known).names.clone()
    }

    /// Reads the files, and completes those that lack a block.
    pub fn load(&self) -> Result<(), ServeError> {
        let mut known = lock(&self.known);
        let folder = self.folder();
        let lists = self.list.read()?;
        let (mut names, carried) = (union(&lists), self.carried(&known, &lists));
        let lacks_none = carried.is_subset(&names);
        names.extend(carried.clone());
        if !names.is_empty() && lists.iter().any(|list| list.as_ref() != Some(&names)) {
            match self.write(|names| names.extend(carried)) {
                Ok(written) => names = written,
                // One file has them all, and the other was only to be its copy.
                Err(_) if lacks_none => {}
                Err(error) => {
                    known.names = names;
                    return Err(error.into());
                }
            }
        }
        *known = self.known(names, folder);
        Ok(())
    }

    pub fn edit(&self, change: impl FnOnce(&mut Names)) -> Result<(), ServeError> {
        let mut known = lock(&self.known);
        let folder = self.folder();
        let carried = self.carried(&known, &self.list.read()?);
        let names = self.list.edit(|names| {
            names.extend(carried);
            change(names);
        })?;
        *known = self.known(names, folder);
        Ok(())
    }

    /// The blocks that hold whether or not `lists`, which have just been read, name them.
    fn carried(&self, known: &Known, lists: &[Option<Names>]) -> Names {
        let has_vanished = known.had_file.iter().zip(lists).any(|(&had, now)| had && now.is_none());
        match has_vanished || known.folder != self.folder() {
            true => known.names.clone(),
            false => Names::new(),
        }
    }

    /// Writes nothing into a folder that is being deleted or filled.
    fn write(&self, change: impl FnOnce(&mut Names)) -> Result<Names, ListError> {
        if !self.index.exists() {
            let cause = io::Error::other("it is missing, as the index is");
            return Err(ListError::at(&self.list.paths[0])(cause));
        }
        self.list.edit(change)
    }

    fn known(&self, names: Names, folder: Option<Folder>) -> Known {
        // A list that is gone a moment after it was read has vanished too.
        let had_file =
            |(at, path): (usize, &PathBuf)| at == 0 && !names.is_empty() || path.exists();
        Known {
            had_file: self.list.paths.iter().enumerate().map(had_file).collect(),
            names,
            folder,
        }
    }

    fn folder(&self) -> Option<Folder> {
        let path = fs::canonicalize(self.index.with_file_name(".")).ok()?;
        Some(Folder {
            #[cfg(unix)]
            inode: std::os::unix::fs::MetadataExt::ino(&fs::metadata(&path).ok()?),
            path,
        })
    }
}
