//! Where each item is in its file, for messages about it after the file is read.

use std::sync::Arc;

use crate::table::Place;

/// A run of items on consecutive lines or rows takes one entry.
#[derive(Default)]
pub(super) struct Places {
    runs: Vec<Run>,
    /// The first item of each part of a folder, and the part's name.
    parts: Vec<(usize, Arc<str>)>,
    has_lines: bool,
}

struct Run {
    first_item: usize,
    /// That item's line or row.
    start: u64,
    column: Option<usize>,
}

impl Places {
    #[inline]
    pub(super) fn push(&mut self, item: usize, place: &Place) {
        self.has_lines = place.line.is_some();
        let number = place.line.or(place.row).unwrap_or(0);
        let continues = |run: &Run| {
            run.start + (item - run.first_item) as u64 == number && run.column == place.column
        };
        if !self.runs.last().is_some_and(continues) {
            self.runs.push(Run { first_item: item, start: number, column: place.column });
        }
        if let Some(part) = &place.part
            && self.parts.last().is_none_or(|(_, last)| last != part)
        {
            self.parts.push((item, Arc::clone(part)));
        }
    }

    pub(super) fn get(&self, item: usize) -> Place {
        let run = &self.runs[self.runs.partition_point(|run| run.first_item <= item) - 1];
        let number = run.start + (item - run.first_item) as u64;
        let part =
            self.parts.iter().rfind(|(first, _)| *first <= item).map(|(_, name)| name.clone());
        let start = if self.has_lines { Place::line(number) } else { Place::row(number) };
        Place { part, column: run.column, ..start }
    }
}
