//! From a model's folder to a retriever.

use std::path::{Path, PathBuf};

use burn::tensor::Device;

use super::{
    InputKind, MAX_QUERY_BEAM, Query, QueryError, Retriever, Servable,
    servable::{Load, version_of},
};
use crate::{
    BeamSearch, DeviceIndex, Error, Index, ModelError, Scoring,
    models::{History, Recommender},
};

impl Retriever {
    /// Opens the model in a folder, to search `index` or else the folder's own index. Every file is
    /// read into memory, so the folder may change afterwards. The items that are blocked for the
    /// folder's own index are never returned.
    ///
    /// With the feature `checkpoints`, `model` may be a Hugging Face checkpoint's folder or hub
    /// name, and `ModelOptions` has its settings.
    pub fn open(
        model: impl AsRef<Path>,
        index: Option<&Index>,
        device: &Device,
    ) -> Result<Self, Error> {
        #[cfg(feature = "checkpoints")]
        return super::ModelOptions::new().open(model, index, device);
        #[cfg(not(feature = "checkpoints"))]
        Self::open_recommender(model.as_ref(), index, device)
    }

    pub(super) fn open_recommender(
        folder: &Path,
        index: Option<&Index>,
        device: &Device,
    ) -> Result<Self, Error> {
        let model = Recommender::open(folder, device).map_err(cannot_open(folder))?;
        let mut index = index.cloned().map_or_else(|| own_index(folder), Ok)?;
        if index.version() == model.index().version() {
            // So that memory holds one copy.
            index = model.index().clone();
        }
        Self::new(model, &index, device)?.with_blocklist_of(Self::index_path(folder))
    }

    /// The path of the index file that [`open`](Self::open) uses when it is given no index. The
    /// file may be replaced by a newer index.
    pub fn index_path(model: impl AsRef<Path>) -> PathBuf {
        let model = model.as_ref();
        // A checkpoint may be named by its file of weights.
        let folder = model.parent().filter(|_| model.is_file()).unwrap_or(model);
        folder.join(crate::models::SERVED_INDEX)
    }
}

pub(super) fn own_index(model: &Path) -> Result<Index, Error> {
    Index::open(Retriever::index_path(model)).map_err(cannot_open(model))
}

pub(super) fn cannot_open(model: &Path) -> impl Fn(Error) -> Error + Copy {
    move |error| error.context(format_args!("cannot open the model {}", model.display()))
}

impl Servable for Recommender {
    type Input = History;

    const INPUT: InputKind = InputKind::History;

    fn input(&self, query: &Query, _: &Index) -> Result<History, QueryError> {
        let mut history = self.history(query.history.as_deref().unwrap_or_default());
        history.next = query.next.unwrap_or_default();
        history.is_drawn = query.sampling_field().is_some();
        Ok(history)
    }

    fn version(&self) -> String {
        version_of(self.checksum)
    }

    fn predicts_visits(&self) -> bool {
        self.visits.is_some()
    }

    fn knows(&self, item: &str, _: &Index) -> bool {
        Recommender::knows(self, item)
    }

    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam).scoring(Scoring::Allowed)
    }

    fn default_beam(&self) -> usize {
        Self::DEFAULT_BEAM
    }

    fn max_rows(&self) -> usize {
        self.rows_per_search()
    }

    fn search_bytes(&self, histories: &[History], load: Load, _: &Index) -> usize {
        self.bytes_of_search(histories, load.rows)
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        *self = self.for_index(index.index())?;
        Ok(index)
    }

    fn warm_up(&self, _: &DeviceIndex, queries: usize) -> Result<(), ModelError> {
        self.meet_every_shape(queries, MAX_QUERY_BEAM)
    }
}
