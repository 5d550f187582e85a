//! The blocked items of a running server. Only an edit of a list lifts a block: if a list vanishes,
//! or another folder takes the index's place, the blocks are written there.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Mutex,
};

use super::watch::FolderId;
use crate::{
    Error,
    lock::lock,
    retrieve::blocklist::{Blocklist, Names, list_error, union},
};

pub(super) struct Blocks {
    index: PathBuf,
    pub list: Blocklist,
    /// The files of `list` that belong to `index`.
    own: Vec<PathBuf>,
    known: Mutex<Known>,
}

/// The state of the block lists when their files were last read or written.
#[derive(Default)]
struct Known {
    names: Names,
    folder: Option<FolderId>,
    /// For each file of the list, whether it existed.
    had_file: Vec<bool>,
}

impl Known {
    fn of(lists: &[Option<Names>], folder: Option<FolderId>) -> Self {
        Self { names: union(lists), folder, had_file: lists.iter().map(Option::is_some).collect() }
    }
}

impl Blocks {
    /// The lists of the `others`, such as the model's own index, count too, but get no new blocks.
    pub fn of(index: &Path, others: &[PathBuf]) -> Self {
        Self {
            index: index.into(),
            list: Blocklist::of(&[others, &[index.into()]].concat()),
            own: Blocklist::of(&[index.into()]).paths,
            known: Mutex::default(),
        }
    }

    /// The names that are blocked. After an error, they include every name that was blocked before.
    pub fn names(&self) -> Names {
        lock(&self.known).names.clone()
    }

    /// Reads the files, and completes those that lack a block.
    pub fn load(&self) -> Result<(), Error> {
        let mut known = lock(&self.known);
        let folder = self.folder();
        let mut lists = self.list.read()?;
        let (mut names, carried) = (union(&lists), self.carried(&known, &lists));
        let lacks_none = carried.is_subset(&names);
        names.extend(carried.clone());
        let is_incomplete = |(path, list): (_, &Option<Names>)| {
            self.own.contains(path) && list.as_ref() != Some(&names)
        };
        if !names.is_empty() && self.list.paths.iter().zip(&lists).any(is_incomplete) {
            match self.write(|names| names.extend(carried)) {
                Ok(written) => {
                    tracing::info!("copied the blocks to the lists that lacked some");
                    lists = written;
                }
                // One file has them all, and the other was only to be its copy.
                Err(_) if lacks_none => {}
                Err(error) => {
                    known.names = names;
                    return Err(error);
                }
            }
        }
        *known = Known::of(&lists, folder);
        Ok(())
    }

    pub fn edit(&self, change: impl FnOnce(&mut Names)) -> Result<(), Error> {
        let mut known = lock(&self.known);
        let folder = self.folder();
        let carried = self.carried(&known, &self.list.read()?);
        let lists = self.list.edit(&self.own, |names| {
            names.extend(carried);
            change(names);
        })?;
        *known = Known::of(&lists, folder);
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
    fn write(&self, change: impl FnOnce(&mut Names)) -> Result<Vec<Option<Names>>, Error> {
        if !self.index.exists() {
            let cause = io::Error::other("it is missing, as the index is");
            return Err(list_error(&self.index.with_added_extension("blocked"))(cause));
        }
        self.list.edit(&self.own, change)
    }

    fn folder(&self) -> Option<FolderId> {
        FolderId::of(&self.index.with_file_name("."))
    }
}
