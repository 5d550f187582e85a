//! The folder that a server's model comes from, and whether it now holds another.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fmt, fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{self, Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use super::watch::{FolderId, Stamp, Stamps};
use crate::{
    Error, ErrorKind, Index, ModelError,
    models::UNFINISHED_RUN,
    retrieve::{Fault, Retriever},
};

const WEIGHT_ENDINGS: [&str; 7] = ["safetensors", "bin", "pt", "pth", "ckpt", "bpk", "mpk"];
/// The files that go with a checkpoint's weights. A recommender needs no such list, since its
/// weights refuse any files but their own.
const SETTINGS: [&str; 14] = [
    "adapter_config.json",
    "added_tokens.json",
    "burn-static.json",
    "chat_template.jinja",
    "config.json",
    "merges.txt",
    "model.safetensors.index.json",
    "pytorch_model.bin.index.json",
    "special_tokens_map.json",
    "spiece.model",
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "vocab.json",
];
/// The name prefixes of hidden files, and of files that only training reads.
const NOT_SERVED: [&str; 8] = [
    ".",
    "checkpoint.safetensors",
    "checkpoint-all.",
    "checkpoint-validation.",
    "optimizer",
    "rng_state",
    "scheduler",
    "training_args",
];

/// The attempts to open the first model, since a server may start in the middle of a swap.
const FIRST_TRIES: usize = 3;

pub(super) type Open = dyn Fn(&Path, Option<&Index>) -> Result<Retriever, ModelError> + Send + Sync;

#[derive(Clone)]
pub(super) struct ModelFolder {
    /// As it was given, which may also be a file of weights, or a name on the hub.
    model: PathBuf,
    folder: PathBuf,
    open: Arc<Open>,
}

/// What a folder held at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ModelFiles {
    folder: Option<FolderId>,
    /// The stamps of the links on the path to the folder, so that even a link that is pointed away
    /// and back is noticed.
    links: Stamps,
    files: Stamps,
}

impl ModelFolder {
    pub fn new(model: PathBuf, open: Arc<Open>) -> Self {
        let folder = Retriever::index_path(&model).with_file_name(".");
        // Without `.` or a slash at its end, either of which would make a link look like its
        // target.
        let folder = path::absolute(&folder).unwrap_or(folder).components().collect();
        Self { model, folder, open }
    }

    pub fn files(&self) -> ModelFiles {
        let links = self.folder.ancestors().filter(|path| path.is_symlink());
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let files = entries.map(|entry| entry.path()).filter(|path| is_of_a_model(path));
        ModelFiles {
            folder: FolderId::of(&self.folder),
            links: links.map(|path| (path.into(), Stamp::of_link(path))).collect(),
            files: files.map(|path| (path.clone(), Stamp::of(&path))).collect(),
        }
    }

    /// Whether another folder has taken the place of the one with the `old` files, and has `file`.
    pub fn has_brought(&self, file: &Path, old: &ModelFiles) -> bool {
        let Some(now) = FolderId::of(&self.folder).filter(|now| old.folder.as_ref() != Some(now))
        else {
            return false;
        };
        // The folder's own file may be a link to elsewhere, and one elsewhere may be a link to it.
        let places = [file, &file.with_file_name(".")].map(fs::canonicalize);
        places.into_iter().flatten().any(|place| place.starts_with(&now.path))
    }

    /// Opens the model for a server that has none yet, and gives the files that it was read from.
    pub fn open_first(&self) -> Result<(Retriever, ModelFiles), Error> {
        let mut tries = 1;
        loop {
            let files = self.files();
            match self.open(&files, None) {
                Err(_) if tries < FIRST_TRIES && self.files() != files => tries += 1,
                opened => return Ok((opened?, files)),
            }
        }
    }

