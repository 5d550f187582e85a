//! The IDs of a catalogue whose file holds codes.

use super::{
    collect::IdReader,
    layout::{IdColumns, Layout},
    sample::Sample,
    spelling,
};
use crate::catalog::{
    Ids, MAX_ID_LENGTH, ReadError, ReadErrorKind, ReadOptions, ReadWarning,
    ids::IdsBuilder,
    input::{Header, Row},
};

#[derive(Default)]
pub(super) struct Codes {
    ids: IdsBuilder,
    id: Vec<u32>,
    warning: Option<ReadWarning>,
}

impl IdReader for Codes {
    type Ids = Ids;

    fn layout(sample: &Sample, options: &ReadOptions) -> Result<Layout, ReadError> {
        Layout::find(sample, options)
    }

    #[inline]
    fn push(&mut self, columns: &IdColumns, header: &Header, row: &Row) -> Result<(), ReadError> {
        match *columns {
            IdColumns::Whole(column) => spelling::parse_id(row.get(column), &mut self.id)
                .map_err(|error| error.at(row.place(header, column)))?,
            IdColumns::From(first) => self.levels(first..row.len().max(first + 1), header, row)?,
            IdColumns::Levels(ref all) => {
                let used = all.iter().rposition(|&column| !row.get(column).is_empty());
                let used = used.map_or(1, |last| last + 1);
                self.levels(all[..used].iter().copied(), header, row)?;
                if let (Some(&empty), None) = (all.get(used), &self.warning) {
                    let message = "this level is empty, so the ID is shorter (the first such row)";
                    self.warning = Some(ReadWarning::new(row.place(header, empty), message));
                }
            }
        }
        self.ids.push(&self.id).map_err(|error| {
            ReadError::new(ReadErrorKind::Limit, error.to_string()).at(row.start.clone())
        })
    }

    fn finish(self, warnings: &mut Vec<ReadWarning>) -> Result<Ids, ReadError> {
        warnings.extend(self.warning);
        self.ids.finish().map_err(|error| ReadError::new(ReadErrorKind::Empty, error.to_string()))
    }

    fn spell(ids: &Ids, item: usize) -> String {
        ids.get(item).iter().map(u32::to_string).collect::<Vec<_>>().join(" ")
    }

    fn keep(ids: &Ids, items: impl Iterator<Item = usize>) -> Result<Ids, ReadError> {
        let mut kept = IdsBuilder::default();
        let pushed = items.into_iter().try_for_each(|item| kept.push(ids.get(item)));
        let kept = pushed.and_then(|()| kept.finish());
        kept.map_err(|error| ReadError::new(ReadErrorKind::Limit, error.to_string()))
    }
}

impl Codes {
    fn levels(
        &mut self,
        columns: impl Iterator<Item = usize>,
        header: &Header,
        row: &Row,
    ) -> Result<(), ReadError> {
        self.id.clear();
        for column in columns {
            let code = match self.id.len() {
                MAX_ID_LENGTH => Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH)),
                _ => spelling::parse_code(row.get(column)),
            };
            self.id.push(code.map_err(|error| error.at(row.place(header, column)))?);
        }
        Ok(())
    }
}
