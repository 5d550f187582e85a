//! What each column of a catalogue is.

use std::collections::{BTreeMap, HashSet};

use super::{attributes::attribute_name, id_columns::IdColumns, name_column};
use crate::{
    catalog::ReadOptions,
    table::{Header, ReadError, Result, Sample, excerpt},
};

#[derive(Debug)]
pub(super) struct Layout {
    pub(super) id: IdColumns,
    /// The column of names. `None` names the items by their row.
    pub(super) name: Option<usize>,
    /// The columns that are not attributes, besides the name's and any past the sample's.
    pub(super) unused: Vec<bool>,
    /// The column of titles, where the file has no name for it.
    pub(super) title: Option<usize>,
}

impl Layout {
    /// The layout that has these ID columns. Items without names take those of their `titles`.
    pub(super) fn around(
        id: IdColumns,
        titles: Option<usize>,
        sample: &Sample,
        options: &ReadOptions,
    ) -> Result<Self> {
        let (header, mut seen) = (sample.header, HashSet::new());
        let mut names = header.names.iter().filter(|name| !name.is_empty());
        if let Some(name) = names.find(|name| !seen.insert(attribute_name(name))) {
            return Err(ReadError::columns(format!("two columns are named {}", excerpt(name))));
        }
        let name = match sample.chosen(&options.name_column)? {
            None if !options.numbered => name_column::find(sample, &id, titles, options)?,
            chosen => chosen,
        };
        let is_unused =
            |at| id.contains(at) && Some(at) != titles || name_column::is_counter(sample, at);
        let unused = sample.columns().map(is_unused).collect();
        let is_unnamed = |&at: &usize| ["", Header::KEY, Header::VALUE].contains(&header.name(at));
        let title =
            titles.filter(is_unnamed).filter(|_| options.id_columns.is_empty() && sample.width > 1);
        Ok(Self { id, name, unused, title })
    }

    /// Adds ID levels that first appear after the sampled rows, as the key `code_3` may in JSON.
    pub(super) fn add_late_levels(&mut self, header: &Header) {
        let is_late = |&column: &usize| column >= self.unused.len();
        let extends_id = |family: &Vec<usize>| {
            family[0] == self.id.first()
                && family.iter().any(is_late)
                && family.iter().all(|column| is_late(column) || self.id.contains(*column))
        };
        if let Some(family) = level_families(header).into_values().find(extends_id) {
            self.id = IdColumns::new(family);
        }
    }

    pub(super) fn is_attribute(&self, column: usize) -> bool {
        let is_unused =
            self.unused.get(column).copied().unwrap_or_else(|| self.id.contains(column));
        !is_unused && self.name != Some(column)
    }
}

/// For each prefix of names whose numbers count up from 0 or 1, its columns in that order.
pub(super) fn level_families(header: &Header) -> BTreeMap<String, Vec<usize>> {
    let mut families = BTreeMap::<String, Vec<_>>::new();
    for column in 0..header.names.len() {
        let name = header.plain(column);
        let prefix = name.trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = name[prefix.len()..].parse::<usize>() {
            families.entry(prefix.into()).or_default().push((number, column));
        }
    }
    let ordered = families.into_iter().filter_map(|(prefix, mut family)| {
        family.sort_unstable();
        let counts_up = family[0].0 <= 1 && family.windows(2).all(|two| two[1].0 - two[0].0 == 1);
        counts_up.then(|| (prefix, family.into_iter().map(|(_, column)| column).collect()))
    });
    ordered.collect()
}