    /// Opens the model whose `files` were seen. Fails if they change meanwhile, since the result
    /// could be a mix of two models.
    pub fn open(&self, files: &ModelFiles, index: Option<&Index>) -> Result<Retriever, Error> {
        let opened = catch_unwind(AssertUnwindSafe(|| (self.open)(&self.model, index)));
        if self.files() != *files {
            return Err(self.refusal("changed while it was read"));
        }
        opened.map_err(|_| self.refusal("panicked while it was opened"))?.map_err(|cause| {
            match cause.downcast::<Error>() {
                Ok(error) => *error,
                Err(cause) => Error::new(ErrorKind::Model, cause),
            }
        })
    }

    /// Refuses `files` that would open, but are not yet the successor of the `old` ones.
    pub fn check_finished(&self, files: &ModelFiles, old: &ModelFiles) -> Result<(), Error> {
        if self.folder.join(UNFINISHED_RUN).exists() {
            let reason = format!(
                "is still being trained: let `train` finish or resume, or delete {UNFINISHED_RUN} \
                 in its folder to serve the best model so far"
            );
            return Err(self.refusal(reason));
        }
        // A copy into the same folder replaces one whole file after another.
        let kept =
            files.weights().filter(|&(path, _)| old.files.get(path) == files.files.get(path));
        let kept = Vec::from_iter(kept.map(|(path, _)| name_of(path)));
        let is_partial = kept.iter().any(|name| name.contains("-of-"))
            || (!kept.is_empty() && kept.len() == files.weights().count());
        if files.folder == old.folder && is_partial {
            let reason = format!("has new files beside the old {}: replace or touch that", kept[0]);
            return Err(self.refusal(reason));
        }
        Ok(())
    }

    /// Refuses a model that opens but cannot answer, as when its weights are NaN.
    pub fn check_answers(&self, retriever: &Retriever) -> Result<(), Error> {
        match catch_unwind(AssertUnwindSafe(|| retriever.try_a_query())) {
            Err(_) => Err(self.refusal("panicked on a query")),
            Ok(Err(error)) if error.fault == Fault::Model => {
                Err(self.refusal(format!("failed a query: {error}")))
            }
            Ok(_) => Ok(()),
        }
    }

    fn refusal(&self, reason: impl std::fmt::Display) -> Error {
        Error::new(ErrorKind::Model, format!("the model {} {reason}", self.model.display()))
    }
}

impl ModelFiles {
    /// Whether these are the same files, by whichever links they were reached.
    pub fn are_same(&self, other: &Self) -> bool {
        self.folder == other.folder && self.files == other.files
    }

    pub fn into_stamps(self) -> Stamps {
        self.links.into_iter().chain(self.files).collect()
    }

    /// When its latest weights were written.
    pub fn written(&self) -> Option<SystemTime> {
        self.weights().filter_map(|(_, stamp)| stamp.modified).max()
    }

    /// The size of its weights. A folder may have them in several formats, of which one is read.
    pub fn weight_bytes(&self) -> usize {
        let mut by_format = BTreeMap::new();
        for (path, stamp) in self.weights() {
            *by_format.entry(path.extension()).or_insert(0) += stamp.len as usize;
        }
        by_format.into_values().max().unwrap_or(0)
    }

    fn weights(&self) -> impl Iterator<Item = (&PathBuf, &Stamp)> {
        let weights = self.files.iter().filter(|(path, _)| is_weights(path));
        weights.filter_map(|(path, stamp)| Some((path, stamp.as_ref()?)))
    }
}

impl fmt::Debug for ModelFolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ModelFolder").field(&self.model).finish()
    }
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(OsStr::to_str).unwrap_or_default()
}

fn is_weights(path: &Path) -> bool {
    path.extension().is_some_and(|own| WEIGHT_ENDINGS.iter().any(|ending| own == *ending))
}

fn is_of_a_model(path: &Path) -> bool {
    let name = name_of(path);
    (is_weights(path) || SETTINGS.contains(&name))
        && !NOT_SERVED.iter().any(|start| name.starts_with(start))
}
