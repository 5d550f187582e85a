//! A model's folder.

use std::{fs, io, path::Path};

use burn::tensor::Device;
use serde::{Deserialize, Serialize};

use super::{FitOn, Recommender, columns::Columns, network::Shape, saved::Saved};
use crate::{Error, ErrorKind, Index};

pub(crate) const VERSION: u32 = 4;
const FORMAT: &str = "burn-static recommender";

pub(crate) const MANIFEST: &str = "model.json";
pub(crate) const WEIGHTS: &str = "model.safetensors";
/// The index that the model was trained on, whose items the weights refer to by number.
pub(crate) const CATALOG: &str = "catalog.bsi";
/// The index that is searched by default. It starts as a copy of [`CATALOG`] and may be replaced.
pub(crate) const SERVED_INDEX: &str = "index.bsi";

/// The content of [`MANIFEST`].
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    format: String,
    version: u32,
    pub width: usize,
    pub history: usize,
    /// The version of [`CATALOG`].
    pub catalog: String,
    /// Whether the weights have [`Columns::Used`]. Up to version 3, which has them, the version tells.
    #[serde(default)]
    used_codes_only: bool,
    /// How far the run goes; the weights say how far it has come. Version 1 lacks it.
    pub fit_on: Option<FitOn>,
    /// How the model was trained. Only a run that resumes reads it.
    pub training: serde_json::Value,
}

impl Manifest {
    #[cfg(feature = "train")]
    pub fn new(
        shape: Shape,
        catalog: &Index,
        columns: &Columns,
        fit_on: FitOn,
        training: serde_json::Value,
    ) -> Self {
        let (Shape { width, history, .. }, catalog) = (shape, catalog.version());
        Self {
            format: FORMAT.into(),
            version: VERSION,
            used_codes_only: matches!(columns, Columns::Used(_)),
            width,
            history,
            catalog,
            fit_on: Some(fit_on),
            training,
        }
    }

    /// The columns that the model's weights have.
    pub fn columns(&self, catalog: &Index) -> Columns {
        let is_used = self.used_codes_only || self.version == 3;
        if is_used { Columns::used(catalog) } else { Columns::dense(catalog) }
    }

    pub fn read(folder: &Path) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Header {
            format: String,
            version: u32,
        }
        let path = folder.join(MANIFEST);
        let bytes = read(&path)?;
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let header: Header = serde_json::from_slice(bytes).map_err(damaged(&path))?;
        if header.format != FORMAT {
            return Err(damaged(&path)(format!("its format is {:?}", header.format)));
        }
        if !(1..=VERSION).contains(&header.version) {
            let message = format!(
                "{} has version {got}, and this build reads versions 1 to {VERSION}",
                path.display(),
                got = header.version
            );
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let manifest: Self = serde_json::from_slice(bytes).map_err(damaged(&path))?;
        if manifest.version > 1 && manifest.fit_on.is_none() {
            return Err(damaged(&path)(format!(
                "it has version {}, but no fit_on",
                header.version
            )));
        }
        Ok(manifest)
    }
}

impl Recommender {
    /// Opens the model in a folder that a [`Trainer`](crate::train::Trainer) wrote. If training is
    /// still running, this is the best model so far.
    pub fn open(folder: impl AsRef<Path>, device: &Device) -> Result<Self, Error> {
        let Opened { saved, shape, catalog, columns } =
            Opened::read(folder.as_ref(), &device.clone().without_autodiff())?;
        Self::new(saved, shape, &catalog, columns)
    }
}

/// A folder's model, in parts.
pub(crate) struct Opened {
    pub saved: Saved,
    pub shape: Shape,
    pub catalog: Index,
    pub columns: Columns,
}

impl Opened {
    pub fn read(folder: &Path, device: &Device) -> Result<Self, Error> {
        let manifest = Manifest::read(folder)?;
        let catalog = Index::open(folder.join(CATALOG))?;
        if catalog.version() != manifest.catalog {
            let reason = format!("it is not the index that was trained on; replace {SERVED_INDEX}");
            return Err(damaged(&folder.join(CATALOG))(reason + " instead"));
        }
        let columns = manifest.columns(&catalog);
        let shape = Shape::new(&catalog, &columns, manifest.width, manifest.history)
            .map_err(damaged(&folder.join(MANIFEST)))?;
        Ok(Self { saved: read_saved(folder, shape, &catalog, device)?, shape, catalog, columns })
    }
}

pub(crate) fn read_saved(
    folder: &Path,
    shape: Shape,
    catalog: &Index,
    device: &Device,
) -> Result<Saved, Error> {
    let path = folder.join(WEIGHTS);
    let bytes = read(&path).map_err(|error| match error.kind() {
        kind @ ErrorKind::Io(io::ErrorKind::NotFound) => Error::new(
            kind,
            "the first epoch of training has not ended: run `train` again to resume it",
        ),
        _ => error,
    })?;
    Saved::from_bytes(&bytes, shape, catalog, device).map_err(damaged(&path))
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(Error::reading(path))
}

pub(crate) fn damaged<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> Error {
    move |reason| Error::new(ErrorKind::Damaged, format!("{} is damaged: {reason}", path.display()))
}
