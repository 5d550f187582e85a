//! Many strings in two arrays.

use crate::array::Array;

/// A string per row. The arrays may come from a damaged file, so a row that is out of bounds or
/// not UTF-8 reads as empty, and [`check`](Self::check) reports it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Texts {
    pub(super) bytes: Array<u8>,
    /// Where each row ends in `bytes`.
    pub(super) ends: Array<u64>,
}

impl Texts {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn get(&self, row: usize) -> &str {
        str::from_utf8(self.raw(row)).unwrap_or_default()
    }

    /// A row's bytes, for comparisons, which need no UTF-8 check.
    #[inline]
    pub(super) fn raw(&self, row: usize) -> &[u8] {
        self.try_raw(row).unwrap_or_default()
    }

    #[inline]
    fn try_raw(&self, row: usize) -> Option<&[u8]> {
        let ends = &*self.ends;
        let end = usize::try_from(*ends.get(row)?).ok()?;
        let start = if row == 0 { 0 } else { usize::try_from(ends[row - 1]).ok()? };
        self.bytes.get(start..end)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        (0..self.len()).map(|row| self.get(row))
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if self.ends.last().copied().unwrap_or(0) != self.bytes.len() as u64 {
            return Err("the last row does not end where the text does".into());
        }
        (0..self.len()).try_for_each(|row| match self.try_raw(row).map(str::from_utf8) {
            Some(Ok(_)) => Ok(()),
            Some(Err(_)) => Err(format!("row {row} is not UTF-8")),
            None => Err(format!("row {row} lies outside the text")),
        })
    }
}

#[derive(Default)]
pub(super) struct TextsBuilder {
    bytes: Vec<u8>,
    ends: Vec<u64>,
}

impl TextsBuilder {
    #[inline]
    pub(super) fn push(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
        self.ends.push(self.bytes.len() as u64);
    }

    /// Adds empty rows until there are `len`.
    pub(super) fn pad(&mut self, len: usize) {
        self.ends.resize(len.max(self.ends.len()), self.bytes.len() as u64);
    }

    pub(super) fn finish(mut self) -> Texts {
        self.bytes.shrink_to_fit();
        self.ends.shrink_to_fit();
        Texts { bytes: self.bytes.into(), ends: self.ends.into() }
    }
}

impl<S: AsRef<str>> FromIterator<S> for Texts {
    fn from_iter<I: IntoIterator<Item = S>>(rows: I) -> Self {
        let mut builder = TextsBuilder::default();
        rows.into_iter().for_each(|row| builder.push(row.as_ref()));
        builder.finish()
    }
}
