//! Keeping a file's validation rows aside while its training rows are read.

use super::{Pairs, read::Collector};
use crate::table::{Collect, Header, Place, ReadError, Row, Table};

/// Both come from one pass, since the file may be standard input.
pub(super) struct Splits<'a> {
    wanted: Collector<'a>,
    validation: Option<Collector<'a>>,
    /// Why the validation rows were given up. The wanted ones do not depend on them.
    fault: Option<ReadError>,
}

impl Collect for Splits<'_> {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError> {
        self.wanted.push(header, row)?;
        if self.wanted.has_splits()
            && let Some(validation) = &mut self.validation
            && let Err(fault) = validation.push(header, row)
        {
            (self.validation, self.fault) = (None, Some(fault));
        }
        Ok(())
    }
}

impl<'a> Splits<'a> {
    pub fn new(wanted: Collector<'a>, validation: Option<Collector<'a>>) -> Self {
        Self { wanted, validation, fault: None }
    }

    pub fn finish(self, mut table: Table, file: &str) -> Result<Pairs, ReadError> {
        if let Some(fault) = self.fault {
            table.warn(Place::default(), format!("the validation rows are not used: {fault}"));
        }
        let validation = self.validation.map(Collector::into_bare).transpose()?;
        let validation = validation.filter(|pairs| !pairs.pairs.is_empty()).map(Box::new);
        Ok(Pairs { validation, ..self.wanted.finish(table, file)? })
    }
}
