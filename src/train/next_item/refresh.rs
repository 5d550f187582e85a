//! An earlier model's weights, moved to a newer catalogue.

use std::path::Path;

use burn::tensor::Device;

use crate::{
    Error, Index,
    catalog::Date,
    models::{
        recommender::{
            binding::check_suits,
            columns::Columns,
            folder::{Opened, WEIGHTS, read},
            items::ItemTable,
            network::Shape,
            saved::Saved,
        },
        same_ids::same_item,
    },
    train::{Interactions, error::require},
};

/// The model that a run goes on from.
pub(in crate::train) struct Earlier {
    /// The earlier model, with its network and items adapted to the new catalogue. In its counts
    /// and visits, only the settings and the scorer are still valid.
    pub saved: Saved,
    /// Tells it from other models.
    pub fingerprint: String,
}

impl Earlier {
    pub fn open(
        folder: &Path,
        catalog: &Index,
        columns: &Columns,
        shape: Shape,
        device: &Device,
    ) -> Result<Self, Error> {
        let fingerprint = blake3::hash(&read(&folder.join(WEIGHTS))?).to_hex()[..16].into();
        let old = Opened::read(folder, device)?;
        for (name, got, own) in [
            ("the width", shape.width, old.shape.width),
            ("the history", shape.history, old.shape.history),
        ] {
            require(got == own, name, format_args!("the earlier model's, {own}"), got)?;
        }
        check_suits(&old.catalog, catalog)?;

        let old_column = |level: usize, column: usize| {
            let own = columns.of_level(level);
            old.columns.of_level(level).find((column < own.count()).then(|| own.code(column))?)
        };
        let network = old.saved.network.with_columns(old.shape, shape, old_column);

        let moved =
            |(&item, row): (&u32, u32)| Some((same_item(&old.catalog, item, catalog)?, Some(row)));
        let mut kept: Vec<_> = old.saved.items.numbers.iter().zip(0..).filter_map(moved).collect();
        kept.sort_unstable();
        let (numbers, rows): (Vec<_>, Vec<_>) = kept.into_iter().unzip();
        let items = ItemTable { numbers, embeddings: old.saved.items.embeddings.gather(&rows) };
        Ok(Self { saved: Saved { network, items, ..old.saved }, fingerprint })
    }

    /// The counts and the sales are taken from `log` alone, so it must not lose what the model has.
    pub fn check_continued_by(&self, log: &Interactions) -> Result<(), Error> {
        if self.saved.visits.is_none() {
            return Ok(());
        }
        let first_day = log
            .stamps()
            .ok_or_else(Error::no_dates)?
            .iter()
            .map(|own| own[0].day)
            .min()
            .map(Date::of_day);
        let Some(learned) = self.saved.last_day else { return Ok(()) };
        match (first_day, log.last_day()) {
            (Some(first_day), _) if first_day > learned => Err(Error::mismatch(format!(
                "the log begins on {first_day}, after the earlier model's: give the whole log, \
                 since the counts are taken again from it"
            ))),
            (_, Some(last_day)) if last_day < learned => Err(Error::mismatch(format!(
                "the log ends on {last_day}, and the earlier model has learned the days to \
                 {learned}: give the whole log, or train a new model"
            ))),
            _ => Ok(()),
        }
    }
}
