//! A T5 behind a retriever.

use super::{InputKind, Query, QueryError, Servable};
use crate::{BeamSearch, DeviceIndex, Index, ModelError, models::t5::T5};

impl Servable for T5 {
    type Input = Vec<u32>;

    const INPUT: InputKind = InputKind::Text;

    fn input(&self, query: &Query, _: &Index) -> Result<Vec<u32>, QueryError> {
        let text = query.text.as_deref().unwrap_or_default();
        self.encode(text).map_err(|error| QueryError::invalid("text", error))
    }

    fn search(&self, beam: usize) -> BeamSearch {
        BeamSearch::new(beam).scoring(self.scoring)
    }

    fn default_beam(&self) -> usize {
        Self::DEFAULT_BEAM
    }

    /// The products are at full speed by then, and more rows only take more memory.
    fn max_rows(&self) -> usize {
        256
    }

    /// Each query keeps keys and values for as many tokens as the longest of its batch has.
    fn max_queries(&self) -> usize {
        32
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        self.check_index(index.index())?;
        Ok(index)
    }
}
