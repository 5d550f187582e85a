//! From a model's folder to a retriever.

use std::path::{Path, PathBuf};

use burn::tensor::Device;

use super::{InputKind, Query, QueryError, RetrieveError, Retriever, Servable};
#[cfg(feature = "t5")]
use crate::models::t5::T5;
use crate::{
    BeamSearch, DeviceIndex, Index, ModelError, Scoring,
    models::{History, Recommender},
};

impl Retriever {
    /// Opens the model in a folder, with `index` or else the folder's own. Every file is read into
    /// memory, so the folder may change afterwards.
    ///
    /// With the feature `t5`, `model` may be a T5 checkpoint's folder or hub name.
    pub fn open(
        model: impl AsRef<Path>,
        index: Option<&Index>,
        device: &Device,
    ) -> Result<Self, RetrieveError> {
        let folder = model.as_ref();
        let failed = |cause| RetrieveError::Open { model: folder.into(), cause };
        let index = || match index {
            Some(index) => Ok(index.clone()),
            None => Index::read(Self::index_path(folder)).map_err(|error| failed(error.into())),
        };
        #[cfg(feature = "t5")]
        if T5::is_checkpoint(folder) {
            // Before the model, which may be a long download.
            let index = index()?;
            let model = T5::open(folder, device).map_err(|error| failed(error.into()))?;
            return Self::new(model, &index, device);
        }
        let model = Recommender::open(folder, device).map_err(|error| failed(error.into()))?;
        Self::new(model, &index()?, device)
    }

    /// The index that [`open`](Self::open) uses when it is given none. It may be replaced by a
    /// newer one.
    pub fn index_path(model: impl AsRef<Path>) -> PathBuf {
        model.as_ref().join(crate::models::SERVED_INDEX)
    }
}

impl Servable for Recommender {
    type Input = History;

    const INPUT: InputKind = InputKind::History;

    fn input(&self, query: &Query, _: &Index) -> Result<History, QueryError> {
        Ok(self.history(query.history.as_deref().unwrap_or_default()))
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

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        *self = self.for_index(index.index())?;
        Ok(index)
    }
}
